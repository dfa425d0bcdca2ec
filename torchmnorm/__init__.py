"""Multivariate normal densities and box probabilities for PyTorch, with closed-form gradients."""

from torchmnorm import bounds, marginals, nn
from torchmnorm._copula.distribution import GaussianCopula
from torchmnorm._distribution import MultivariateNormalBox
from torchmnorm._functions import cmnorm, dmnorm, pmnorm, rmnorm
from torchmnorm._methods import EP, GHK, Gassmann
from torchmnorm._plumbing.extension import show_config
from torchmnorm._row_gradients import dmnorm_grad, pmnorm_grad
from torchmnorm._sequences import halton, richtmyer
from torchmnorm._structures.low_rank import LowRank
from torchmnorm._student import MultivariateStudentTBox, dmvt, pmvt, qmnorm, qmvt, rmvt
from torchmnorm._truncated import TruncatedMultivariateNormal
from torchmnorm._version import __version__

__all__ = [
    "EP",
    "GHK",
    "Gassmann",
    "GaussianCopula",
    "LowRank",
    "MultivariateNormalBox",
    "MultivariateStudentTBox",
    "TruncatedMultivariateNormal",
    "__version__",
    "bounds",
    "cmnorm",
    "dmnorm",
    "dmnorm_grad",
    "dmvt",
    "halton",
    "marginals",
    "nn",
    "pmnorm",
    "pmnorm_grad",
    "pmvt",
    "qmnorm",
    "qmvt",
    "richtmyer",
    "rmnorm",
    "rmvt",
    "show_config",
]
