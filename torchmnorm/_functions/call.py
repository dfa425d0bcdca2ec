"""One call of a public function: its arguments read and checked, ready to evaluate."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any, TypedDict

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import (
    PER_COMPONENT,
    Reader,
    TensorLike,
    broadcast_batches,
    other_components,
    read_flag,
    read_indices,
    read_integer,
)
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import columns
from torchmnorm._inputs.linear import PER_CONSTRAINT, read_linear, without_idle_limits
from torchmnorm._margins.standardised import Marginals, read_marginals
from torchmnorm._methods import Method, read_method
from torchmnorm._models.base import Model
from torchmnorm._models.normal import Normal
from torchmnorm._models.singular import density_on_support
from torchmnorm._ops.box.arguments import ERROR
from torchmnorm._structures import BoxRequest, joined, read_terms

Tensors = dict[str, Tensor]
_CHECKS = {validate: Checks(validate) for validate in (False, True)}


class BoxOptions(TypedDict, total=False):
    """The keywords that `pmnorm` and `pmvt` share, for their overloads."""

    linear: TensorLike | None
    log: bool
    complement: bool
    method: Method
    validate: bool


class Call:
    """Every argument that takes a gradient is in `terms` or, by its name, in `vectors`."""

    given: Sequence[int] = ()
    marginals: Marginals = ()

    def __init__(
        self,
        mean: Any,
        sigma: Any,
        given_ind: Any = None,
        marginal: Any = None,
        validate: Any = True,
    ) -> None:
        self.reader = reader = Reader()
        self.terms = read_terms(reader, sigma, _CHECKS[read_flag("validate", validate)])
        self.matrix = joined(self.terms)
        self.m = m = self.matrix.size
        self.vectors: Tensors = {}
        if mean is not None:
            self.vectors["mean"] = reader.vector("mean", mean, m, PER_COMPONENT)
        if given_ind is not None:
            self.given = read_indices("given_ind", given_ind, m)
            other_components(self.given, m)
        if marginal is not None:
            self.marginals = read_marginals(reader, marginal, m)
            self.vectors |= {f"marginal[{i}]": e[1] for i, e in enumerate(self.marginals) if e}

    def with_numbers(self, **numbers: Any) -> Call:
        """These have one number a row, and join the call as vectors of length 1."""
        for name, value in numbers.items():
            self.vectors[name] = self.reader.tensor(name, value).unsqueeze(-1)
        return self

    def with_point(self, x: Any) -> Call:
        why = PER_COMPONENT + (", given ones included" if self.given else "")
        self.vectors["x"] = self.reader.vector("x", x, self.m, why, scalar=False)
        return self._checked()

    def with_box(
        self, lower: Any = None, upper: Any = None, given_x: Any = None, linear: Any = None
    ) -> Call:
        why, size = PER_COMPONENT, self.m - len(self.given)
        if given_x is not None:
            each = f"one entry for each of given_ind = {list(self.given)}"
            values = self.reader.vector("given_x", given_x, len(self.given), each, scalar=False)
            self.vectors["given_x"], why = values, why + " that is not given" * bool(self.given)
        elif self.given:
            raise ValueError(f"given_x is missing: given_ind is {self.given}")
        if linear is not None:
            linear = read_linear(self.reader, linear, size)
            self.vectors["linear"], size, why = linear.flatten(-2), linear.shape[-2], PER_CONSTRAINT
        if lower is not None:
            self.vectors["lower"] = self.reader.vector("lower", lower, size, why)
        if upper is not None:
            self.vectors["upper"] = self.reader.vector("upper", upper, size, why)
        return self._checked()

    def with_tensors(self, vectors: Tensors, terms: Sequence[Tensors]) -> Call:
        """The same call, with other values for some vectors, and for all or none of the terms."""
        call = copy.copy(self)
        call.vectors = {**self.vectors, **vectors}
        if terms:
            call.terms = [own.with_tensors(new) for own, new in zip(self.terms, terms, strict=True)]
            call.matrix = joined(call.terms)
        return call

    def _checked(self) -> Call:
        for vector in self.vectors.values():
            if vector.ndim > 1:
                self.batch()
                break
        if self.reader.away is not None:
            self.vectors = {name: self.reader.settle(t) for name, t in self.vectors.items()}
            self.terms = [term.settled(self.reader) for term in self.terms]
            self.matrix = self.matrix.settled(self.reader)
        return self

    def batch(self) -> tuple[int, ...]:
        shapes = {name: vector.shape[:-1] for name, vector in self.vectors.items()}
        return broadcast_batches({"sigma": self.matrix.batch, **shapes})

    def model(self) -> Normal:
        normal = Normal(self.vectors.get("mean"), self.matrix)
        if not self.marginals:
            return normal
        entries = enumerate(self.marginals)
        return normal.with_marginals(
            [e and (e[0], self.vectors[f"marginal[{i}]"]) for i, e in entries]
        )

    def conditional(self) -> Normal:
        model = self.model()
        return model.condition(self.given, self.vectors["given_x"]) if self.given else model

    def density(self, *, log: bool, allow_singular: bool = False) -> Tensor:
        density = density_on_support if allow_singular else Normal.density
        model, x = self.model(), self.vectors["x"]
        if not self.given:
            return density(model, x, log=log)
        values = columns(x, self.given)
        model.checks.require(~values.isnan().any(-1), "x is NaN in row {row}")
        # An infinite given value makes the density 0, as any other infinite entry does.
        infinite = values.isinf()
        rest = columns(x, other_components(self.given, self.m))
        rest = torch.where(infinite.any(-1, keepdim=True) & ~rest.isnan(), math.inf, rest)
        conditional = model.condition(self.given, torch.where(infinite, 0, values))
        return density(conditional, rest, log=log)

    def linear(self) -> Tensor:
        """It is kept as a vector."""
        return self.vectors["linear"].unflatten(-1, (-1, self.m - len(self.given)))

    def constrained(self) -> tuple[Normal, Any, Any]:
        """The model of what the limits confine, and those limits."""
        model, lower, upper = self.conditional(), *map(self.vectors.get, ("lower", "upper"))
        if "linear" not in self.vectors:
            return model, lower, upper
        linear = self.linear()
        return model.transformed(linear), *without_idle_limits(linear, lower, upper)

    def request(self, method: Any, log: Any, complement: Any, error: Any = False) -> BoxRequest:
        if not (type(log) is type(complement) is type(error) is bool):
            log, complement = read_flag("log", log), read_flag("complement", complement)
            error = read_flag("return_error", error)
        wishes = log, complement, "upper", error
        return BoxRequest(read_method(method), *wishes, single=self.reader.is_single)

    def box(self, request: BoxRequest) -> tuple[Tensor, Any]:
        if "linear" in self.vectors:
            model, lower, upper = self.constrained()
            return model.box(lower, upper, request)
        return self.conditional().box(self.vectors.get("lower"), self.vectors.get("upper"), request)

    def draw(self, model: Model, n: Any, generator: Any) -> Tensor:
        """`n` draws of a model for each of the call's rows."""
        n = read_integer("n", n, 0, 2**40)
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, and is {generator!r}")
        return self.reader.result(model.draw(self.reader, (n,), self.batch(), generator))

    def box_result(self, value: Tensor, columns: Tensor | None) -> Any:
        """The value; and its error bound if there is one, widened by the rounding to its dtype."""
        if columns is None:
            return self.reader.result(value)
        size = value.detach().abs().nan_to_num(math.nan, 0)
        error = columns[..., ERROR] + size * torch.finfo(self.reader.dtype).eps
        return self.reader.result(value), self.reader.result(error)
