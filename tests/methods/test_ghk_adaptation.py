"""GHK's tilt and guide, on the rows that need them."""

import warnings

import numpy as np
import pytest
import torch

import torchmnorm as tm
from oracles import errors, exact, families, oracle
from tests.helpers import INF, close, equicorrelated, tensor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def smooth_kernel(n, variance, seed=0):
    """The labels of a Gaussian process with a strong signal."""
    g = torch.Generator().manual_seed(seed)
    x = torch.rand(n, 2, dtype=torch.float64, generator=g) * 6 - 3
    y = torch.sin(1.5 * x[:, 0]) + 0.5 * x[:, 1] + 0.1 * torch.randn(n, generator=g) > 0
    sigma = variance * torch.exp(-0.5 * (x[:, None] - x).square().sum(-1)) + torch.eye(n)
    return torch.where(y, 0, -INF), torch.where(y, INF, 0), None, sigma


def ordinal_row(seed, m):
    rows = families.responses(seed, m, 1, 6, "factor")
    box = {"lower": rows["lower"][0], "upper": rows["upper"][0], "mean": np.zeros(m)}
    return {**box, "sigma": rows["sigma"], **rows["truth"](0)}


@pytest.mark.parametrize(("n", "steps"), [(100, 9), (300, 3)])
def test_likelihood_is_continuous_under_a_strong_signal(n, steps):
    method = tm.GHK(2048)
    values = [
        tm.pmnorm(*smooth_kernel(n, 1e4 + 5 * k), log=True, method=method) for k in range(steps)
    ]
    assert max(values) - min(values) < 0.3


def test_strong_signal_against_the_oracle():
    case = families.low_rank(0, 120, 4, strength=10)
    found = tm.pmnorm(case["lower"], case["upper"], None, case["sigma"], log=True, method=tm.GHK())
    assert abs(found - case["log_p"]) < 3e-2


@pytest.mark.parametrize("m", [10, 40, 110])
@pytest.mark.parametrize("seed", range(2))
def test_nearly_singular_orthants_add_up(m, seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(m, m)))[0]
    sigma = axes * np.geomspace(1e-6, 1, m) @ axes.T
    lower, upper = np.full((3, m), -INF), np.zeros((3, m))
    lower[1, 0], upper[1:, 0] = 0, INF
    found = tm.pmnorm(lower, upper, None, (sigma + sigma.T) / 2, log=True, method=tm.GHK(4096))
    assert abs(found[:2].logsumexp(0) - found[2]) < 0.15


def test_guide_takes_over_where_the_tilt_is_very_uneven():
    rng = np.random.default_rng(2)
    axes = np.linalg.qr(rng.normal(size=(120, 120)))[0]
    sigma = axes * np.repeat([1e-6, 1], 60) @ axes.T
    arguments = None, rng.normal(size=120) * np.sqrt(np.diag(sigma)), None, (sigma + sigma.T) / 2
    found = tm.pmnorm(*arguments, log=True, method=tm.GHK(2048))
    assert abs(found - tm.pmnorm(*arguments, log=True, method=tm.EP())) < 0.2


@pytest.mark.kernels
@pytest.mark.parametrize("m", [8, 21])
@pytest.mark.parametrize("ordering", ["none", "mean", "variance"])
def test_guide_serves_ordinal_cells(m, ordering):
    for seed in range(3):
        value, slope, bound = errors(ordinal_row(seed, m), method=tm.GHK(ordering=ordering))
        assert value <= bound and value < 5e-4 and slope < 2e-3


@pytest.mark.kernels
def test_guide_keeps_its_digits_in_narrow_intervals():
    rng = np.random.default_rng(0)
    case = ordinal_row(0, 9)
    lower = rng.normal(size=9)
    lower, upper = tensor(lower), tensor(lower + np.geomspace(1e-9, 1, 9))
    arguments = lower, upper, None, case["sigma"]
    found = tm.pmnorm_grad(*arguments, log=True, method=tm.GHK())
    plain = tm.pmnorm_grad(*arguments, log=True, method=tm.GHK(2**14, tilt=False))
    for name in ("value", "mean", "sigma", "upper"):
        close(getattr(found, name), getattr(plain, name), 1e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("tilt", [False, True])
def test_many_components_go_by_panels(tilt):
    case = families.low_rank(0, 171, 4, strength=1 if tilt else 0.1)
    case["mean"] = np.zeros(171)
    value, slope, _ = errors(case, method=tm.GHK(1000, tilt=tilt, gradient="pathwise"))
    assert value < (5e-3 if tilt else 3e-2) and slope < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(("rho", "noise", "allowed"), [(0.95, 0.5, 5e-3), (0.98, 0.1, 3e-2)])
def test_gaussian_process_of_500_labels(rho, noise, allowed):
    case = families.process(0, 500, rho, noise)
    mean = torch.zeros(500, dtype=torch.float64, requires_grad=True)
    found = tm.pmnorm(case["lower"], case["upper"], mean, case["sigma"], log=True, method=tm.GHK())
    found.backward()
    slope = -tensor(case["d_lower"] + case["d_upper"])
    assert abs(found - case["log_p"]) < allowed
    assert (mean.grad - slope).abs().max() < 3e-2 * slope.abs().max()


def test_common_factor_keeps_its_place():
    found = tm.pmnorm(None, 0, None, equicorrelated(63, 0.5), method=tm.GHK())
    close(found * 64, 1, 1e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("kind", ["guide", "tilt", "common factor"])
def test_hessian_keeps_the_plan(kind):
    """Equal limits tie in the order, so a plan made afresh would differ for a nearby row."""
    m = 7
    loadings = np.full((m, 2), 0.6)
    loadings[:, 1] *= 0 if kind == "common factor" else (-1) ** np.arange(m)
    lower, upper, diag = np.full(m, -0.2 if kind == "guide" else -INF), np.full(m, 0.8), np.ones(m)
    sigma = loadings @ loadings.T + np.diag(diag)
    found = torch.autograd.functional.hessian(
        lambda mean: tm.pmnorm(lower, upper, mean, sigma, log=True, method=tm.GHK()),
        torch.zeros(m, dtype=torch.float64),
    )
    truth = oracle.factor(lower, upper, loadings, diag)
    slope = truth["d_lower"] + truth["d_upper"]
    close(found, 2 * truth["d_sigma"] - np.outer(slope, slope), 2e-3)


@pytest.mark.kernels
@pytest.mark.parametrize("m", [6, 9, 12])
def test_wild_rows_keep_to_their_bounds_and_symmetries(m):
    for seed in range(12):
        row = families.wild(seed, m)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tm.AccuracyWarning)
            found = tm.pmnorm_grad(**row, log=True, method=tm.GHK(gradient="pathwise"))
        # With eigenvalues down to 1e-12, rounding leaves four digits.
        least, most = exact.bracket(**row)
        assert least * (1 + 1e-4) < found.value < most * (1 - 1e-4)
        # Neither shifting nor scaling a component, with its limits, changes P.
        places = tensor([row[name] for name in ("lower", "upper", "mean")]).nan_to_num(0, 0, 0)
        shift = torch.stack([found.lower, found.upper, found.mean])
        scale = torch.cat([shift * places, 2 * found.sigma * tensor(row["sigma"])])
        for terms in (shift, scale):
            assert terms.sum(0).abs().max() < 1e-4 * terms.abs().max()
