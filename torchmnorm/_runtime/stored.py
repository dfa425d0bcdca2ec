"""Pickles that hold a public name and plain, versioned state, whatever module a class is in."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

FORMAT = 3
State = dict[str, Any]
Kind = TypeVar("Kind", bound=type)

#: The classes that `restore` makes, by their stored names.
CLASSES: dict[str, Any] = {}
#: Each takes an object and a state of an earlier format, and gives that state in a later one.
MIGRATIONS: list[Callable[[Any, State], State]] = []


def restore(name: str, *fields: Any) -> Any:
    """Make an object from a pickle, which names this function in place of the object's class.

    To open one by ``torch.load(weights_only=True)``, allow this function, and the class of each
    distribution or marginal in it.

    Example:
        >>> import pickle
        >>> b"restore" in pickle.dumps(tm.EP())
        True
    """
    if name not in CLASSES:
        raise ValueError(f"this torchmnorm has no {name}; the pickle may be from a later release")
    kind = CLASSES[name]
    if issubclass(kind, tuple):
        return kind(*fields)
    item = kind.__new__(kind)
    if fields:
        item.__setstate__(*fields)
    return item


def stored_by_name(kind: Kind) -> Kind:
    """Makes the pickles of exactly this class name `restore`. A subclass keeps its own name."""

    def reduce(self: Any, protocol: int) -> Any:
        if type(self) is not kind:
            return object.__reduce_ex__(self, max(protocol, 2))
        if isinstance(self, tuple):
            return restore, (kind.__name__, *self)
        state = self.__getstate__() if hasattr(self, "__getstate__") else self.__dict__
        # Any other object may refer to itself, and so must exist before its state does.
        if dataclasses.is_dataclass(kind):
            return restore, (kind.__name__, state)
        return restore, (kind.__name__,), state

    CLASSES[kind.__name__] = kind
    kind.__reduce_ex__ = reduce  # type: ignore[method-assign, assignment]
    return kind


class Stored:
    """A class whose attributes are plain: tensors, public objects and Python's own types."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__.startswith("torchmnorm._"):
            stored_by_name(cls)

    def __getstate__(self) -> State:
        return {**self.__dict__, "__format__": FORMAT}

    def __setstate__(self, state: State) -> None:
        state = dict(state)
        stored_format = state.pop("__format__", None)
        if stored_format is None:
            for migrate in MIGRATIONS:
                state = migrate(self, state)
        elif stored_format > FORMAT:
            raise ValueError(f"this pickle has format {stored_format}, from a later torchmnorm")
        self.__dict__.update(state)
