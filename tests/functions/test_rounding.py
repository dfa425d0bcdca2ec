"""Matrices that rounding has spoilt: singular ones are refused, and `add_jitter` mends them."""

import functools

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.stats import multivariate_normal as normal
from torch.distributions import kl_divergence

import torchmnorm as tm

STUDENT = functools.partial(tm.MultivariateStudentTBox, 4)


def posterior(seed, m=30, dtype=torch.float32):
    """Of a Gaussian process at close points, after 40 noisy observations."""
    generator = torch.Generator().manual_seed(seed)
    seen, new = torch.rand(40, generator=generator), 0.05 * torch.rand(m, generator=generator)

    def kernel(x, y):
        return (-0.5 * ((x[:, None] - y) / 0.2) ** 2).exp().to(dtype)

    gain = torch.linalg.solve(kernel(seen, seen) + 0.1 * torch.eye(40), kernel(seen, new))
    return kernel(new, new) - kernel(new, seen) @ gain


@pytest.mark.kernels
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("m", [3, 4, 8, 20])
def test_a_singular_sample_covariance_has_no_density(m, dtype):
    random = np.random.default_rng(m)
    shares = 100 * random.dirichlet(np.geomspace(0.05, 5, m)[::-1], (2000, 40))
    centred = torch.tensor(shares - shares.mean(1, keepdims=True))
    sigma = (centred.mT @ centred / 39).to(dtype)
    assert tm.dmnorm(centred[:, 0], None, sigma, validate=False).isnan().all()
    d = tm.MultivariateNormalBox(0, sigma, validate_args=False)
    assert d.censored_log_prob(centred[:, 0], centred[:, 0]).isnan().all()
    assert d.entropy().isnan().all()


def _given_two(d, x):
    return d.condition([0, 1], x[..., :2])


NEED_A_REGULAR_MATRIX = {
    "entropy": lambda d, x: d.entropy(),
    "conditional density": lambda d, x: _given_two(d, x).log_prob(x[..., 2:]),
    "conditional entropy": lambda d, x: _given_two(d, x).entropy(),
    "conditional likelihood": lambda d, x: _given_two(d, x).censored_log_prob(*[x[..., 2:]] * 2),
}
ONLY_NORMAL = {
    "divergence": lambda d, x: kl_divergence(d, d),
    "precision": lambda d, x: d.precision_matrix,
    "conditional precision": lambda d, x: _given_two(d, x).precision_matrix,
}


