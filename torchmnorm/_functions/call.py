"""One call of a public function: its arguments read and checked, ready to evaluate."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._inputs.arguments import (
    Reader,
    broadcast_batches,
    read_flag,
    read_indices,
    read_integer,
)
from torchmnorm._inputs.checks import Checks
from torchmnorm._inputs.layout import columns
from torchmnorm._margins.standardised import Marginals, read_marginals
from torchmnorm._methods import Method
from torchmnorm._models.normal import Model
from torchmnorm._structures import read_matrix

Tensors = dict[str, Tensor]
PER_COMPONENT = "one entry for each component of sigma"


def standard_noise(
    reader: Reader, shape: Sequence[int], generator: torch.Generator | None = None
) -> Tensor:
    """Drawn as torch's own distributions draw it, and brought to where the kernels run."""
    dtype = torch.promote_types(reader.dtype, torch.float32)
    if generator is None:
        noise = torch.randn(shape, dtype=dtype, device=reader.device)
    else:
        noise = torch.randn(shape, dtype=dtype, device=generator.device, generator=generator)
    return reader.settle(noise if noise.is_meta else noise.cpu())


class Call:
    """Every argument that takes a gradient is in `matrix` or, by its name, in `vectors`."""

    def __init__(
        self,
        mean: Any,
        sigma: Any,
        given_ind: Any = None,
        marginal: Any = None,
        *,
        validate: Any = True,
    ) -> None:
        self.reader = Reader()
        self.matrix = read_matrix(self.reader, sigma, Checks(read_flag("validate", validate)))
        self.m = self.matrix.size
        self.vectors: Tensors = {}
        if mean is not None:
            self.vectors["mean"] = self.reader.vector("mean", mean, self.m, PER_COMPONENT)
        self.given = read_indices("given_ind", given_ind, self.m)
        if self.given and len(self.given) == self.m:
            raise ValueError(f"given_ind holds all {self.m} components, and must leave one")
        self.marginals = read_marginals(self.reader, marginal, self.m)
        for i, entry in enumerate(self.marginals):
            if entry is not None:
                self.vectors[f"marginal[{i}]"] = entry[1]

    def with_point(self, x: Any) -> Call:
        why = PER_COMPONENT + (", given ones included" if self.given else "")
        self.vectors["x"] = self.reader.vector("x", x, self.m, why, scalar=False)
        return self._checked()

    def with_given(self, given_x: Any) -> Call:
        self._read_given(given_x)
        return self._checked()

    def _read_given(self, given_x: Any) -> None:
        if given_x is None and self.given:
            raise ValueError(f"given_x is missing: given_ind is {self.given}")
        if given_x is not None:
            why = f"one entry for each of given_ind = {self.given}"
            values = self.reader.vector("given_x", given_x, len(self.given), why, scalar=False)
            self.vectors["given_x"] = values

    def with_box(self, lower: Any, upper: Any, given_x: Any = None) -> Call:
        self._read_given(given_x)
        why = PER_COMPONENT + (" that is not given" if self.given else "")
        for name, limit in (("lower", lower), ("upper", upper)):
            if limit is not None:
                self.vectors[name] = self.reader.vector(name, limit, self.m - len(self.given), why)
        return self._checked()

    def with_tensors(self, vectors: Tensors, matrix: Tensors) -> Call:
        """The same call, with other values for some vectors and some of the matrix's tensors."""
        call = copy.copy(self)
        call.vectors = {**self.vectors, **vectors}
        call.matrix = self.matrix.with_tensors({**self.matrix.tensors(), **matrix})
        return call

    def _checked(self) -> Call:
        self.batch()
        if self.reader.on_meta:
            self.vectors = {name: self.reader.settle(t) for name, t in self.vectors.items()}
            self.matrix = self.matrix.settled(self.reader)
        return self

    def batch(self) -> tuple[int, ...]:
        shapes = {name: vector.shape[:-1] for name, vector in self.vectors.items()}
        return broadcast_batches({"sigma": self.matrix.batch, **shapes})

    def model(self) -> Model:
        if not self.marginals:
            return Model(self.vectors.get("mean"), self.matrix)
        marginals: Marginals = [
            None if entry is None else (entry[0], self.vectors[f"marginal[{i}]"])
            for i, entry in enumerate(self.marginals)
        ]
        return Model(self.vectors.get("mean"), self.matrix).with_marginals(marginals)

    def conditional(self) -> Model:
        model = self.model()
        return model.condition(self.given, self.vectors["given_x"]) if self.given else model

    def density(self, *, log: bool) -> Tensor:
        model, x = self.model(), self.vectors["x"]
        if not self.given:
            return model.density(x, log=log)
        values = columns(x, self.given)
        model.require(~values.isnan().any(-1), "x is NaN in row {row}")
        # An infinite given value makes the density 0, as any other infinite entry does.
        infinite = values.isinf()
        rest = columns(x, model.others(self.given))
        rest = torch.where(infinite.any(-1, keepdim=True) & ~rest.isnan(), math.inf, rest)
        return model.condition(self.given, torch.where(infinite, 0, values)).density(rest, log=log)

    def box(self, method: Method, *, log: Any, complement: Any, error: bool) -> tuple[Tensor, Any]:
        log, complement = read_flag("log", log), read_flag("complement", complement)
        limits = self.vectors.get("lower"), self.vectors.get("upper")
        return self.conditional().box(*limits, method, log=log, complement=complement, error=error)

    def draw(self, model: Any, n: Any, generator: Any) -> Tensor:
        """`n` draws of a model for each of the call's rows."""
        n = read_integer("n", n, 0, 2**40)
        if generator is not None and not isinstance(generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, and is {generator!r}")
        noise = standard_noise(self.reader, (n, *self.batch(), model.noise_size), generator)
        return self.reader.result(model.sample(noise))

    def rounded_error(self, value: Tensor, error: Tensor) -> Tensor:
        """The error bound, widened by the rounding of the value to its dtype."""
        value, info = value.detach(), torch.finfo(self.reader.dtype)
        rounding = torch.where(value.isinf(), 0, value.abs() * info.eps)
        return self.reader.result(error + rounding)
