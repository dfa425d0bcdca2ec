"""Identities that every box obeys, from ordinary to extreme finite inputs."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchmnorm as tm
from oracles.cases import limits_about
from tests.helpers import INF, tensor

pytestmark = pytest.mark.kernels


@st.composite
def boxes(draw, sizes=(1, 2, 3, 4, 5, 7)):
    m, rng = draw(st.sampled_from(sizes)), np.random.default_rng(draw(st.integers(0, 2**32)))
    reach = draw(st.sampled_from([0.5, 2, 8, 100, 1e4]))
    noise = draw(st.sampled_from([1, 0.1, 1e-3, 1e-7] if m <= 3 else [1, 0.1]))
    width = draw(st.sampled_from([3, 0.3, 1e-3, 1e-7]))
    loadings = rng.normal(size=(m, rng.integers(1, m + 1)))
    sigma = loadings @ loadings.T + np.diag(noise * rng.uniform(0.5, 1, m))
    lower, upper = limits_about(rng, reach * rng.normal(size=m), width * rng.uniform(0.5, 1, m))
    return tensor(lower), tensor(upper), tensor(sigma), rng


def log_p(lower, upper, sigma, mean=None, **options):
    value = tm.pmnorm(lower, upper, mean, sigma, log=True, **options).item()
    assert -INF < value <= 0
    return value


def tolerance(value, m):
    return (1e-10 if m <= 3 else 1e-5) * max(1, -value) + (5e-3 if m > 5 else 0)


def assert_same(a, b, m):
    assert abs(a - b) <= 2 * tolerance(a, m)


@given(boxes())
def test_permutation(box):
    lower, upper, sigma, rng = box
    order = rng.permutation(len(sigma))
    moved = log_p(lower[order], upper[order], sigma[order][:, order])
    assert_same(log_p(lower, upper, sigma), moved, len(sigma))


@given(boxes())
def test_reflection(box):
    lower, upper, sigma, rng = box
    sign = tensor(rng.choice([-1, 1], len(sigma)))
    limits = torch.stack([sign * lower, sign * upper]).aminmax(dim=0)
    assert_same(
        log_p(lower, upper, sigma), log_p(*limits, sigma * torch.outer(sign, sign)), len(sigma)
    )


@given(boxes())
def test_scale_and_shift(box):
    lower, upper, sigma, rng = box
    scale, shift = (
        tensor(2.0 ** rng.integers(-200, 200, len(sigma))),
        tensor(rng.integers(-9, 9, len(sigma))),
    )
    lower, upper = lower + shift, upper + shift
    moved = log_p(lower * scale, upper * scale, sigma * torch.outer(scale, scale), shift * scale)
    assert_same(log_p(lower - shift, upper - shift, sigma), moved, len(sigma))


@given(boxes())
def test_a_box_split_in_two_adds_up(box):
    lower, upper, sigma, rng = box
    below, above = upper.clone(), lower.clone()
    reach = rng.uniform(0.1, 0.9) * min(1, upper[0] - lower[0])
    below[0] = above[0] = lower[0] + reach if lower[0] > -INF else upper[0] - reach
    parts = np.logaddexp(log_p(lower, below, sigma), log_p(above, upper, sigma))
    assert_same(log_p(lower, upper, sigma), parts, len(sigma))


@given(boxes(), st.sampled_from([1e-6, 1e-2, 1.0]))
def test_monotone_in_the_limits(box, step):
    lower, upper, sigma, _ = box
    value = log_p(lower, upper, sigma)
    assert log_p(lower - step, upper + step, sigma) >= value - tolerance(value, len(sigma))


@given(boxes(sizes=(2, 3, 4, 5, 7)))
def test_conditioning_agrees_with_cmnorm(box):
    lower, upper, sigma, rng = box
    m = len(sigma)
    given_ind = rng.permutation(m)[: rng.integers(1, m)].tolist()
    rest, given_x = (
        [i for i in range(m) if i not in given_ind],
        tensor(rng.normal(size=len(given_ind))),
    )
    mean, conditional = tm.cmnorm(None, sigma, given_ind, given_x)
    slopes = torch.linalg.solve(sigma[given_ind][:, given_ind], sigma[given_ind][:, rest]).T
    torch.testing.assert_close(mean, slopes @ given_x, rtol=1e-6, atol=1e-6)
    torch.testing.assert_close(
        conditional, sigma[rest][:, rest] - slopes @ sigma[given_ind][:, rest]
    )
    direct = log_p(lower[rest], upper[rest], sigma, given_ind=given_ind, given_x=given_x)
    assert_same(direct, log_p(lower[rest], upper[rest], conditional, mean), len(rest))


EXTREME = st.floats(allow_nan=False, allow_infinity=False) | st.floats(-50, 50)


@given(boxes(), st.data(), st.booleans())
def test_never_nan(box, data, log):
    _, _, sigma, _ = box
    m = len(sigma)
    ends, mean = (tensor(data.draw(st.lists(EXTREME, min_size=k, max_size=k))) for k in (2 * m, m))
    found = tm.pmnorm_grad(*ends.view(2, m).aminmax(dim=0), mean, sigma, log=log, return_error=True)
    assert found.value <= 0 if log else 0 <= found.value <= 1
    assert not any(math.isnan(t.abs().sum()) for t in found if isinstance(t, torch.Tensor))