def covariances_with_a_total(dtype):
    """Component 2 is a combination of 3 and 4. The given 0 and 1 explain most of all three."""
    noise = torch.randn(40, 12, 7, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    draws = noise[..., 1:] + 30 * noise[..., :1]
    draws[..., 2] = 0.3 * draws[..., 3] + 0.6 * draws[..., 4]
    return (draws.mT @ draws / 12).to(dtype), draws[:, 0].to(dtype)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", NEED_A_REGULAR_MATRIX | ONLY_NORMAL)
def test_every_member_has_the_rank_test_of_the_density(name, dtype):
    (sigma, x), ask = covariances_with_a_total(dtype), (NEED_A_REGULAR_MATRIX | ONLY_NORMAL)[name]
    for kind in [tm.MultivariateNormalBox] + [STUDENT] * (name not in ONLY_NORMAL):
        assert ask(kind(0, sigma, validate_args=False), x).isnan().all()
        for row in range(6):
            with pytest.raises(ValueError, match=r"singular.*add_jitter"):
                ask(kind(0, sigma[row]), x[row])


def test_a_matrix_with_no_density_in_float32_keeps_its_root_and_its_truncation():
    gap = 2.0**-23
    d = tm.MultivariateNormalBox(0, torch.tensor([[1, 1 - gap], [1 - gap, 1]], dtype=torch.float32))
    assert d.scale_tril[1, 1] == pytest.approx(np.sqrt(2 * gap))
    assert d.truncate(0, None).sample([2000]).mean() == pytest.approx(np.sqrt(2 / np.pi), abs=0.05)


def test_the_regular_part_of_a_singular_conditional_keeps_its_density():
    sigma, x = (tensor[0] for tensor in covariances_with_a_total(torch.float64))
    given, kept = _given_two(tm.MultivariateNormalBox(0, sigma), x), [0, 1, 3, 4, 5]
    joint, prior = (normal(cov=sigma[k][:, k]).logpdf(x[k]) for k in (kept, [0, 1]))
    gapped = x[2:].index_fill(0, torch.tensor(0), np.nan)
    assert given.censored_log_prob(gapped, gapped) == pytest.approx(joint - prior)
    assert given.marginalize([1, 2, 3]).log_prob(x[3:]) == pytest.approx(joint - prior)


@pytest.mark.kernels
@pytest.mark.parametrize("m", [2, 5, 12, 60])
def test_too_few_draws_in_float32_have_no_density(m):
    generator = torch.Generator().manual_seed(m)
    noise = torch.randn(200, m + 2, m, generator=generator)
    draws = (noise[:, 2:] + 3 * noise[:, 0, :, None]) * (3 * noise[:, 1:2]).exp()
    centred = draws - draws.mean(1, keepdim=True)
    sigma, x = centred.mT @ centred / (m - 1), centred[:, 0]
    margins = [tm.marginals.Logistic()] + [None] * (m - 1)
    for options in ({}, {"given_ind": [0]}, {"marginal": margins}):
        assert tm.dmnorm(x, None, sigma, validate=False, **options).isnan().all()
    with pytest.raises(ValueError, match=r"singular|semidefinite"):
        tm.dmnorm(x, None, sigma, given_ind=[0])


@pytest.mark.kernels
@pytest.mark.parametrize(("m", "gap"), [(2, 1e-6), (4, 1e-6), (8, 5e-7), (100, 1e-6)])
@pytest.mark.parametrize("scale", [2.0**-40, 1, 2.0**40])
def test_an_honest_float32_matrix_keeps_its_density(m, gap, scale):
    rho = float(np.float32(1 - gap))
    sigma = torch.full((m, m), rho * scale).fill_diagonal_(scale).float()
    log_determinant = (m - 1) * np.log(1 - rho) + np.log1p((m - 1) * rho)
    expected = -0.5 * (log_determinant + m * np.log(2 * np.pi * scale))
    origin = torch.zeros(m, dtype=torch.float32)
    assert tm.dmnorm(origin, None, sigma, log=True) == pytest.approx(expected, rel=1e-6)
    censored = tm.MultivariateNormalBox(origin, sigma).censored_log_prob(origin, origin)
    assert censored == pytest.approx(expected, rel=1e-6)


def test_a_nearly_singular_matrix_keeps_its_density():
    rho = 1 - 1e-13
    found = tm.dmnorm([0, 0], None, [[1, rho], [rho, 1]], log=True)
    assert abs(found + np.log(2 * np.pi) + 0.5 * np.log((1 - rho) * (1 + rho))) < 1e-3


@pytest.mark.parametrize("seed", range(5))
def test_jitter_mends_a_posterior_and_the_error_names_it(seed):
    sigma = posterior(seed).requires_grad_()
    with pytest.raises(ValueError, match="add_jitter"):
        tm.dmnorm(torch.zeros(30), None, sigma)
    mended = tm.add_jitter(sigma)
    assert mended.dtype == torch.float32 and torch.equal(mended, mended.mT)
    torch.linalg.cholesky(mended)
    (
        tm.dmnorm(torch.zeros(30), None, mended, log=True) + tm.rmnorm(2, None, mended).sum()
    ).backward()
    assert sigma.grad.isfinite().all()
    # It is near the least: the deficit, and a margin that is small beside the mean variance.
    symmetric = 0.5 * (sigma + sigma.mT).detach().double()
    added = (mended.detach() - symmetric).diagonal().mean()
    assert 0 < added + torch.linalg.eigvalsh(symmetric)[0] < 2e-5 * symmetric.diagonal().mean()


def test_jitter_goes_row_by_row_and_spares_a_safe_matrix():
    safe = torch.diag(torch.tensor([1e-20, 1.0], dtype=torch.float64))
    mended = tm.add_jitter(torch.stack([safe, torch.ones(2, 2)]))
    assert torch.equal(mended[0], safe) and 0 < mended[1, 0, 0] - 1 < 1e-11


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_jitter_in_half_precision(dtype):
    mended = tm.add_jitter(torch.ones(30, 30, dtype=dtype))
    assert mended.dtype == dtype and torch.linalg.eigvalsh(mended.double())[0] > 0


def test_jitter_refuses_what_rounding_does_not_explain():
    with pytest.raises(ValueError, match=r"row 1.*1e-2"):
        tm.add_jitter([[[1, 0], [0, 1]], [[1, 1.1], [1.1, 1]]])
    with pytest.raises(ValueError, match="NaN"):
        tm.add_jitter([[float("nan")]])


def test_jitter_under_transforms_and_the_compiler():
    sigma = torch.stack([posterior(seed, 4, torch.float64) for seed in range(3)])
    expected = tm.add_jitter(sigma)
    compiled = torch.compile(tm.add_jitter, fullgraph=True, backend="aot_eager")
    for found in (torch.func.vmap(tm.add_jitter)(sigma), compiled(sigma)):
        torch.testing.assert_close(found, expected, rtol=1e-12, atol=0)
    assert torch.autograd.gradcheck(tm.add_jitter, (sigma + torch.eye(4)).requires_grad_())


def test_messages_name_their_cause():
    class LinearOperator:
        shape = (2, 2)

        def to_dense(self):
            return torch.eye(2)

    with pytest.raises(TypeError, match=r"sigma\.to_dense\(\)"):
        tm.pmnorm(None, 0, None, LinearOperator())
    with pytest.raises(TypeError, match=r"linear\.to_dense\(\)"):
        tm.pmnorm(None, 0, None, torch.eye(2), linear=LinearOperator())
    with pytest.raises(TypeError, match=r"to_dense\(\)"):
        tm.pmnorm(None, 0, None, torch.eye(2).to_sparse())
    with pytest.raises(TypeError, match=r"sigma\.toarray\(\)"):
        tm.pmnorm(None, 0, None, sparse.eye(2))
    points = torch.linspace(0, 1, 8)
    sigma = (-((points[:, None] - points) ** 2)).exp() + 1e-4 * torch.eye(8)
    with pytest.raises(ValueError, match="rounding to bfloat16"):
        tm.dmnorm(points, None, sigma.bfloat16())
    with pytest.raises(ValueError, match="rounding to bfloat16"):
        tm.GaussianCopula(sigma.bfloat16(), torch.distributions.Normal(0, 1)).log_prob(points)


@pytest.mark.parametrize("kind", [tm.MultivariateNormalBox, STUDENT])
def test_an_error_in_a_prefix_names_the_callers_row(kind):
    d, x = kind(0, torch.stack([torch.eye(3), torch.ones(3, 3)])), torch.zeros(3)
    with pytest.raises(ValueError, match="entries of row 1 have a singular"):
        d.sequential_log_prob(x, x)
