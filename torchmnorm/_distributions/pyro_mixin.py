"""Passes Pyro's mixin on to a derived distribution. Pyro is imported only for one that has it."""

from __future__ import annotations

import functools
from typing import Any


def _blank(base: type) -> Any:
    return object.__new__(_with_mixin(base))


@functools.cache
def _with_mixin(base: type) -> type[Any]:
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    def reduce(self: Any) -> tuple[Any, ...]:
        return _blank, (base,), self.__dict__

    members = {"__reduce__": reduce, "__doc__": base.__doc__, "__module__": __name__}
    return type(base.__name__, (base, TorchDistributionMixin), members)


def class_for_child(parent: Any, base: type) -> type[Any]:
    """`base`, with Pyro's mixin if the parent has that."""
    needs_mixin = hasattr(parent, "score_parts") and not hasattr(base, "score_parts")
    return _with_mixin(base) if needs_mixin else base
