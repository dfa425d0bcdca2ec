"""What the layers that compute probabilities share."""

from __future__ import annotations

import torch
from torch import Tensor

from torchmnorm._arguments import read_flag
from torchmnorm._methods import Method, read_method
from torchmnorm._model import Model


class ProbitLayer(torch.nn.Module):
    validate = True  # for layers pickled in format 1, which have none of their own

    def __init__(self, method: Method, validate: bool) -> None:
        super().__init__()
        read_method(method)
        self.method = method
        self.validate = read_flag("validate", validate)


def nan_where_invalid(model: Model) -> Tensor:
    """0 in each row whose mean and matrix are valid. Another raises, or has NaN."""
    return model.box(None, None, "auto", log=True)[0].detach()
