"""Two distributions that tables need as margins, and that torch lacks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from torchmnorm._inputs.arguments import Reader, TensorLike, broadcast_batches
from torchmnorm._numerics.masks import guarded_log
from torchmnorm._runtime import private
from torchmnorm._runtime.checks import require
from torchmnorm._runtime.stored import Stored


def rank(ordered: Tensor, x: Tensor, *, right: bool) -> Tensor:
    """How many of the values `(n,)` or `(m, n)` are below x, or with `right` up to it."""
    x = x.expand(broadcast_batches({"value": x.shape, "the columns": ordered.shape[:-1]}))
    if ordered[..., 0].numel() == 1:
        return torch.searchsorted(ordered.flatten(), x.contiguous(), right=right)
    columns = x.reshape(-1, len(ordered)).T.contiguous()
    return torch.searchsorted(ordered, columns, right=right).T.reshape(x.shape)


def at_rank(ordered: Tensor, ranks: Tensor) -> Tensor:
    """Ranks count from 1."""
    starts = ordered.shape[-1] * torch.arange(ordered[..., 0].numel(), device=ordered.device)
    return ordered.flatten()[starts.view(ordered.shape[:-1]) + ranks.long().clamp(min=1) - 1]


class Empirical(Stored, Distribution):
    """The distribution of the values in a sample, each with its share. NaN is left out.

    As a copula's margin it assumes nothing but their order, so it suits amounts, counts and
    ordered levels alike. A value that is not in the sample cannot occur.

    Args:
        data: ``(n,)``, or a table ``(n, m)``, whose columns become the batch. It is copied.

    Example:
        >>> tm.Empirical(torch.tensor([2.5, 1, math.nan, 2.5, 7])).cdf(2.5)
        tensor(0.7500)
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.real

    def __init__(self, data: TensorLike) -> None:
        reader, names = Reader(), list(getattr(data, "columns", ()))
        values = reader.result(reader.tensor("data", data).detach())
        if values.ndim not in (1, 2) or values.numel() == 0:
            raise ValueError(f"data must have shape (n,) or (n, m), and has {tuple(values.shape)}")
        require(
            ~values.isinf().reshape(len(values), -1),
            "data is infinite in row {row}, column {column}",
        )
        #: Each column's sorted values, then inf; and how many it has.
        self.ordered = values.nan_to_num(math.inf).movedim(0, -1).contiguous().sort()[0]
        self.count = (~values.isnan()).sum(0)
        if names and not self.count.all():
            raise ValueError(f"column {names[int(self.count.argmin())]!r} of data has no values")
        require(self.count > 0, "column {row} of data has no values")
        super().__init__(values.shape[1:], validate_args=False)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> Empirical:
        """The same distribution with a larger batch shape."""
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__)
        private.set_shapes(new, self.count.expand(tuple(batch_shape)).shape, ())
        return new

    def _share(self, value: TensorLike, *, right: bool) -> Tensor:
        x = torch.as_tensor(value, dtype=self.ordered.dtype, device=self.ordered.device)
        x = x.expand(torch.broadcast_shapes(x.shape, self.batch_shape))
        found = rank(self.ordered, x, right=right).minimum(self.count).to(x.dtype) / self.count
        return torch.where(x.isnan(), math.nan, found)

    def cdf(self, value: TensorLike) -> Tensor:
        """The share of the values up to ``value``."""
        return self._share(value, right=True)

    def log_prob(self, value: TensorLike) -> Tensor:
        """The log of the share that equals ``value``."""
        return (self.cdf(value) - self._share(value, right=False)).log()

    def icdf(self, value: TensorLike) -> Tensor:
        """The least value whose `cdf` reaches this share."""
        share = torch.as_tensor(value, dtype=self.ordered.dtype, device=self.ordered.device)
        rounded_down = share * self.count * (1 - 2 * torch.finfo(share.dtype).eps)
        found = at_rank(self.ordered, rounded_down.nan_to_num().ceil().minimum(self.count))
        return torch.where((share >= 0) & (share <= 1), found, math.nan)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws from the values."""
        draws = torch.randint(2**62, (*sample_shape, *self.batch_shape), device=self.count.device)
        return at_rank(self.ordered, 1 + draws % self.count)

    def _values(self) -> Tensor:
        return self.ordered.where(self.ordered.isfinite(), math.nan)

    @property
    def mean(self) -> Tensor:
        """That of the values."""
        return self._values().nanmean(-1).expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        """Their mean squared deviation."""
        return (self._values() - self.mean[..., None]).square().nanmean(-1)

    def __repr__(self) -> str:
        return f"Empirical(batch_shape: {tuple(self.batch_shape)})"


class ZeroInflated(Stored, Distribution):
    """Exactly 0 with the probability ``gate``, and otherwise a draw from ``base``.

    ``base`` may count, or be continuous, as for rainfall. `log_prob` is then the log of the mass at
    0, and a log density elsewhere.

    Example:
        >>> d = tm.ZeroInflated(torch.distributions.Exponential(1.0), 0.25)
        >>> d.log_prob(torch.tensor([0.0, 1.0])).exp()
        tensor([0.2500, 0.2759])
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"gate": constraints.unit_interval}  # type: ignore[misc]

    def __init__(
        self, base: Distribution, gate: TensorLike, validate_args: bool | None = None
    ) -> None:
        is_plain = isinstance(base, Distribution) and not isinstance(
            base, (Empirical, ZeroInflated)
        )
        if not is_plain or base.event_shape:
            raise TypeError(f"base must be a count or a continuous distribution, and is {base!r}")
        self.base = base
        self.gate = gate if isinstance(gate, Tensor) else torch.tensor(gate, dtype=torch.float64)
        if not isinstance(gate, Tensor):  # a number follows the base, as in torch's own
            like = [
                x for x in vars(base).values() if isinstance(x, Tensor) and x.is_floating_point()
            ]
            self.gate = self.gate.to(like[0]) if like else self.gate
        batch = broadcast_batches({"base": base.batch_shape, "gate": self.gate.shape})
        super().__init__(torch.Size(batch), validate_args=validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> ZeroInflated:
        """The same distribution with a larger batch shape."""
        return type(self)(
            self.base, self.gate.expand(tuple(batch_shape)), private.own_validation(self)
        )

    @constraints.dependent_property(event_dim=0)  # type: ignore[misc]
    def support(self) -> Any:
        """Wide enough for 0 and for the base."""
        own: Any = self.base.support
        if own.is_discrete:
            return constraints.nonnegative_integer
        is_amount = (torch.as_tensor(getattr(own, "lower_bound", -1)) >= 0).all()
        return constraints.nonnegative if is_amount else constraints.real

    def _inner(self, value: Tensor) -> tuple[Tensor, Tensor]:
        """Where the base has a mass or a density, and a value that it takes everywhere."""
        own: Any = self.base.support
        if own.is_discrete:
            held, inner = own.check(value), getattr(own, "lower_bound", 0)
        else:
            held, inner = own.check(value) & (value != 0), biject_to(own)(torch.zeros_like(value))
        return held, torch.where(held, value, inner)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log mass, or for a continuous base the log density away from 0."""
        if private.validates(self):
            require(self.support.check(value), "value is outside the support at entry {row}")
        held, inner = self._inner(value)
        own = torch.where(held, self.base.log_prob(inner), -math.inf)
        at_zero = guarded_log(self.gate + (1 - self.gate) * own.where(value == 0, 0).exp())
        found = torch.where(value == 0, at_zero, guarded_log(1 - self.gate) + own)
        return torch.where(value.isnan(), math.nan, found)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws."""
        draws = self.base.expand(self.batch_shape).sample(torch.Size(sample_shape))
        return draws.where(torch.rand_like(draws, dtype=self.gate.dtype) >= self.gate, 0)

    @property
    def mean(self) -> Tensor:
        """That of the base, times ``1 - gate``."""
        return (1 - self.gate) * self.base.mean

    @property
    def variance(self) -> Tensor:
        """From the base's mean and variance."""
        return (1 - self.gate) * (self.base.variance + self.gate * self.base.mean.square())
