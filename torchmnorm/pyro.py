"""The distributions with Pyro's mixin, for `pyro.sample`. Only this module imports Pyro."""

from pyro.distributions.torch_distribution import TorchDistributionMixin

import torchmnorm

__all__ = [
    "GaussianCopula",
    "MultivariateNormalBox",
    "MultivariateProbit",
    "MultivariateStudentTBox",
    "TruncatedMultivariateNormal",
]


class GaussianCopula(torchmnorm.GaussianCopula, TorchDistributionMixin):
    """`torchmnorm.GaussianCopula`, for Pyro."""


class MultivariateNormalBox(torchmnorm.MultivariateNormalBox, TorchDistributionMixin):
    """`torchmnorm.MultivariateNormalBox`, for Pyro."""


class MultivariateProbit(torchmnorm.MultivariateProbit, TorchDistributionMixin):
    """`torchmnorm.MultivariateProbit`, for Pyro."""


class MultivariateStudentTBox(torchmnorm.MultivariateStudentTBox, TorchDistributionMixin):
    """`torchmnorm.MultivariateStudentTBox`, for Pyro."""


class TruncatedMultivariateNormal(torchmnorm.TruncatedMultivariateNormal, TorchDistributionMixin):
    """`torchmnorm.TruncatedMultivariateNormal`, for Pyro."""
