"""The margins of copulas: the paper's standardised laws, and torch's distributions."""
