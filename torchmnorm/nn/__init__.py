"""Layers and losses for models with correlated normal noise.

The names and meanings of the parameters here are a stored format: see docs/layers.md.
"""

from torchmnorm.nn._losses import MultivariateProbitLoss, OrdinalProbitLoss
from torchmnorm.nn._low_rank import LowRankCorrelation, LowRankCovariance
from torchmnorm.nn._matrices import Correlation, Covariance
from torchmnorm.nn._multinomial import MultinomialProbit

__all__ = [
    "Correlation",
    "Covariance",
    "LowRankCorrelation",
    "LowRankCovariance",
    "MultinomialProbit",
    "MultivariateProbitLoss",
    "OrdinalProbitLoss",
]

# Pickles name a class by its module, which must be the public one.
for _name in __all__:
    globals()[_name].__module__ = __name__
