"""What the layers with parameters share."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from typing_extensions import Self


def _drop_gradient(parameter: Tensor) -> None:
    parameter.grad = None


def _spare_if_empty(parameter: Tensor | None) -> None:
    if parameter is None or parameter.numel() or parameter.is_inference():
        return
    learns = parameter.requires_grad
    parameter.requires_grad_()  # a frozen one takes no hook, and may be thawed later
    parameter.register_post_accumulate_grad_hook(_drop_gradient)
    parameter.requires_grad_(learns)


class Layer(torch.nn.Module):
    """Its empty parameters, such as the gaps between one threshold, keep no gradient: torch cannot
    clip an empty one by its maximum. These are the three ways in which a module gets a parameter.
    """

    def register_parameter(self, name: str, param: torch.nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        _spare_if_empty(param)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for parameter in self.parameters(recurse=False):
            _spare_if_empty(parameter)

    def _apply(self, *arguments: Any, **options: Any) -> Self:
        before = list(self.parameters(recurse=False))
        super()._apply(*arguments, **options)
        for old, new in zip(before, self.parameters(recurse=False), strict=False):
            if new is not old:
                _spare_if_empty(new)
        return self
