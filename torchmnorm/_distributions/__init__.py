"""The public distributions."""
