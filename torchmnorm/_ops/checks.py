"""A check on values that survives `vmap`, `torch.compile` and `torch.export`."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchmnorm._ops.operator import LIBRARY

LIBRARY.define("require(Tensor holds, str message) -> ()", tags=(torch.Tag.pt2_compliant_tag,))

# Raises ValueError(message) unless `holds` in every row. "{row}" stands for the first bad one.
require = torch.fx.node.has_side_effect(torch.ops.torchmnorm.require.default)


def _check(holds: Tensor, message: str) -> None:
    if not holds.all():
        raise ValueError(message.replace("{row}", str(int((~holds).flatten().nonzero()[0]))))


def _check_batch(info: Any, in_dims: Any, holds: Tensor, message: str) -> tuple[None, None]:
    require(holds.movedim(in_dims[0], 0), message)
    return None, None


LIBRARY.impl("require", _check, "CPU")
torch.library.register_fake("torchmnorm::require", lambda holds, message: None, lib=LIBRARY)
torch.library.register_vmap("torchmnorm::require", _check_batch, lib=LIBRARY)
