"""Sequences: the public term, and its form once it is read."""
