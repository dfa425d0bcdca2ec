import math

import numpy as np
import torch

import torchmnorm as tm

INF, NAN = math.inf, math.nan


def tensor(values, grad=False):
    return torch.tensor(np.asarray(values), dtype=torch.float64, requires_grad=grad)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def covariance(m, *batch):
    root = randn(*batch, m, m + 2)
    return root @ root.mT / (m + 2) + 0.3 * torch.eye(m)


def equicorrelated(m, rho):
    return rho + (1 - rho) * torch.eye(m, dtype=torch.float64)


def mixed_box(*shape):
    """Limits in the bulk: upper, lower and two-sided ones."""
    centre, kind = 0.5 * randn(*shape), torch.randint(3, shape)
    return torch.where(kind == 0, -INF, centre - 0.8), torch.where(kind == 1, INF, centre + 0.8)


def leaves(*tensors):
    return [t.detach().clone().requires_grad_() for t in tensors]


def close(actual, expected, tolerance=1e-12):
    """Within the tolerance, relative to the entry or to 1 if that is larger."""
    actual, expected = (
        torch.as_tensor(v, dtype=torch.float64).detach() for v in (actual, expected)
    )
    if expected.ndim == 0:
        expected = expected.expand_as(actual)
    torch.testing.assert_close(actual, expected, rtol=tolerance, atol=tolerance)


def some_marginals(m):
    kinds = [
        tm.marginals.StudentT(5.0),
        tm.marginals.PGN([0.3, -0.1]),
        tm.marginals.Logistic(),
        None,
    ]
    return [kinds[i % 4] for i in range(m)]
