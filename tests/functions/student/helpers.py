import math

import torch
from torch.autograd import gradcheck, gradgradcheck

from tests.helpers import tensor

ONE = tensor([[1.0]])


def all_pairs(groups):
    """The singular correlation matrix of all the differences of independent means."""
    i, j = torch.triu_indices(groups, groups, 1)
    identity = torch.eye(groups, dtype=torch.float64)
    contrasts = (identity[i] - identity[j]) / math.sqrt(2)
    return contrasts @ contrasts.T


def check_derivatives(f, *inputs, orders=2):
    """`gradcheck` in both modes. The inputs move as one vector, which saves most of its calls."""
    sizes = [x.numel() for x in inputs]

    def moved(steps):
        return f(*(x + step.view_as(x) for x, step in zip(inputs, steps.split(sizes), strict=True)))

    steps = torch.zeros(sum(sizes), dtype=torch.float64, requires_grad=True)
    options = {"fast_mode": True, "check_undefined_grad": False, "atol": 1e-7, "rtol": 1e-4}
    assert gradcheck(moved, steps, check_forward_ad=True, **options)
    assert orders == 1 or gradgradcheck(moved, steps, check_fwd_over_rev=True, **options)
