"""The private names that formats 1 and 2 wrote into pickles, and what each stands for today."""

from __future__ import annotations

import sys
import types
from typing import Any

from torchmnorm._compat.state import Fields, Record
from torchmnorm._distributions import copula_support, truncated_support
from torchmnorm._distributions.base import with_pyro_mixin
from torchmnorm._distributions.copula import GaussianCopula
from torchmnorm._distributions.normal import MultivariateNormalBox
from torchmnorm._distributions.student import MultivariateStudentTBox
from torchmnorm._distributions.truncated import TruncatedMultivariateNormal
from torchmnorm._functions import normal, points, row_gradients, student


def _blank(base: type) -> Any:
    return object.__new__(with_pyro_mixin(base))


def _named(*items: Any) -> dict[str, Any]:
    return {item.__name__: item for item in items}


def _functions(module: types.ModuleType) -> dict[str, Any]:
    """Those that a pickled `functools.partial` may hold, and their results' classes."""
    return {
        k: v for k, v in vars(module).items() if getattr(v, "__module__", "") == module.__name__
    }


_NAMES: dict[str, dict[str, Any]] = {
    "_arguments": {"Reader": Record},
    "_copula": {"Margin": Fields},
    "_copula.distribution": _named(GaussianCopula),
    "_copula.standardised": {"Margin": Fields},
    "_copula.support": _functions(copula_support),
    "_distribution": _named(MultivariateNormalBox),
    "_functions": _functions(normal),
    "_migration": {"Stored": Record},
    "_model": {"Model": Fields},
    "_pyro": _named(_blank),
    "_row_gradients": _functions(row_gradients),
    "_scores": _functions(row_gradients),
    "_sequences": _functions(points),
    "_sources": {"Derived": Record, "Given": Fields, "Parameters": Record},
    "_structures": {"MatrixArgument": Fields},
    "_student": {},
    "_student.distribution": {**_named(MultivariateStudentTBox), "StudentParameters": Record},
    "_student.functions": _functions(student),
    "_truncated": _named(TruncatedMultivariateNormal),
    "_truncated.distribution": _named(TruncatedMultivariateNormal),
    "_truncated.support": _functions(truncated_support),
}

for _path, _members in _NAMES.items():
    _name = f"torchmnorm.{_path}"
    vars(sys.modules.setdefault(_name, types.ModuleType(_name))).update(_members)
