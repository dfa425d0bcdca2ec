"""The multivariate normal distribution with box probabilities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import (
    Distribution,
    LowRankMultivariateNormal,
    MultivariateNormal,
    constraints,
    kl_divergence,
    register_kl,
)

from torchmnorm._compat.state import normal_state
from torchmnorm._distributions.box import BoxDistribution
from torchmnorm._distributions.pyro_mixin import class_for_child
from torchmnorm._distributions.source import Parameters
from torchmnorm._distributions.truncated import TruncatedMultivariateNormal
from torchmnorm._functions.call import standard_noise
from torchmnorm._functions.normal import MarginalList
from torchmnorm._inputs.arguments import Reader, TensorLike
from torchmnorm._methods import Method
from torchmnorm._models.normal import Model
from torchmnorm._runtime.private import unexpanded_matrix
from torchmnorm._structures import MatrixLike, one_matrix


class MultivariateNormalBox(BoxDistribution):
    """`torch.distributions.MultivariateNormal` with box probabilities, conditioning and marginals.

    Args:
        loc: The mean, ``(..., m)``.
        covariance_matrix: ``(..., m, m)``, or a `LowRank`. It may be singular, though then there
            is no density.
        precision_matrix: Its inverse, in its place.
        scale_tril: Its lower Cholesky factor, in its place.
        validate_args: Raise ``ValueError`` for a bad row. If ``False``, that row is NaN.
        marginal: ``m`` objects from `torchmnorm.marginals`. A Gaussian copula with the matrix's
            correlations joins them, and component ``i`` keeps its mean and variance.
        method: How to compute probabilities, as for `pmnorm`.

    Example:
        >>> d = tm.MultivariateNormalBox(torch.zeros(2), torch.tensor([[1.0, 0.5], [0.5, 1.0]]))
        >>> d.cdf(torch.zeros(2))
        tensor(0.3333)
        >>> d.condition([0], [2.0]).mean
        tensor([1.])
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
        "loc": constraints.real_vector,
        "covariance_matrix": constraints.positive_semidefinite,
        "precision_matrix": constraints.positive_definite,
        "scale_tril": constraints.lower_cholesky,
    }

    def __init__(
        self,
        loc: TensorLike,
        covariance_matrix: MatrixLike | None = None,
        precision_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
        *,
        marginal: MarginalList | None = None,
        method: Method = "auto",
    ) -> None:
        matrix = one_matrix(
            covariance_matrix=covariance_matrix,
            precision_matrix=precision_matrix,
            scale_tril=scale_tril,
        )
        source = Parameters(loc, matrix, marginal)
        model = self._open(source, method, validate_args)
        if self._validate_args:
            (source.without_marginals().read(validate=True)[1] if model.margins else model).check()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(normal_state(state))

    def _derived_class(self) -> type[Any]:
        # A subclass may need attributes that only its own constructor sets.
        return MultivariateNormalBox

    def _normal_model(self, member: str) -> tuple[Reader, Model]:
        reader, model = self._model()
        if model.margins:
            raise NotImplementedError(f"{member} is available for normal marginals only")
        return reader, model

    def _parameters(self, member: str) -> tuple[Reader, Model]:
        """The mean and the matrix in the components' own units, where they have marginals too."""
        reader, model = self._model()
        if not model.margins:
            return reader, model
        source = self._source.without_marginals()
        if source is None:
            raise NotImplementedError(
                f"{member} has no closed form once non-normal marginals are conditioned; "
                "estimate it from sample()"
            )
        return reader, source.read(validate=self._validate_args)[1]

    @property
    def loc(self) -> Tensor:
        """The mean, ``(..., m)``."""
        reader, model = self._parameters("the mean")
        return self._expanded(reader, model.full_mean() if model.mean is None else model.mean, 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """``(..., m, m)``. With other marginals, it holds the normal scores' correlations."""
        reader, model = self._parameters("the covariance")
        return self._expanded(reader, model.matrix.dense().matrices, 2)

    @property
    def precision_matrix(self) -> Tensor:
        """The inverse of `covariance_matrix`."""
        reader, model = self._parameters("the precision")
        return self._expanded(reader, model.matrix.precision(), 2)

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of `covariance_matrix`."""
        reader, model = self._parameters("scale_tril")
        return self._expanded(reader, model.matrix.cholesky("scale_tril"), 2)

    @property
    def mean(self) -> Tensor:
        """``(..., m)``."""
        return self.loc

    @property
    def mode(self) -> Tensor:
        """``(..., m)``, for normal marginals."""
        self._normal_model("mode")
        return self.loc

    @property
    def variance(self) -> Tensor:
        """``(..., m)``."""
        reader, model = self._parameters("the variance")
        return self._expanded(reader, model.matrix.variances(), 1)

    def entropy(self) -> Tensor:
        """``(...)``, for normal marginals."""
        reader, model = self._normal_model("entropy")
        constant = 0.5 * model.size * (1 + math.log(2 * math.pi))
        return self._expanded(reader, 0.5 * model.matrix.log_determinant("entropy") + constant, 0)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws, ``(*sample_shape, ..., m)``."""
        reader, model = self._model()
        noise = standard_noise(reader, (*sample_shape, *self.batch_shape, model.noise_size))
        return reader.result(model.sample(noise))

    def truncate(
        self, lower: TensorLike | None, upper: TensorLike | None
    ) -> TruncatedMultivariateNormal:
        """This distribution confined to the box between ``lower`` and ``upper`` ``(..., m)``.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).truncate(0, None).mean
            tensor([0.7979, 0.7979])
        """
        self._normal_model("truncate")
        return class_for_child(self, TruncatedMultivariateNormal)._from_source(
            self._source, lower, upper, self._validate_args, self._method, self.batch_shape
        )


def _in_float64(d: Any, reader: Reader) -> Distribution:
    """One of torch's own normals on the CPU, whose arguments `reader` has seen."""
    if isinstance(d, MultivariateNormalBox):
        own, model = d._normal_model("kl_divergence")
        reader.tensor("the distribution", torch.empty(0, dtype=own.dtype, device=own.device))
        mean = model.full_mean().expand(*d.batch_shape, model.size)
        return model.matrix.as_torch(mean, "kl_divergence")
    tensors = {"loc": d.loc, **unexpanded_matrix(d)}
    tensors = {name: reader.tensor(name, tensor).double() for name, tensor in tensors.items()}
    kind = MultivariateNormal if isinstance(d, MultivariateNormal) else LowRankMultivariateNormal
    return kind(**tensors, validate_args=False)


@register_kl(MultivariateNormalBox, MultivariateNormalBox)
@register_kl(MultivariateNormalBox, MultivariateNormal)
@register_kl(MultivariateNormal, MultivariateNormalBox)
@register_kl(MultivariateNormalBox, LowRankMultivariateNormal)
@register_kl(LowRankMultivariateNormal, MultivariateNormalBox)
def _kl_divergence(p: Distribution, q: Distribution) -> Tensor:
    reader = Reader()
    p, q = _in_float64(p, reader), _in_float64(q, reader)
    return reader.result(kl_divergence(p, q))
