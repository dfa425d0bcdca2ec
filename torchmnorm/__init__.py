"""Multivariate normal densities and box probabilities for PyTorch, with closed-form gradients."""

from torchmnorm import bounds, marginals, nn
from torchmnorm._distribution import MultivariateNormalBox
from torchmnorm._functions import cmnorm, dmnorm, pmnorm, rmnorm
from torchmnorm._methods import EP, GHK, Gassmann
from torchmnorm._plumbing.extension import show_config
from torchmnorm._row_gradients import dmnorm_grad, pmnorm_grad
from torchmnorm._sequences import halton, richtmyer
from torchmnorm._truncated import TruncatedMultivariateNormal
from torchmnorm._version import __version__

__all__ = [
    "EP",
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

for _module, _names in (
    ("_structures.low_rank", ["LowRank"]),
    ("_copula.distribution", ["GaussianCopula"]),
    ("_student", None),
):
    import importlib
    import pathlib

    _path = pathlib.Path(__file__).parent / _module.replace(".", "/")
    if _path.with_suffix(".py").exists() or (_path / "__init__.py").exists():
        _found = importlib.import_module(f"torchmnorm.{_module}")
        for _name in _names or getattr(_found, "__all__", []):
            if hasattr(_found, _name):
                globals()[_name] = getattr(_found, _name)
                __all__.append(_name)
