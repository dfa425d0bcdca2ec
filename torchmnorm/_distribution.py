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

from torchmnorm import _ops
from torchmnorm._arguments import Indices, Reader, TensorLike, broadcast_batches, read_indices
from torchmnorm._base import ModelDistribution
from torchmnorm._call import standard_noise
from torchmnorm._censored import censored_log_prob
from torchmnorm._copula import read_marginals
from torchmnorm._functions import MarginalList
from torchmnorm._layout import Layout
from torchmnorm._methods import Method, read_method
from torchmnorm._model import Model
from torchmnorm._plumbing.rows import TRUSTED
from torchmnorm._truncated import TruncatedMultivariateNormal


def _inverse(model: Model) -> Tensor:
    layout = Layout(model.sigma)
    everything = torch.ones_like(layout.matrices[..., 0], dtype=torch.bool)
    swept = _ops.sweep(layout.matrices, everything, model.bits, False, f"x {model.names}")
    name = model.names.split()[1]
    model.require(~swept[1].isnan(), name + " is singular or not positive definite in row {row}")
    return -layout.restore(swept[0])


class MultivariateNormalBox(ModelDistribution):
    """`torch.distributions.MultivariateNormal` with box probabilities, conditioning and marginals.

    Args:
        loc: The mean, ``(..., m)``.
        covariance_matrix: ``(..., m, m)``. It may be singular, though then there is no density.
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
    support = constraints.real_vector
    has_rsample = True

    def __init__(
        self,
        loc: TensorLike,
        covariance_matrix: TensorLike | None = None,
        precision_matrix: TensorLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
        *,
        marginal: MarginalList | None = None,
        method: Method = "auto",
    ) -> None:
        forms = zip(
            list(self.arg_constraints)[1:],
            (covariance_matrix, precision_matrix, scale_tril),
            strict=True,
        )
        given = [(name, matrix) for name, matrix in forms if matrix is not None]
        if len(given) != 1:
            raise ValueError(
                "exactly one of covariance_matrix, precision_matrix and scale_tril must be given, "
                f"and {len(given)} are"
            )
        read_method(method)
        self._loc, (self._form, self._matrix) = loc, given[0]
        self._marginal, self._method = marginal, method
        # Set only for a copula that was conditioned or cut down, which no arguments describe.
        self._derived: tuple[Reader, Model] | None = None
        _, model, marginals = self._read(validate=False)
        shapes: dict[str, Sequence[int]] = {
            "loc": model.full_mean().shape[:-1],
            self._form: model.sigma.shape[:-2],
        }
        shapes.update({f"marginal[{i}]": e[1].shape[:-1] for i, e in enumerate(marginals) if e})
        self._normal, self._conditioned = not marginals, False
        self._start(broadcast_batches(shapes), model.size, validate_args)
        if self._validate_args:
            self._check(model._replace(validate=True))
            if marginals:
                self._model()

    def _check(self, model: Model) -> None:
        if self._form != "scale_tril":
            model.check()
            if self._form == "precision_matrix":
                _inverse(model)
            return
        model.check_mean()
        factor = model.sigma
        valid = (factor.isfinite() & (factor == factor.tril())).all(-1) & (
            factor.diagonal(0, -2, -1) > 0
        )
        message = (
            "scale_tril must be lower triangular with a positive diagonal, and row {row} is not"
        )
        model.require(valid.all(-1), message)

    def _read(self, validate: bool) -> tuple[Reader, Model, Any]:
        """The arguments as they are now, with the matrix in the form that it was given in."""
        reader = Reader()
        matrix, bits = reader.matrix(self._form, self._matrix)
        m = matrix.shape[-1]
        loc = reader.vector("loc", self._loc, m, f"one entry for each component of {self._form}")
        marginals = read_marginals(reader, self._marginal, m)
        marginals = [e if e is None else (e[0], reader.settle(e[1])) for e in marginals]
        model = Model(
            reader.settle(loc), reader.settle(matrix), bits, validate, (), f"loc {self._form}"
        )
        return reader, model, marginals

    def _as_covariance(self, model: Model) -> Model:
        if self._form == "scale_tril":
            factor = model.sigma.double().tril()
            return model._replace(sigma=factor @ factor.mT, bits=52)
        if self._form == "precision_matrix":
            return model._replace(sigma=_inverse(model), bits=TRUSTED)
        return model

    def _model(self) -> tuple[Reader, Model]:
        if self._derived is not None:
            return self._derived[0].fork(), self._derived[1]
        reader, model, marginals = self._read(self._validate_args)
        return reader, self._as_covariance(model).with_marginals(marginals)

    def _parameters(self, member: str) -> tuple[Reader, Model]:
        """The mean and the matrix in its given form, in the components' own units."""
        if self._conditioned:
            raise NotImplementedError(
                f"{member} has no closed form once non-normal marginals are conditioned; "
                "estimate it from sample()"
            )
        return self._read(self._validate_args)[:2]

    def _need_normal(self, member: str) -> None:
        if not self._normal:
            raise NotImplementedError(f"{member} is available for normal marginals only")

    def _root(self, member: str) -> tuple[Reader, Tensor]:
        reader, model = self._parameters(member)
        if self._form == "scale_tril":
            return reader, model.sigma
        root, singular = self._as_covariance(model).root()
        model.require(singular != 1, f"{self._form} is singular in row {{row}}, so has no {member}")
        return reader, torch.where(singular[..., None, None] == 0, root, math.nan)

    @property
    def loc(self) -> Tensor:
        """The mean, ``(..., m)``."""
        reader, model = self._parameters("the mean")
        return self._expanded(reader, model.full_mean() if model.mean is None else model.mean, 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """``(..., m, m)``. With other marginals, it holds the normal scores' correlations."""
        reader, model = self._parameters("the covariance")
        return self._expanded(reader, self._as_covariance(model).sigma, 2)

    @property
    def precision_matrix(self) -> Tensor:
        """The inverse of `covariance_matrix`."""
        reader, model = self._parameters("the precision")
        given = self._form == "precision_matrix"
        return self._expanded(
            reader, model.sigma if given else _inverse(self._as_covariance(model)), 2
        )

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of `covariance_matrix`."""
        return self._expanded(*self._root("scale_tril"), 2)

    @property
    def mean(self) -> Tensor:
        """``(..., m)``."""
        return self.loc

    @property
    def mode(self) -> Tensor:
        """``(..., m)``, for normal marginals."""
        self._need_normal("mode")
        return self.loc

    @property
    def variance(self) -> Tensor:
        """``(..., m)``."""
        return self.covariance_matrix.diagonal(0, -2, -1)

    def entropy(self) -> Tensor:
        """``(...)``, for normal marginals."""
        self._need_normal("entropy")
        reader, root = self._root("entropy")
        constant = 0.5 * root.shape[-1] * (1 + math.log(2 * math.pi))
        return self._expanded(reader, root.double().diagonal(0, -2, -1).log().sum(-1) + constant, 0)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable draws, ``(*sample_shape, ..., m)``."""
        reader, model = self._model()
        noise = standard_noise(reader, self._extended_shape(torch.Size(sample_shape)))
        root = self._root("root")[1].tril() if self._normal and self._form == "scale_tril" else None
        return reader.result(model.sample(noise, root))

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log density at ``value`` ``(..., m)``, as ``(...)``."""
        # A factor is used as it is: its square has half the digits.
        is_factor = self._normal and self._form == "scale_tril"
        reader, model = self._parameters("") if is_factor else self._model()
        (point,) = self._vectors(reader, False, value=value)
        return self._expanded(reader, model.density(point, True, "value", is_factor), 0)

    def _box(self, lower: Any, upper: Any, log: bool, name: str = "upper") -> Tensor:
        reader, model = self._model()
        limits = self._vectors(reader, True, **{"lower": lower, name: upper})
        return self._expanded(
            reader, model.box(limits[0], limits[1], self._method, log, name=name)[0], 0
        )

    def cdf(self, value: TensorLike) -> Tensor:
        """P(X <= value) for ``value`` ``(..., m)``, as ``(...)``."""
        return self._box(None, value, False, "value")

    def log_cdf(self, value: TensorLike) -> Tensor:
        """The log of `cdf`, right far into the tails.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).log_cdf([-40, 0])
            tensor(-805.3016)
        """
        return self._box(None, value, True, "value")

    def box_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """P(lower <= X <= upper), as ``(...)``, for limits ``(..., m)`` as in `pmnorm`.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).box_prob(-1, 1)
            tensor(0.4661)
        """
        return self._box(lower, upper, False)

    def log_box_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """The log of `box_prob`, right far into the tails.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).log_box_prob(40, None)
            tensor(-1609.2169)
        """
        return self._box(lower, upper, True)

    def censored_log_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """The log-likelihood of partly observed rows ``(..., m)``, as ``(...)``.

        An entry with ``lower == upper`` is observed and counts by its density, one with both limits
        infinite is missing, and any other is censored to its interval. Each row has its own
        pattern. The gradient for an observed value is shared equally by its two limits.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2))
            >>> d.censored_log_prob([[0, 0], [1, -math.inf]], [[0, math.inf], [1, math.inf]])
            tensor([-1.6121, -1.4189])
        """
        reader, model = self._model()
        lower, upper = self._limits(reader, lower, upper)
        return self._expanded(reader, censored_log_prob(model, lower, upper, self._method), 0)

    def _offspring(
        self, reader: Reader, model: Model, batch: Sequence[int]
    ) -> MultivariateNormalBox:
        new = MultivariateNormalBox.__new__(MultivariateNormalBox)
        new._method, new._form, new._marginal = self._method, "covariance_matrix", None
        new._loc, new._matrix = reader.result(model.full_mean()), reader.result(model.sigma)
        # The rounded arguments are for display; the work goes on in full precision.
        new._derived, new._normal = (reader, model), not model.margins
        new._conditioned = not new._normal
        new._start(batch, model.size, self._validate_args)
        return new

    def condition(self, given_ind: Indices, given_x: TensorLike) -> MultivariateNormalBox:
        """The distribution of the other components, given ``g`` at ``given_x`` ``(..., g)``.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(3), 0.5 + 0.5 * torch.eye(3))
            >>> d.condition([2], [[0.0], [1.0]]).cdf([0, 0])
            tensor([0.3041, 0.1200])
        """
        reader, model = self._model()
        given = read_indices("given_ind", given_ind, model.size)
        if not given:
            return self
        why = f"one entry for each of given_ind = {given}"
        values = reader.settle(reader.vector("given_x", given_x, len(given), why, scalar=False))
        batch = broadcast_batches(
            {"the distribution": self.batch_shape, "given_x": values.shape[:-1]}
        )
        return self._offspring(reader, model.condition(given, values), batch)

    def marginalize(self, keep_ind: Indices) -> MultivariateNormalBox:
        """The distribution of the components ``keep_ind``, in that order.

        Example:
            >>> tm.MultivariateNormalBox(torch.arange(3.0), torch.eye(3)).marginalize([2, 0]).mean
            tensor([2., 0.])
        """
        reader, model = self._model()
        keep = read_indices("keep_ind", keep_ind, model.size)
        if not keep:
            raise ValueError("keep_ind must hold at least one component, and is empty")
        new = self._offspring(reader, model.marginalize(keep), self.batch_shape)
        if not self._conditioned and not new._normal:
            plain = self._as_covariance(self._parameters("")[1]).marginalize(keep)
            new._loc, new._matrix = reader.result(plain.full_mean()), reader.result(plain.sigma)
            new._conditioned = False
        return new

    def truncate(
        self, lower: TensorLike | None, upper: TensorLike | None
    ) -> TruncatedMultivariateNormal:
        """This distribution confined to the box between ``lower`` and ``upper`` ``(..., m)``.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).truncate(0, None).mean
            tensor([0.7979, 0.7979])
        """
        self._need_normal("truncate")
        reader, model = self._model()
        sigma = reader.result(model.sigma)
        return TruncatedMultivariateNormal(
            self.loc, sigma, lower, upper, self._validate_args, method=self._method
        )


def _plain(d: Distribution) -> Distribution:
    if not isinstance(d, MultivariateNormalBox):
        return d
    d._need_normal("kl_divergence")
    reader, root = d._root("kl_divergence")
    return MultivariateNormal(d.loc, scale_tril=reader.result(root), validate_args=False)


@register_kl(MultivariateNormalBox, MultivariateNormalBox)
@register_kl(MultivariateNormalBox, MultivariateNormal)
@register_kl(MultivariateNormal, MultivariateNormalBox)
@register_kl(MultivariateNormalBox, LowRankMultivariateNormal)
@register_kl(LowRankMultivariateNormal, MultivariateNormalBox)
def _kl_divergence(p: Distribution, q: Distribution) -> Tensor:
    return kl_divergence(_plain(p), _plain(q))
