"""A box call's options as the list of integers that an operator can take."""

from __future__ import annotations

from typing import NamedTuple

from torchmnorm._limits import AUTO_CLOSED_FORM, AUTO_QUADRATURE, MAX_QUADRATURE, MAX_RTOL_DRAWS

RULES = ("auto", "gassmann", "ghk")
ORDERINGS = ("none", "mean", "variance")
GRADIENTS = ("auto", "closed_form", "pathwise")


class Settings(NamedTuple):
    rule: int  # a place in RULES
    draws: int  # 0: by dimension
    ordering: int
    tilt: int
    seed: int
    gradient: int
    bits: int  # of the mantissa that sigma came in
    log: int
    validate: int
    error: int
    precise: int  # more care, for results that go into differences

    def quadrature_limit(self, for_gradient: bool) -> int:
        """The most bounded components that a row may have and not go to GHK."""
        if RULES[self.rule] == "gassmann":
            return MAX_QUADRATURE
        closed_form = for_gradient and GRADIENTS[self.gradient] != "pathwise"
        return AUTO_QUADRATURE if RULES[self.rule] == "auto" or closed_form else 1

    def for_kernel(self, m: int, for_gradient: bool, own_points: bool) -> list[int]:
        draws = self.draws or (16384 if self.precise else 0)
        return [
            self.quadrature_limit(for_gradient),
            RULES[self.rule] == "gassmann",
            self.precise,
            self.log,
            draws,
            draws if own_points else max(draws, MAX_RTOL_DRAWS),
            self.ordering,
            self.tilt,
            m <= AUTO_CLOSED_FORM,
        ]
