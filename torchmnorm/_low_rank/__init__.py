"""The operators behind `_structures/low_rank.py`."""
