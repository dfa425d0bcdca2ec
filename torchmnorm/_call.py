"""One call of a public function: its arguments read and checked, ready to evaluate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmnorm._arguments import Reader, broadcast_batches, read_flag, read_indices
from torchmnorm._copula import Marginals, read_marginals
from torchmnorm._layout import columns
from torchmnorm._methods import Method
from torchmnorm._model import Model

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
    """`tensors` holds every argument that takes a gradient, by name.

    The evaluating methods take such a dictionary, so that `*_grad` can pass expanded copies.
    """

    def __init__(self, mean: Any, sigma: Any, given_ind: Any, marginal: Any, validate: Any) -> None:
        self.reader = Reader()
        matrix, self.bits = self.reader.matrix("sigma", sigma)
        self.m = matrix.shape[-1]
        self.tensors: Tensors = {"sigma": matrix}
        if mean is not None:
            self.tensors["mean"] = self.reader.vector("mean", mean, self.m, PER_COMPONENT)
        self.given = read_indices("given_ind", given_ind, self.m)
        if self.given and len(self.given) == self.m:
            raise ValueError(f"given_ind holds all {self.m} components, and must leave one")
        self.validate = read_flag("validate", validate)
        self.marginals = read_marginals(self.reader, marginal, self.m)
        for i, entry in enumerate(self.marginals):
            if entry is not None:
                self.tensors[f"marginal[{i}]"] = entry[1]

    def with_point(self, x: Any) -> Call:
        why = PER_COMPONENT + (", given ones included" if self.given else "")
        self.tensors["x"] = self.reader.vector("x", x, self.m, why, scalar=False)
        return self._checked()

    def with_given(self, given_x: Any) -> Call:
        if given_x is None and self.given:
            raise ValueError(f"given_x is missing: given_ind is {self.given}")
        if given_x is not None:
            why = f"one entry for each of given_ind = {self.given}"
            values = self.reader.vector("given_x", given_x, len(self.given), why, scalar=False)
            self.tensors["given_x"] = values
        return self._checked()

    def with_box(self, lower: Any, upper: Any) -> Call:
        why = PER_COMPONENT + (" that is not given" if self.given else "")
        for name, limit in (("lower", lower), ("upper", upper)):
            if limit is not None:
                self.tensors[name] = self.reader.vector(name, limit, self.m - len(self.given), why)
        return self._checked()

    def _checked(self) -> Call:
        self.batch()
        self.tensors = {name: self.reader.settle(t) for name, t in self.tensors.items()}
        return self

    def batch(self) -> tuple[int, ...]:
        shapes: dict[str, Sequence[int]] = {
            name: t.shape[: -2 if name == "sigma" else -1] for name, t in self.tensors.items()
        }
        return broadcast_batches(shapes)

    def model(self, tensors: Tensors) -> Model:
        marginals: Marginals = [
            None if entry is None else (entry[0], tensors[f"marginal[{i}]"])
            for i, entry in enumerate(self.marginals)
        ]
        model = Model(tensors.get("mean"), tensors["sigma"], self.bits, self.validate)
        return model.with_marginals(marginals)

    def conditional(self, tensors: Tensors) -> Model:
        model = self.model(tensors)
        return model.condition(self.given, tensors["given_x"]) if self.given else model

    def density(self, tensors: Tensors, log: bool) -> Tensor:
        model, x = self.model(tensors), tensors["x"]
        if not self.given:
            return model.density(x, log)
        values = columns(x, self.given)
        model.require(~values.isnan().any(-1), "x is NaN in row {row}")
        # An infinite given value makes the density 0, as any other infinite entry does.
        infinite = values.isinf()
        rest = columns(x, model.others(self.given))
        rest = torch.where(infinite.any(-1, keepdim=True) & ~rest.isnan(), math.inf, rest)
        return model.condition(self.given, torch.where(infinite, 0, values)).density(rest, log)

    def box(self, tensors: Tensors, method: Method, log: bool, error: bool) -> tuple[Tensor, Any]:
        limits = tensors.get("lower"), tensors.get("upper")
        return self.conditional(tensors).box(*limits, method, log, error)

    def rounded_error(self, value: Tensor, error: Tensor) -> Tensor:
        """The error bound, widened by the rounding of the value to its dtype."""
        value, info = value.detach(), torch.finfo(self.reader.dtype)
        rounding = torch.where(value.isinf(), 0, value.abs() * info.eps)
        return self.reader.result(error + rounding)
