"""Kalman's filter and smoother for a scalar state (Durbin and Koopman 2012, chapter 2).

X[t] = s[t] + N(0, noise[t]) + loading[t] u. The factor u is a regression on the filter's errors.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._inputs.layout import stack_columns
from torchmnorm._numerics.masks import may_hold
from torchmnorm._ops.markov.recurrence import earlier, fractional, later, linear

# An observation that the chain alone would fix gets this share of a variance as noise.
_LEAST_NOISE = 1e-14


class Steps(NamedTuple):
    """Each is `(..., m)`, and they broadcast. The first transition has no effect."""

    transition: Tensor
    innovation: Tensor
    noise: Tensor
    loading: Tensor | None = None

    @classmethod
    def unpack(cls, packed: Tensor) -> Steps:
        return cls(*packed.unbind(-1))

    def packed(self) -> Tensor:
        return stack_columns([x for x in self if x is not None])

    def state_variances(self) -> Tensor:
        return linear(self.transition.square(), self.innovation)

    def variances(self) -> Tensor:
        own = self.state_variances() + self.noise
        return own if self.loading is None else own + self.loading.square()

    def state_product(self, vector: Tensor) -> Tensor:
        """The state's covariance matrix times a vector."""
        sums = linear(later(self.transition), vector, reverse=True)
        return linear(self.transition, self.innovation * sums)

    def fixed(self, observed: Tensor) -> Tensor:
        """The observed components that the earlier ones and the factor determine."""
        exact, moves = observed & (self.noise == 0), self.innovation != 0
        if not may_hold(exact & ~moves):
            return exact & ~moves
        linked = self.transition != 0
        unknown = linear((linked & ~exact).double(), (moves & ~exact).double()) > 0
        return exact & ~moves & ~(linked & (earlier(unknown.double()) > 0))


class Filter:
    """The chain, seen at the `observed` components. Nothing is NaN where that is `singular`."""

    def __init__(self, steps: Steps, observed: Tensor) -> None:
        a, q, noise, loading = steps
        self.steps, self.observed = steps, observed
        self._seen, fixed = observed.double(), steps.fixed(observed)
        scale = q.new_zeros(1) if loading is None else loading.detach().square().amax(-1, True)
        noise = noise + fixed * torch.where(scale > 0, _LEAST_NOISE * scale, 1)
        # With a noise of 1 and a weight of 0, the formulas pass over an unobserved component.
        self._noise = noise = torch.where(observed, noise, 1)
        terms = a.square() * noise, q * noise, a.square() * self._seen, q * self._seen + noise
        predicted = a.square() * earlier(fractional(*terms)) + q
        self._total = predicted * self._seen + noise
        self._gain = predicted * self._seen / self._total
        self.log_determinant = self._total.log().sum(-1)
        self.singular = fixed.any(-1)
        if loading is not None:
            self._response = self._errors(loading)
            self._precision = 1 + self._response.square().sum(-1)
            self.log_determinant = self.log_determinant + self._precision.log()
            # The factor can make up for one fixed component, if that tells anything about it.
            is_silent = self._response.square() * _LEAST_NOISE < 1e-24
            self.singular = (fixed & is_silent).any(-1) | (fixed.sum(-1) > 1)

    def _errors(self, x: Tensor) -> Tensor:
        """Each observed component's standardised error of prediction, without the factor."""
        a = self.steps.transition
        estimate = linear(a * (self._noise / self._total), self._gain * x)
        return (x - a * earlier(estimate)) * (self._seen * self._total.rsqrt())

    def measure(self, deviation: Tensor) -> tuple[Tensor, Tensor | None]:
        """The observed components' squared Mahalanobis distance, and the factor's mean."""
        errors = self._errors(deviation)
        if self.steps.loading is None:
            return errors.square().sum(-1), None
        factor = (errors * self._response).sum(-1) / self._precision
        errors = errors - factor[..., None] * self._response
        return errors.square().sum(-1) + factor.square(), factor

    def posterior(self, deviation: Tensor, factor: Tensor | None) -> tuple[Tensor, Steps]:
        """The mean of the unobserved components, and their chain.

        The later observations weigh on s[t] as exp(pull s - precision s^2 / 2).
        """
        a, q, _, loading = self.steps
        exact = (q == 0) & (self._noise == 0)
        noise = self._noise + exact * (_LEAST_NOISE * self._total.detach())
        terms = a.square() * noise, a.square() * self._seen, q * noise, noise + q * self._seen
        precision = later(fractional(*terms, reverse=True))
        scale = 1 / (noise + q * (self._seen + noise * precision))
        transition = a * noise * scale

        def smoothed(x: Tensor) -> Tensor:
            pull = later(linear(transition, a * scale * self._seen * x, reverse=True))
            return linear(transition, q * scale * (self._seen * x + noise * pull))

        shift, rest = smoothed(deviation), Steps(transition, q * noise * scale, self.steps.noise)
        if loading is None or factor is None:
            return shift, rest
        loading = loading - smoothed(loading)
        rest = rest._replace(loading=loading * self._precision.rsqrt()[..., None])
        return shift + factor[..., None] * loading, rest
