"""Multivariate normal densities and box probabilities for PyTorch, with closed-form gradients."""

from torchmnorm import bounds, marginals, nn
from torchmnorm._distribution import MultivariateNormalBox
from torchmnorm._functions import cmnorm, dmnorm, pmnorm, rmnorm
from torchmnorm._methods import GHK, Gassmann
from torchmnorm._plumbing.extension import show_config
from torchmnorm._scores import dmnorm_grad, pmnorm_grad
from torchmnorm._sequences import halton, richtmyer
from torchmnorm._truncated import TruncatedMultivariateNormal
from torchmnorm._version import __version__

__all__ = [
    "GHK",
    "Gassmann",
    "MultivariateNormalBox",
    "TruncatedMultivariateNormal",
    "__version__",
    "bounds",
    "cmnorm",
    "dmnorm",
    "dmnorm_grad",
    "halton",
    "marginals",
    "nn",
    "pmnorm",
    "pmnorm_grad",
    "richtmyer",
    "rmnorm",
    "show_config",
]
