"""Gaussian copulas: over the paper's standardised marginals, and over torch's distributions."""

# Pickles name `torchmnorm._copula.Margin`.
from torchmnorm._copula.standardised import Margin, Marginals, read_marginals

__all__ = ["Margin", "Marginals", "read_marginals"]
