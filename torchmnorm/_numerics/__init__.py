"""Masks, roots and special functions, in torch's own operators."""
