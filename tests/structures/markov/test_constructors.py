"""The three constructors, and what `Markov` says about bad arguments."""

import numpy as np
import pytest
import torch

import torchmnorm as tm
from tests.helpers import INF, NAN, close, randn, tensor

TIMES = tensor([[0.0, 0.5, 0.5, 3.0], [1.0, 2.0, 2.1, 9.0]])
GAPS = (TIMES[:, :, None] - TIMES[:, None, :]).abs()


def test_the_matrices():
    rho, variance, lags = tensor([0.7, -1.0]), tensor([[2.0], [0.0], [3.0]]), torch.arange(4)
    scale = variance[..., None, None]
    expected = scale * rho[:, None, None] ** (lags[:, None] - lags).abs()
    close(tm.Markov.ar1(4, rho, variance).dense(), expected)
    expected = scale * (-GAPS / tensor([2.0, 0.3])[:, None, None]).exp()
    close(tm.Markov.exponential(TIMES, [2.0, 0.3], variance).dense(), expected)
    expected = scale * torch.minimum(TIMES[:, :, None], TIMES[:, None, :])
    close(tm.Markov.brownian(TIMES, variance).dense(), expected)
    close(tm.Markov.ar1(1, 0.5, 2.0).dense(), [[2.0]])
    close(tm.Markov(0.5, [1.0, 0.75]).dense(), [[1, 0.5], [0.5, 1]])


def test_gradients_reach_the_constructors_arguments():
    lower = randn(4)

    def log_p(rho, variance, scale, times):
        terms = (
            tm.Markov.ar1(4, rho, variance),
            tm.Markov.exponential(times, scale, variance),
            tm.Markov.brownian(times, variance),
        )
        return torch.stack([tm.pmnorm(lower, None, None, sigma, log=True) for sigma in terms])

    inputs = [tensor(x, grad=True) for x in (-0.6, 1.7, 2.0, [0.4, 0.9, 1.0, 3.0])]
    assert torch.autograd.gradcheck(log_p, inputs, eps=1e-4, atol=1e-6, rtol=1e-5)


def test_numbers_and_arrays_have_no_bearing_on_the_dtype():
    for sigma in (tm.Markov.ar1(3, 0.9), tm.Markov.brownian(np.arange(1.0, 4))):
        assert tm.pmnorm(None, torch.zeros(3), None, sigma).dtype == torch.float32
        assert tm.pmnorm(None, 0.0, None, sigma).dtype == torch.float64
    assert tm.Markov.ar1(3, torch.tensor(0.9)).innovation.dtype == torch.float32


@pytest.mark.parametrize("rho", [0.8, tensor(0.8)])
def test_a_constructor_compiles(rho):
    def log_p(upper):
        return tm.pmnorm(None, upper, None, tm.Markov.ar1(6, rho), log=True)

    upper = randn(2, 6)
    close(torch.compile(log_p, fullgraph=True, backend="eager")(upper), log_p(upper))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tm.Markov.ar1(3, 1.5), "rho must be from -1 to 1, and it is 1.5"),
        (lambda: tm.Markov.ar1(3, [0.5, NAN]), r"rho\[1\] is nan"),
        (lambda: tm.Markov.ar1(3, 0.5, [[1, 1], [-2, 1]]), r"variance\[1, 0\] is -2"),
        (lambda: tm.Markov.ar1(3, [0.5] * 2, [1] * 3), "do not broadcast"),
        (lambda: tm.Markov.ar1(2**20 + 1, 0.5), "m must be from 1 to 1048576"),
        (lambda: tm.Markov.exponential([0, 2, 1], 1), r"sorted .* times\[2\] is 1"),
        (lambda: tm.Markov.exponential([0, INF], 1), r"finite, and times\[1\]"),
        (lambda: tm.Markov.exponential([0, 1], 0), "lengthscale must be above 0"),
        (lambda: tm.Markov.brownian([-1, 1]), r"times\[0\] is -1"),
        (lambda: tm.Markov.brownian(1.0), r"times must have shape \(..., m\)"),
        (lambda: tm.Markov([1, 1], [1, 1]).dense(), "one entry fewer than innovation"),
        (lambda: tm.pmnorm(0, 1, 0, tm.Markov([1], [1, -1])), r"innovation\[1\] is a negative"),
        (lambda: tm.dmnorm([0, 0], 0, tm.Markov([1], [1, 0])), "singular in row 0"),
        (lambda: torch.func.vmap(lambda r: tm.Markov.ar1(3, r))(tensor([0, 2])), "at entry 1"),
    ],
)
def test_an_error_names_the_entry(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_sum_that_is_no_chain_is_written_out():
    chain, x = tm.Markov.ar1(4, 0.5), randn(4)
    for sigma in (chain + tm.Markov.ar1(4, -0.3), chain + tm.LowRank(randn(4, 2), 0.1)):
        close(tm.pmnorm(None, x, None, sigma), tm.pmnorm(None, x, None, sigma.dense()))
