"""The members of the distributions with box probabilities, and of those that can be conditioned."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.distributions import constraints
from typing_extensions import Self

from torchmnorm._distributions.base import ModelDistribution
from torchmnorm._distributions.posterior import Posterior
from torchmnorm._inputs.arguments import Indices, TensorLike, other_components, read_indices
from torchmnorm._methods import read_method
from torchmnorm._structures import BoxRequest


class BoxDistribution(ModelDistribution):
    has_rsample = True

    def box_prob(
        self,
        lower: TensorLike | None,
        upper: TensorLike | None,
        complement: bool = False,
        *,
        linear: TensorLike | None = None,
    ) -> Tensor:
        """P(lower <= X <= upper), as ``(...)``, for limits ``(..., m)`` as in `pmnorm`.

        With ``complement`` it is 1 - P, to relative accuracy. With ``linear``, a matrix A
        ``(..., c, m)``, the limits are ``(..., c)`` and confine ``A X``.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).box_prob(-1, 1)
            tensor(0.4661)
        """
        return self._box(lower, upper, log=False, complement=complement, linear=linear)

    def log_box_prob(
        self,
        lower: TensorLike | None,
        upper: TensorLike | None,
        complement: bool = False,
        *,
        linear: TensorLike | None = None,
    ) -> Tensor:
        """The log of `box_prob`, right far into the tails.

        Example:
            >>> tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2)).log_box_prob(40, None)
            tensor(-1609.2169)
        """
        return self._box(lower, upper, log=True, complement=complement, linear=linear)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, ``(*sample_shape, ..., m)``, differentiable in every parameter."""
        return self._draw(sample_shape)

    @property
    def mode(self) -> Tensor:
        """The likeliest point, ``(..., m)``."""
        return self._member(lambda model: model.mode(), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """The covariances of the components, ``(..., m, m)``."""
        return self._member(lambda model: model.covariance(), 2)

    def entropy(self) -> Tensor:
        """The differential entropy, ``(...)``."""
        return self._member(lambda model: model.entropy(), 0)


class EllipticalDistribution(BoxDistribution):
    """Its marginal and conditional distributions are of its own family."""

    support = constraints.real_vector

    def _family_class(self) -> type[Any]:
        """Of a derived distribution. A subclass may need attributes that its constructor sets."""
        raise NotImplementedError

    def censored_log_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """The log-likelihood of partly observed rows ``(..., m)``, as ``(...)``.

        An entry with ``lower == upper`` is observed and counts by its density, one with both limits
        infinite or both NaN is missing, and any other is censored to its interval. Each row has its
        own pattern. The gradient for an observed value is shared equally by its two limits.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(2), torch.eye(2))
            >>> d.censored_log_prob([[0, 0], [1, -math.inf]], [[0, math.inf], [1, math.inf]])
            tensor([-1.6121, -1.4189])
        """
        reader, model = self._model()
        limits = self._limits(reader, lower, upper)
        request = BoxRequest(read_method(self._method), single=reader.is_single)
        return self._expanded(reader, model.censored(*limits, request), 0)

    def sequential_log_prob(self, lower: TensorLike | None, upper: TensorLike | None) -> Tensor:
        """Each entry's log-likelihood given the earlier ones, ``(..., m)``.

        The limits are those of `censored_log_prob`, which these terms add up to. A missing entry
        gives 0, and the entries after an impossible one give NaN. A normal with a `Markov`
        covariance takes one pass, and anything else one evaluation for each entry.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(3), tm.Markov.brownian([1, 2, 3]))
            >>> d.sequential_log_prob(0, None).exp()
            tensor([0.5000, 0.7500, 0.8333])
        """
        reader, model = self._model()
        limits, request = self._limits(reader, lower, upper), BoxRequest(read_method(self._method))
        return self._expanded(reader, model.sequential(*limits, request), 1).contiguous()

    def posterior(self, lower: TensorLike | None, upper: TensorLike | None) -> Posterior:
        """This distribution given partly observed rows, with limits as for `censored_log_prob`.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(2), 0.5 + 0.5 * torch.eye(2))
            >>> d.posterior([0, math.nan], [math.inf, math.nan]).mean
            tensor([0.7979, 0.3989])
        """
        return Posterior(self, lower, upper)

    def condition(self, given_ind: Indices, given_x: TensorLike) -> Self:
        """The distribution of the other components, given ``g`` at ``given_x`` ``(..., g)``.

        Example:
            >>> d = tm.MultivariateNormalBox(torch.zeros(3), 0.5 + 0.5 * torch.eye(3))
            >>> d.condition([2], [[0.0], [1.0]]).cdf([0, 0])
            tensor([0.3041, 0.1200])
        """
        given = read_indices("given_ind", given_ind, self.event_shape[0])
        if not given:
            return self
        rest = other_components(given, self.event_shape[0])
        source = self._source.condition(given, rest, given_x)
        return self._child(self._family_class(), source, check=False)

    def marginalize(self, keep_ind: Indices) -> Self:
        """The distribution of the components ``keep_ind``, in that order.

        Example:
            >>> tm.MultivariateNormalBox(torch.arange(3.0), torch.eye(3)).marginalize([2, 0]).mean
            tensor([2., 0.])
        """
        keep = read_indices("keep_ind", keep_ind, self.event_shape[0])
        if not keep:
            raise ValueError("keep_ind must hold at least one component, and is empty")
        return self._child(self._family_class(), self._source.marginalize(keep), check=False)
