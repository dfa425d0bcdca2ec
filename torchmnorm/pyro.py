"""The distributions with Pyro's mixin, for `pyro.sample`. Only this module imports Pyro."""

from pyro.distributions.torch_distribution import TorchDistributionMixin

import torchmnorm

__all__ = [
    "Empirical",
    "GaussianCopula",
    "MultivariateNormalBox",
    "MultivariateProbit",
    "MultivariateStudentTBox",
    "StudentCopula",
    "TruncatedMultivariateNormal",
    "ZeroInflated",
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


class StudentCopula(torchmnorm.StudentCopula, TorchDistributionMixin):
    """`torchmnorm.StudentCopula`, for Pyro."""


class Empirical(torchmnorm.Empirical, TorchDistributionMixin):  # type: ignore[misc]
    """`torchmnorm.Empirical`, for Pyro."""


class ZeroInflated(torchmnorm.ZeroInflated, TorchDistributionMixin):  # type: ignore[misc]
    """`torchmnorm.ZeroInflated`, for Pyro."""
