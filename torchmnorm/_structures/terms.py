"""The public classes that stand for a covariance matrix, and their sums."""

from __future__ import annotations

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmnorm._inputs.arguments import Reader, broadcast_batches, read_integer, snapshot
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.foreign import is_sequence
from torchmnorm._runtime.private import register_fields_as_pytree
from torchmnorm._runtime.rows import total
from torchmnorm._runtime.stored import Stored
from torchmnorm._structures.base import Structure


class Term(Stored):
    """A frozen dataclass that keeps its arguments as given, and is read in each call."""

    __array_ufunc__ = None  # so that NumPy leaves `array + term` to the term

    def _read(self, reader: Reader, checks: Checks, size: int | None) -> Structure:
        """`size` is that of the terms before it in a sum."""
        raise NotImplementedError

    def _has_size(self) -> bool:
        return True

    def _terms(self) -> Sequence[Term]:
        return (self,)

    def _snapshot(self) -> Term:
        given = [getattr(self, field.name) for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        kept = [snapshot(value) for value in given]
        return self if all(a is b for a, b in zip(given, kept, strict=True)) else type(self)(*kept)

    def _read_terms(
        self, reader: Reader, checks: Checks, size: int | None = None
    ) -> list[Structure]:
        terms, forms = self._terms(), {}
        for has_size in (True, False):
            for k, term in enumerate(terms):
                if term._has_size() == has_size:
                    forms[k] = term._read(reader, checks, size)
                    if size is not None and forms[k].size != size:
                        sizes = f"{size} and {forms[k].size}"
                        raise ValueError(f"the terms of {checks.matrix} have {sizes} components")
                    size = forms[k].size
        if len(terms) > 1:
            broadcast_batches({f"term {k} of {checks.matrix}": f.batch for k, f in forms.items()})
        return [forms[k].settled(reader) for k in range(len(terms))]

    def _written_out(self, reader: Reader, size: int | None = None) -> Tensor:
        forms = self._read_terms(reader, Checks(validate=False, matrix="the sum"), size)
        return total(form.mapped(lambda x, _: x.double()).written_out() for form in forms)

    def dense(self) -> Tensor:
        """The matrices written out, ``(..., m, m)``.

        Example:
            >>> tm.LowRank(torch.tensor([[1.0], [2.0]]), 0.5).dense()
            tensor([[1.5000, 2.0000],
                    [2.0000, 4.5000]])
        """
        reader = Reader()
        return reader.result(self._written_out(reader))

    def __add__(self, other: Any) -> Any:
        """The covariance of the sum of independent terms. With a dense matrix it is dense."""
        if isinstance(other, Term):
            return Sum((*self._terms(), *other._terms()))
        if not isinstance(other, (list, tuple)) and getattr(other, "ndim", 0) == 0:
            raise TypeError(
                f"a {type(self).__name__} adds to another covariance, and not to {other!r}. To add "
                "a number to each variance, add torchmnorm.Diagonal(number)"
            )
        reader = Reader()
        matrix = reader.matrix("the dense term", other)[0]
        return reader.result(self._written_out(reader, matrix.shape[-1]) + reader.settle(matrix))

    __radd__ = __add__


@dataclasses.dataclass(frozen=True, eq=False)
class Sum(Term):
    """What ``+`` gives: the covariance of a sum of independent ``terms``."""

    terms: Sequence[Term]

    def _terms(self) -> Sequence[Term]:
        return self.terms

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


register_fields_as_pytree(Sum, "torchmnorm.Sum")


def _same(a: Any, b: Any) -> bool:
    """Whether two arguments hold the same. A distribution keeps copies of arrays."""
    if a is b or (is_sequence(a) and is_sequence(b)):
        return a is b or (len(a) == len(b) and all(map(_same, a, b)))
    if type(a) is not type(b) or getattr(a, "shape", ()) != getattr(b, "shape", ()):
        return False
    if isinstance(a, Term):
        return all(_same(getattr(a, f.name), getattr(b, f.name)) for f in dataclasses.fields(a))  # type: ignore[arg-type]
    if isinstance(a, Tensor):
        return a.layout == b.layout == torch.strided and a.equal(b)
    return (a != b).nnz == 0 if hasattr(a, "nnz") else bool(np.array_equal(a, b))


def place_of(term: Any, matrix: Any) -> int:
    """Of a term among those of a matrix argument. `term` may be that place."""
    if not isinstance(matrix, Term):
        raise TypeError("a matrix that is written out has no terms, and so no effects")
    terms = matrix._terms()
    if not isinstance(term, Term):
        return read_integer("term, unless it is a term of the covariance,", term, 0, len(terms) - 1)
    for matches in (operator.is_, _same):
        for place, each in enumerate(terms):
            if matches(each, term):
                return place
    names = " + ".join(type(each).__name__ for each in terms)
    raise ValueError(f"this {type(term).__name__} is not a term of the covariance, {names}")
