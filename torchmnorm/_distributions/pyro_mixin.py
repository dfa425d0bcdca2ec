"""Passes Pyro's mixin on to a derived distribution. Pyro is imported only for one that has it."""

from __future__ import annotations

import functools
from typing import Any

from torchmnorm._runtime.stored import CLASSES, restore


@functools.cache
def with_mixin(name: str) -> type[Any]:
    """The public class of that name, with the mixin."""
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    def reduce(self: Any, protocol: int) -> tuple[Any, ...]:
        return restore, ("Pyro", name), self.__getstate__()

    base = CLASSES[name]
    members = {"__reduce_ex__": reduce, "__doc__": base.__doc__, "__module__": "torchmnorm"}
    return type(name, (base, TorchDistributionMixin), members)


CLASSES["Pyro"] = with_mixin


def class_for_child(parent: Any, base: type) -> type[Any]:
    """`base`, with Pyro's mixin if the parent has that."""
    return with_mixin(base.__name__) if hasattr(parent, "score_parts") else base
