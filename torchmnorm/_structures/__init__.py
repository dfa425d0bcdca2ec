"""The forms that a covariance matrix takes, and the reading of a matrix argument into one."""

from __future__ import annotations

from typing import Any, NamedTuple

from torchmnorm._inputs.arguments import Reader, TensorLike
from torchmnorm._inputs.checks import Checks
from torchmnorm._structures.base import Structure, StructuredMatrix
from torchmnorm._structures.cholesky import Cholesky
from torchmnorm._structures.dense import Dense
from torchmnorm._structures.precision import Precision

MatrixLike = TensorLike | StructuredMatrix
_FORMS = {"scale_tril": Cholesky, "precision_matrix": Precision}


def read_matrix(reader: Reader, value: Any, checks: Checks) -> Structure:
    """Reads the argument named `checks.matrix`: a covariance, unless its name says otherwise."""
    form = _FORMS.get(checks.matrix, Dense)
    if not isinstance(value, StructuredMatrix):
        return form(*reader.matrix(checks.matrix, value), checks)
    if form is not Dense:
        raise TypeError(
            f"{checks.matrix} must be a tensor, and is a {type(value).__name__}, which stands for "
            "a covariance matrix"
        )
    return value._read(reader, checks)


class MatrixArgument(NamedTuple):
    """A matrix as the caller gave it, with its keyword."""

    name: str
    value: Any


def one_matrix(**keywords: Any) -> MatrixArgument:
    """The one keyword that is not None."""
    given = [MatrixArgument(name, value) for name, value in keywords.items() if value is not None]
    if len(given) != 1:
        *names, last = keywords
        raise ValueError(
            f"exactly one of {', '.join(names)} and {last} must be given, and {len(given)} are"
        )
    return given[0]


__all__ = [
    "Cholesky",
    "Dense",
    "MatrixArgument",
    "MatrixLike",
    "Precision",
    "Structure",
    "StructuredMatrix",
    "one_matrix",
    "read_matrix",
]
