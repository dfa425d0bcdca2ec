import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import torchmnorm as tm
from tests.helpers import INF, close, covariance, equicorrelated, randn


def test_halton():
    close(tm.halton(100, 9, scramble=False), qmc.Halton(9, scramble=False).random(101)[1:])
    points = tm.halton(2**3 * 3**2, 2, seed=3)
    assert len({(int(8 * x), int(9 * y)) for x, y in points}) == len(points)
    assert torch.equal(points, tm.halton(72, 2, seed=3)) and not torch.equal(
        points, tm.halton(72, 2)
    )


def test_richtmyer():
    close(tm.richtmyer(50, 4), np.outer(np.arange(1, 51), np.sqrt([2, 3, 5, 7])) % 1)
    close(tm.richtmyer(1, 4096)[0, -1], math.sqrt(38873) % 1)


@pytest.mark.parametrize("sequence", [tm.halton, tm.richtmyer])
@pytest.mark.parametrize("size", [(-1, 2), (5, 0), (10**12, 2), (5, 10**6)])
def test_sizes_are_checked(sequence, size):
    with pytest.raises(ValueError, match="must be from"):
        sequence(*size)


@given(
    st.integers(1, 5),
    st.integers(0, 2**32),
    st.sampled_from([0.3, 3, 30]),
    st.sampled_from([0.1, 1, 10]),
)
def test_both_bounds_hold(m, seed, reach, scale):
    torch.manual_seed(seed)
    x, mean, sigma = reach * randn(4, m), randn(m), scale * covariance(m, 4)
    found = tm.pmnorm_grad(None, x, mean, sigma, log=True, wrt="upper")
    assert (tm.bounds.log_cdf_lower(x, mean, sigma) <= found.value).all()
    assert (tm.bounds.log_cdf_grad_upper(x, mean, sigma) >= found.upper.norm(dim=-1)).all()


def constant(sigma):
    """The lemma's recursion, as it is written."""
    total = 0
    for i in range(len(sigma)):
        rest = np.arange(len(sigma)) != i
        slopes = sigma[rest, i] / sigma[i, i]
        if not slopes.any():
            total += max(1 / sigma[i, i], sigma[i, i] ** -0.5)
            continue
        inner = constant(sigma[np.ix_(rest, rest)] - np.outer(slopes, sigma[i, rest]))
        steepness = np.abs(slopes).sum() * inner * (1 + np.linalg.norm(slopes))
        total += (
            2 * np.exp(1.5 * np.log(2) / (steepness * sigma[i, i])) * (1 + steepness / np.log(2))
        )
    return total


@pytest.mark.parametrize("m", [1, 2, 4])
def test_the_bounds_are_the_lemmas(m):
    sigma, x = torch.block_diag(covariance(m) + 1, torch.ones(1, 1)), randn(m + 1)
    precision = sigma.inverse()
    c = (
        (m + 1) / 2 * math.log(2 * math.pi)
        + sigma.logdet() / 2
        + torch.linalg.eigvalsh(precision)[-1]
    )
    close(tm.bounds.log_cdf_lower(x, None, sigma), -x @ precision @ x - c - math.lgamma(m + 2))
    close(
        tm.bounds.log_cdf_grad_upper(x, None, sigma), constant(sigma.numpy()) * (1 + x.norm()), 1e-9
    )


def test_the_limits_of_the_gradient_bound():
    assert tm.bounds.log_cdf_grad_upper([0, 0], None, equicorrelated(2, 1e-9)) == INF
    assert tm.bounds.log_cdf_grad_upper(torch.zeros(14), None, equicorrelated(14, 0.5)) > 0
    with pytest.raises(ValueError, match="limit is 14"):
        tm.bounds.log_cdf_grad_upper(torch.zeros(15), None, torch.eye(15))
    with pytest.raises(ValueError, match="singular"):
        tm.bounds.log_cdf_lower([0, 0], None, torch.ones(2, 2))
