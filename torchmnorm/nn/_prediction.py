"""The probability of each level of each outcome.

Level l of outcome j lies between `edges[j, l]` and `edges[j, l + 1]`.
Results are `(..., m, levels)`.
"""

from __future__ import annotations

from torch import Tensor

from torchmnorm._inputs.arguments import broadcast_batches
from torchmnorm._inputs.layout import Layout
from torchmnorm._methods import Method, read_method
from torchmnorm._models.normal import Model
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures import Dense
from torchmnorm._structures.low_rank import conditional_probabilities
from torchmnorm.nn._base import nan_where_invalid
from torchmnorm.nn._ratios import predict


def marginal_levels(model: Model, edges: Tensor) -> Tensor:
    """With nothing known, each outcome is a normal of one component."""
    mean = model.full_mean() + nan_where_invalid(model)[..., None]
    variances = Dense(model.matrix.variances()[..., None, None, None], TRUSTED, model.checks)
    outcomes = Model(mean[..., None, None], variances)
    return outcomes.box(edges[:, :-1, None], edges[:, 1:, None], "auto", log=False)[0]


def conditional_levels(
    model: Model, lower: Tensor, upper: Tensor, edges: Tensor, method: Method
) -> Tensor:
    """Given that the latent vector lies in a box. A bounded outcome's entries mean nothing."""
    matrix = model.matrix
    if not isinstance(matrix, Dense):
        batch = broadcast_batches({"the model": model.batch, "target": lower.shape[:-1]})
        by_level = edges.mT[(slice(None), *[None] * len(batch))]
        found = conditional_probabilities(model, lower, upper, by_level[:-1], by_level[1:])
        return found.movedim(0, -1)
    layout = Layout(matrix.matrices, lower, model.mean)
    rows = [layout.rows(vector, every=True) for vector in (lower, upper, model.full_mean())]
    solver = read_method(method)
    found = predict(
        *rows,
        edges.reshape(1, -1),
        layout.matrices,
        layout.index,
        solver._name,
        *solver._encode(model.size),
        matrix.bits,
        model.checks.validate,
        model.checks.names("upper"),
    )
    return layout.restore(found)
