"""Marginal distributions for the Gaussian copula. Each is standardised to mean 0 and variance 1."""

from torchmnorm._margins.laws import PGN, Logistic, Marginal, Normal, StudentT

__all__ = ["PGN", "Logistic", "Marginal", "Normal", "StudentT"]
