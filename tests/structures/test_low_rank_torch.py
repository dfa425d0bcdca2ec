"""LowRank as a part of torch: transforms, compiling, bad input and the same bits."""

import pickle

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import torchmnorm as tm
from tests.helpers import INF, NAN, close, leaves, mixed_box, randn
from tests.structures.test_low_rank import factors, written_out
from torchmnorm._methods import BoxRequest
from torchmnorm._ops.linalg.low_rank import pack


def log_likelihood(x, sigma):
    d = tm.MultivariateNormalBox(0.1, sigma)
    return d.log_cdf(x) + d.log_prob(x) + tm.dmnorm(x, None, sigma, given_ind=[1], log=True)


def operator_samples():
    sigma, x, mean, weight = leaves(pack(*factors(8, 3, 1)), randn(2, 8), randn(1, 8), randn(2))
    request = BoxRequest(0, log=True, validate=True, error=True)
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


def test_it_is_a_pytree():
    x, (factor, diag) = randn(8), factors(8, 2, 3)
    rows = torch.func.vmap(
        torch.func.grad(log_likelihood, argnums=1), in_dims=(None, tm.LowRank(0, None))
    )(x, tm.LowRank(factor, diag[0]))
    own = leaves(factor, diag[0].expand(3, 8))
    expected = torch.autograd.grad(log_likelihood(x, tm.LowRank(*own)).sum(), own)
    close(rows.cov_factor, expected[0])
    close(rows.cov_diag, expected[1])


def test_compile_export_checkpoint_and_pickle():
    class Likelihood(torch.nn.Module):
        def forward(self, x, sigma):
            return log_likelihood(x, sigma)

    x, inputs = randn(2, 8), leaves(*factors(8, 3))
    sigma = tm.LowRank(*inputs)
    expected = log_likelihood(x, sigma)
    gradients = torch.autograd.grad(expected.sum(), inputs)
    for run in (
        torch.compile(log_likelihood, fullgraph=True, backend="aot_eager"),
        torch.export.export(Likelihood(), (x, sigma)).module(),
        lambda *arguments: checkpoint(log_likelihood, *arguments, use_reentrant=False),
    ):
        value = run(x, sigma)
        close(value, expected)
        for pair in zip(torch.autograd.grad(value.sum(), inputs), gradients, strict=True):
            close(*pair)
    stored = pickle.loads(pickle.dumps(tm.MultivariateNormalBox(0.0, sigma)))
    assert torch.equal(stored.log_cdf(x), tm.pmnorm(None, x, 0.0, sigma, log=True))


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
    large = tm.LowRank(*factors(600, 1))
    with pytest.raises(ValueError, match="at most 512"):
        torch.autograd.functional.hvp(
            lambda x: tm.pmnorm(None, x, None, large, log=True), randn(600), randn(600)
        )


@pytest.mark.kernels
@pytest.mark.parametrize("rank", [2, 4])
def test_the_same_bits(rank):
    lower, upper = mixed_box(70, 20)
    lower[::9, 3:], upper[::9, 3:] = -INF, INF
    lower[1::9, :5] = upper[1::9, :5] = 0.3
    inputs, threads, results = leaves(*factors(20, rank)), torch.get_num_threads(), []
    d = tm.MultivariateNormalBox(0.0, tm.LowRank(*inputs))
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            value = d.box_prob(lower, upper) + d.log_prob(lower.clamp(-1))
            results.append([value, *torch.autograd.grad(value.sum(), inputs)])
    finally:
        torch.set_num_threads(threads)
    assert all(torch.equal(*pair) for pair in zip(*results, strict=True))
    for member in (d.log_box_prob, d.censored_log_prob):
        alone = torch.stack([member(lower[i], upper[i]) for i in range(11)])
        assert torch.equal(alone, member(lower, upper)[:11])


def test_dtypes_devices_and_empty_batches():
    factor, diag = factors(8, 3)
    for dtype in (torch.float16, torch.bfloat16, torch.float32):
        x, sigma = randn(8).to(dtype), tm.LowRank(factor.to(dtype), 0.5)
        assert log_likelihood(x, sigma).dtype == sigma.dense().dtype == dtype
        wide = tm.LowRank(sigma.cov_factor.double(), 0.5)
        expected = tm.pmnorm(None, x, None, wide, log=True).to(dtype)
        assert torch.equal(tm.pmnorm(None, x, None, sigma, log=True), expected)
    on_meta = log_likelihood(randn(5, 8), tm.LowRank(factor.to("meta"), diag))
    assert on_meta.is_meta and on_meta.shape == (5,)
    for x, inputs in ((randn(0, 8), leaves(factor, diag)), (randn(8), leaves(*factors(8, 3, 0)))):
        value = log_likelihood(x, tm.LowRank(*inputs))
        assert value.shape == (0,) and not torch.autograd.grad(value.sum(), inputs)[0].any()
    close(tm.LowRank(factor.numpy(), diag.tolist()).dense(), written_out(factor, diag))


CALLS = {
    "density": lambda d, x: d.log_prob(x),
    "probability": lambda d, x: d.log_cdf(x),
    "conditional": lambda d, x: d.condition([0], x[:1]).log_prob(x[1:]),
    "censored": lambda d, x: d.censored_log_prob(x, torch.where(x > 0, x, INF)),
    "sample": lambda d, x: d.rsample().sum(-1),
}


@pytest.mark.kernels
@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("m", [3, 9])
@pytest.mark.parametrize(("bad", "message"), [(0, "positive"), (-1, "positive"), (NAN, "NaN")])
def test_a_bad_row(call, m, bad, message):
    factor, diag = leaves(factors(m, 3)[0])[0], torch.ones(3, m).double()
    x, sigma = randn(m), tm.LowRank(factor, diag)
    strict, lenient = (tm.MultivariateNormalBox(0.0, sigma, validate_args=v) for v in (True, False))
    diag[1, 2] = bad
    with pytest.raises(ValueError, match=f"{message}.* row 1"):
        CALLS[call](strict, x)
    value = CALLS[call](lenient, x)
    assert value.isnan().tolist() == [False, True, False]
    assert torch.autograd.grad(value[::2].sum(), factor)[0].isfinite().all()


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
