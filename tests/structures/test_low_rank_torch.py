"""What the conformance suite leaves of LowRank's place in torch: its operators and its limits."""

import pytest
import torch

import torchmnorm as tm
from tests.helpers import INF, close, leaves, mixed_box, randn
from tests.structures.test_low_rank import factors, one_factor, written_out


def operator_samples():
    factor, diag = factors(8, 3, 1)
    packed = torch.cat([factor, diag[..., None]], -1)
    sigma, x, mean, weight = leaves(packed, randn(2, 8), randn(1, 8), randn(2))
    request = (0, True, True, True, False, False, "upper mean sigma")
    box = (None, x, mean, sigma, None, "ep", [1], 0.0, None, *request)
    density = (x, mean, sigma, None, True, True, "x mean sigma")
    free = torch.full((1, 8), INF).double()
    upper = torch.where(torch.arange(8) < 6, randn(2, 8), INF)
    plain = [t.detach() if torch.is_tensor(t) else t for t in box]
    return {
        "low_rank_probability": box,
        "low_rank_probability_gradient": (weight.detach(), randn(2), [False, *[True] * 3], *plain),
        "low_rank_density": density,
        "low_rank_density_gradient": (weight, [True] * 3, *density),
        "low_rank_query": (-free, x, -free, upper, mean, sigma, None, True, "upper mean sigma"),
    }


@pytest.mark.parametrize("name", operator_samples())
def test_opcheck(name):
    checks = ("test_schema", "test_autograd_registration", "test_faketensor")
    operator = getattr(torch.ops.torchmnorm, name).default
    results = torch.library.opcheck(operator, operator_samples()[name], test_utils=checks)
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("log", [False, True])
def test_higher_derivatives_of_the_density(log):
    def f(x, mean, factor, diag):
        return tm.dmnorm(x, mean, tm.LowRank(factor, diag), log=log)

    inputs = leaves(0.3 * randn(3, 2, 4), 0.3 * randn(4), *factors(4, 2, 2))
    assert torch.autograd.gradcheck(f, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(f, inputs, fast_mode=True, check_fwd_over_rev=True)


def test_higher_derivatives_of_the_probability():
    def f(mean, factor, diag):
        return tm.pmnorm(lower, upper, mean, tm.LowRank(factor, diag), log=True)

    lower, upper = mixed_box(2, 7)
    lower[1, 3:], upper[1, 3:] = -INF, INF
    inputs = leaves(0.3 * randn(7), *factors(7, 1))
    assert torch.autograd.gradcheck(f, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(f, inputs, fast_mode=True, atol=2e-3, rtol=1e-2)


def test_second_derivatives_of_many_components():
    def f(x):
        return tm.pmnorm(None, x, None, tm.LowRank(loadings[:, None], 1.0), log=True)

    x, step, loadings = 1 + randn(600), randn(600), 0.3 * randn(600)
    ends = [(x + h * step).numpy() for h in (1e-4, -1e-4)]
    ahead, behind = (-one_factor(end - INF, end, loadings.numpy())[1] for end in ends)
    close(torch.autograd.functional.vhp(f, x, step)[1], (ahead - behind) / 2e-4, 1e-5)
    with pytest.raises(ValueError, match="at most 64"):
        torch.func.grad(lambda x: torch.func.vjp(torch.func.grad(f), x)[1](step)[0].sum())(x)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_only_the_result_is_rounded(dtype):
    x, sigma = randn(8).to(dtype), tm.LowRank(factors(8, 3)[0].to(dtype), 0.5)
    assert sigma.dense().dtype == dtype
    expected = tm.pmnorm(None, x, None, tm.LowRank(sigma.cov_factor.double(), 0.5), log=True)
    assert torch.equal(tm.pmnorm(None, x, None, sigma, log=True), expected.to(dtype))


def test_arrays_and_lists():
    factor, diag = factors(8, 3)
    close(tm.LowRank(factor.numpy(), diag.tolist()).dense(), written_out(factor, diag))


@pytest.mark.parametrize(
    ("factor", "diag", "method", "message"),
    [
        (torch.ones(4), 1.0, "auto", "cov_factor must have shape"),
        (torch.ones(4, 2), torch.ones(2), "auto", "cov_diag must have shape"),
        (torch.ones(3, 4, 2), torch.ones(2, 4), "auto", "do not broadcast"),
        (torch.ones(1, 1).expand(2**20 + 1, 1), 1.0, "auto", "the limits are"),
        (torch.ones(99, 2), 1.0, tm.GHK(2**21), "at most 1048576 draws"),
        (torch.ones(99, 2), 1.0, tm.GHK(points=torch.rand(9, 2)), "at least 5 columns"),
        (torch.ones(99, 2), 1.0, tm.GHK(gradient="closed_form"), "at most 64"),
    ],
)
def test_bad_arguments(factor, diag, method, message):
    with pytest.raises(ValueError, match=message):
        tm.pmnorm(None, 0.0, None, tm.LowRank(factor, diag), method=method)
