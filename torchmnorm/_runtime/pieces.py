"""Large calls a piece at a time, so that memory stays near the size of their arguments."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchmnorm._runtime.operator import needs_backward

#: Of the largest tensor in one piece: 4 MB, of which a piece holds about a dozen copies.
PIECE_ENTRIES = 2**19


def unrecorded(piece: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Calls a function. The backward pass calls it again, and so keeps nothing of it meanwhile."""
    if needs_backward([value for value in arguments if isinstance(value, Tensor)]):
        return checkpoint(piece, *arguments, use_reentrant=False, preserve_rng_state=False)
    return piece(*arguments)


def renumbered(error: ValueError, first_row: int) -> ValueError:
    """A piece's error, with the row as the caller numbers it."""
    return ValueError(re.sub(r"(?<=row )\d+", lambda row: str(int(row[0]) + first_row), str(error)))
