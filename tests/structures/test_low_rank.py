"""LowRank's values and gradients, against the oracles and the matrix written out."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize, special, stats

import torchmnorm as tm
from oracles import families, oracle
from tests.helpers import INF, close, leaves, mixed_box, randn, tensor
from torchmnorm._inputs.arguments import Reader
from torchmnorm._inputs.checks import Checks
from torchmnorm._methods import Auto
from torchmnorm._structures import read_matrix


def factors(m, rank, *batch, scale=0.7):
    return scale * randn(*batch, m, rank), 0.4 + torch.rand(*batch, m, dtype=torch.float64)


def written_out(factor, diag):
    return factor @ factor.mT + torch.diag_embed(diag)


def one_factor(lower, upper, loadings):
    """log P and its gradient in the mean: `oracle.factor` without its m x m matrix."""

    def logs(z):
        shift = np.multiply.outer(z, loadings)
        return oracle.log_interval(lower - shift, upper - shift)

    step = 0.7 / math.sqrt(1 + loadings @ loadings)
    mode = optimize.minimize_scalar(lambda z: z * z / 2 - logs(z).sum()).x
    reach, height = 8, lambda z: logs(z).sum(-1) + stats.norm.logpdf(z)
    while height(mode + step * np.array([-reach, reach])).max() > height(mode) - 35:
        reach *= 2
    z = mode + step * np.arange(-reach, reach + 1)
    masses, shift = logs(z), np.outer(z, loadings)
    heights = masses.sum(1) + stats.norm.logpdf(z)
    low, high = (
        np.exp(-0.5 * (v - shift) ** 2 - oracle.LOG_SQRT_2PI - masses) for v in (lower, upper)
    )
    return special.logsumexp(heights) + math.log(step), special.softmax(heights) @ (low - high)


def separable(seed, m, rank, strength=1.0, box=None):
    """Independent groups with one factor each, rotated: an exact answer at any rank or strength."""
    g = np.random.default_rng(seed)
    group, loadings = np.arange(m) % rank, strength * g.normal(0.4, 0.7, m)
    factor = loadings[:, None] * np.eye(rank)[group]
    draw, cut = factor @ g.normal(size=rank) + g.normal(size=m), strength * g.normal(0.3, 0.7, m)
    lower, upper = np.where(draw > cut, cut, -INF), np.where(draw > cut, INF, cut)
    if box is not None:
        lower, upper = box(draw)
    log_p, d_mean = 0.0, np.zeros(m)
    for rows in (group == k for k in range(rank)):
        part, d_mean[rows] = one_factor(lower[rows], upper[rows], loadings[rows])
        log_p += part
    factor = factor @ np.linalg.qr(g.normal(size=(rank, rank)))[0]
    return lower, upper, tm.LowRank(tensor(factor), 1.0), log_p, d_mean


def scores(lower, upper, sigma, **options):
    return tm.pmnorm_grad(lower, upper, None, sigma, log=True, return_error=True, **options)


def relative(found, expected):
    return np.linalg.norm(found.numpy() - expected) / np.linalg.norm(expected)


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("m", "rank", "strength", "tolerance"),
    [
        (30, 1, 1, 1e-9),
        (1000, 1, 3, 1e-9),
        (30, 2, 1, 1e-6),
        (40, 2, 3, 1e-6),
        (30, 5, 1, 3e-3),
        (100, 10, 1, 3e-3),
        (30, 4, 3, 2e-2),
        (60, 10, 3, 2e-2),
    ],
)
def test_the_family(m, rank, strength, tolerance):
    case = families.low_rank(m + rank, m, rank, strength)
    found = scores(case["lower"], case["upper"], tm.LowRank(case["factor"], 1.0))
    assert abs(found.value - case["log_p"]) < min(tolerance, found.error)
    pairs = [
        (found.lower, case["d_lower"]),
        (found.upper, case["d_upper"]),
        (found.mean, -case["d_lower"] - case["d_upper"]),
        (found.sigma.cov_factor, case["d_factor"]),
        (found.sigma.cov_diag, case["d_sigma"].diagonal()),
    ]
    assert max(relative(*pair) for pair in pairs) < (1e-5 if rank <= 2 else 3e-2)


@pytest.mark.parametrize("rank", [1, 4])
def test_65536_components(rank):
    lower, upper, sigma, log_p, _ = separable(0, 65536, rank, strength=0.03)
    value, error = tm.pmnorm(lower, upper, None, sigma, log=True, return_error=True)
    assert abs(value - log_p) < error < (1e-6 if rank == 1 else 1e-3)
    d = tm.MultivariateNormalBox(0.0, sigma)
    x = d.sample()
    close(d.log_prob(x), d.censored_log_prob(x, x), 1e-10)
    half = range(0, len(x), 2)
    rest = d.condition(half, x[::2]).log_prob(x[1::2])
    close(d.marginalize(half).log_prob(x[::2]) + rest, d.log_prob(x), 1e-10)
    with pytest.raises(ValueError, match="written out"):
        d.covariance_matrix  # noqa: B018


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("m", "rank", "strength", "tolerance"),
    [(20, 1, 300, 1e-6), (12, 2, 100, 1e-6), (24, 4, 30, 2e-2), (300, 4, 30, 3e-2)],
)
def test_huge_loadings(m, rank, strength, tolerance):
    lower, upper, sigma, log_p, d_mean = separable(m, m, rank, strength)
    found = scores(lower, upper, sigma)
    assert abs(found.value - log_p) < min(tolerance, found.error)
    assert relative(found.mean, d_mean) < (1e-4 if rank <= 2 else 0.15)


@pytest.mark.kernels
@pytest.mark.parametrize(("rank", "size"), [(2, 100), (5, 20)])
def test_orthants_whose_posterior_is_far_from_normal(rank, size):
    lower, upper = np.full(size, -INF), np.zeros(size)
    log_p, d_mean = one_factor(lower, upper, np.full(size, 5.0))
    found = scores(None, 0.0, tm.LowRank(5 * torch.eye(rank).double().repeat(size, 1), 1.0))
    assert abs(found.value - rank * log_p) < min(found.error, 1e-6 if rank == 2 else 2e-2)
    assert relative(found.mean, np.full(rank * size, d_mean[0])) < 3e-2


@pytest.mark.parametrize("rank", [1, 2])
@pytest.mark.parametrize("diag", [1e-12, 1e-300])
def test_no_noise_leaves_a_box_of_the_factors(rank, diag):
    factor = torch.eye(rank, dtype=torch.float64).repeat(6, 1)
    upper = tensor(np.repeat([0.5, 1, 2, 3, INF, INF], rank))
    lower = tensor(np.repeat([-INF, -INF, -INF, -3, -2, -1], rank))
    found = scores(lower, upper, tm.LowRank(factor, diag))
    mass = special.ndtr(0.5) - special.ndtr(-1)
    close(found.value, rank * math.log(mass), 1e-6)
    close(found.upper[0], stats.norm.pdf(0.5) / mass, 1e-3)


@pytest.mark.kernels
@pytest.mark.parametrize("rank", [1, 2, 4])
@pytest.mark.parametrize(
    "box",
    [
        lambda draw: (np.full_like(draw, 30), np.full_like(draw, INF)),
        lambda draw: (draw - 1e-3, draw + 1e-3),
        lambda draw: (np.floor(draw), np.floor(draw) + 1),
    ],
    ids=["far", "narrow", "ordinal"],
)
def test_other_boxes(rank, box):
    lower, upper, sigma, log_p, d_mean = separable(3, 40, rank, box=box)
    found = scores(lower, upper, sigma)
    assert abs(found.value - log_p) < (1e-6 if rank <= 2 else 2e-3)
    assert relative(found.mean, d_mean) < (1e-5 if rank <= 2 else 1e-2)


@pytest.mark.parametrize("rank", [1, 2, 3])
@pytest.mark.parametrize("method", ["auto", "ep", "ghk"])
def test_extreme_boxes_tend_to_the_density(rank, method):
    factor, diag = factors(70, rank)
    sigma, x = tm.LowRank(factor, diag), randn(70)
    narrow = tm.pmnorm(x, x + 2**-40, None, sigma, log=True, method=method)
    expected = stats.multivariate_normal(cov=written_out(factor, diag)).logpdf(x)
    close(narrow - (x + 2**-40 - x).log().sum(), expected, 1e-4 if method == "ghk" else 1e-8)
    for distance in (1e4, 1e100):
        # With positive weights the nearest point of the orthant is its corner.
        corner = distance * written_out(factor, diag).sum(1)
        found = scores(corner, None, sigma, method=method)
        close(found.value / (-0.5 * distance * corner.sum()), 1, 1e-6)
        close(found.mean / distance, 1, 1e-4)


@pytest.mark.kernels
@pytest.mark.parametrize("complement", [False, True])
def test_few_bounded_components_get_the_dense_rules(complement):
    factor, diag = factors(40, 3, 2)
    lower, upper = mixed_box(7, 2, 40)
    free = torch.rand(7, 2, 40).argsort(-1) >= torch.arange(7).clamp(max=5)[:, None, None]
    lower, upper = lower.masked_fill(free, -INF), upper.masked_fill(free, INF)
    results = []
    for form in (tm.LowRank, written_out):
        inputs = leaves(lower, upper, torch.linspace(-1, 1, 40).double(), factor, diag)
        value = tm.pmnorm(*inputs[:3], form(*inputs[3:]), complement=complement)
        results.append([value, *torch.autograd.grad(value.square().sum(), inputs)])
    for found, expected in zip(*results, strict=True):
        close(found, expected, 1e-11)


@pytest.mark.kernels
def test_rank_0_and_rank_above_m():
    lower, upper = mixed_box(3, 9)
    factor, diag = factors(9, 12, scale=0.3)
    masses = oracle.log_interval((lower / diag.sqrt()).numpy(), (upper / diag.sqrt()).numpy())
    independent = tm.MultivariateNormalBox(0.0, tm.LowRank(factor[:, :0], diag))
    close(independent.log_box_prob(lower, upper), masses.sum(1))
    x = independent.sample((2,))
    close(independent.log_prob(x), stats.norm(0, diag.sqrt()).logpdf(x).sum(1))
    close(independent.condition([0], [1.0]).variance, diag[1:])
    wide = tm.pmnorm(lower, upper, None, tm.LowRank(factor, diag), log=True)
    close(wide, tm.pmnorm(lower, upper, None, written_out(factor, diag), log=True), 1e-10)


@pytest.mark.kernels
@pytest.mark.parametrize(("m", "rank"), [(40, 3), (18, 7)], ids=["tensors", "pairs"])
@pytest.mark.parametrize("method", [tm.EP(), tm.EP(pairs=False)], ids=["pairs", "plain"])
def test_ep_gives_the_derivative_of_its_value(m, rank, method):
    inputs = leaves(*mixed_box(m), 0.3 * randn(m), *factors(m, rank))

    def f(lower, upper, mean, factor, diag):
        return tm.pmnorm(lower, upper, mean, tm.LowRank(factor, diag), log=True, method=method)

    for k, gradient in enumerate(torch.autograd.grad(f(*inputs), inputs)):
        step = 1e-5 * randn(*gradient.shape)
        ends = [f(*inputs[:k], inputs[k] + sign * step, *inputs[k + 1 :]) for sign in (1, -1)]
        close((gradient * step).sum() / 1e-5, (ends[0] - ends[1]) / 2e-5, 1e-7)


@pytest.mark.kernels
def test_explicit_methods():
    lower, upper, sigma, log_p, d_mean = separable(1, 90, 3)
    points = tm.halton(2000, 6, scramble=True)
    methods = [tm.EP(), tm.EP(pairs=False), tm.GHK(), tm.GHK(seed=1), tm.GHK(points=points)]
    methods += [tm.GHK(100), tm.GHK(64, rtol=5e-4, seed=2), tm.GHK(2**15, tilt=False)]
    found = [scores(lower, upper, sigma, method=method) for method in methods]
    assert len({float(each.value) for each in found}) == len(methods)
    for each in found:
        assert abs(each.value - log_p) < each.error < 0.2
        assert relative(each.mean, d_mean) < 3e-2
    assert found[-2].error < 5.1e-4
    with pytest.warns(RuntimeWarning, match="cap of 2000 draws"):
        scores(lower, upper, sigma, method=tm.GHK(points=points, rtol=1e-9))
    with pytest.raises(ValueError, match="at most 6 bounded"):
        scores(lower, upper, sigma, method="gassmann")
    lower[6:], upper[6:] = -INF, INF
    six = tm.pmnorm(lower[:6], upper[:6], None, sigma.dense()[:6, :6], method="gassmann")
    close(tm.pmnorm(lower, upper, None, sigma, method="gassmann"), six)


@pytest.mark.kernels
@pytest.mark.parametrize("reach", [1.5, 3.5, 5, 9])
@pytest.mark.parametrize("extra", [0, 2])
def test_complement(reach, extra):
    factor, diag = factors(60, 1)
    limit = reach * (factor.square().sum(1) + diag).sqrt() + 0.2 * randn(60)
    exact = oracle.outside(-limit.numpy() - 0.3, limit.numpy(), factor.numpy(), diag.numpy())
    axis = torch.nn.functional.normalize(randn(1, 1 + extra))
    found = scores(-limit - 0.3, limit, tm.LowRank(factor @ axis, diag), complement=True)
    assert abs(found.value - exact["log_q"]) < min(2e-3, found.error)
    assert relative(found.upper, exact["d_upper"]) < 2e-2
    assert relative(found.lower, exact["d_lower"]) < 2e-2
    # Scaling the limits, F and the root of D together changes nothing.
    scaling = (found.upper * limit - found.lower * (limit + 0.3)).sum()
    matrix = (found.sigma.cov_factor * (factor @ axis)).sum() + 2 * found.sigma.cov_diag @ diag
    close(matrix / scaling, -1, 2e-2)


def test_complement_beyond_the_smallest_float():
    found = scores(
        None, 100.0, tm.LowRank(torch.full((500, 4), 0.5).double(), 3.0), complement=True
    )
    close(found.value, special.log_ndtr(-50) + math.log(500), 1e-10)
    close(found.upper.sum(), -0.5 * np.exp(stats.norm.logpdf(50) - special.log_ndtr(-50)), 1e-8)


@pytest.mark.kernels
@pytest.mark.parametrize(("m", "rank"), [(1, 1), (7, 9), (37, 3)])
@pytest.mark.parametrize("batch", [(), (2, 1), (2, 3)])
@pytest.mark.parametrize("log", [False, True])
def test_density(m, rank, batch, log):
    inputs = leaves(randn(2, 3, m), randn(m), *factors(m, rank, *batch))
    ours = tm.dmnorm(*inputs[:2], tm.LowRank(*inputs[2:]), log=log)
    theirs = torch.distributions.LowRankMultivariateNormal(*inputs[1:]).log_prob(inputs[0])
    theirs, weight = theirs if log else theirs.exp(), randn(2, 3) / ours.detach().abs()
    close(ours / theirs, 1)
    gradients = [torch.autograd.grad(value, inputs, weight) for value in (ours, theirs)]
    for found, expected in zip(*gradients, strict=True):
        close(found, expected, 1e-10)


@pytest.mark.kernels
def test_a_component_with_almost_no_noise_costs_no_digits():
    factor, diag = factors(12, 3)
    diag[4] = 1e-14
    x, sigma, dense = randn(12), tm.LowRank(factor, diag), written_out(factor, diag)
    close(tm.dmnorm(x, None, sigma, log=True), stats.multivariate_normal(cov=dense).logpdf(x), 1e-8)
    found, expected = (tm.cmnorm(None, s, [4, 1], x[:2]) for s in (sigma, dense))
    close(found[0], expected[0], 1e-8)
    close(found[1].dense(), expected[1], 1e-8)


def predict(lower, upper, mean, factor, diag, cut=0.0):
    """Each component's probability of lying above its cut, given a box of any shape."""
    form = read_matrix(Reader(), tm.LowRank(factor, diag), Checks(validate=True))
    zeros = torch.zeros(lower.shape[-1], dtype=torch.float64)
    edges = torch.stack([zeros + cut, zeros + INF], -1)
    mean = zeros if mean is None else mean
    return form.level_probabilities(lower, upper, mean, edges, Auto())[..., 0]


@pytest.mark.kernels
@pytest.mark.parametrize(
    ("known", "rank", "strength", "tolerance"),
    [(0, 3, 1, 1e-12), (20, 1, 1, 1e-7), (20, 2, 2, 1e-6), (8, 4, 2, 2e-3), (400, 3, 1, 1e-3)],
)
def test_predictions(known, rank, strength, tolerance):
    m = known + 4
    lower, upper, sigma, _, _ = separable(5, m, rank, strength)
    lower[known:], upper[known:] = -INF, INF
    found = predict(tensor(lower), tensor(upper), None, sigma.cov_factor, 1.0, cut=0.3)
    loadings = sigma.cov_factor.numpy()
    for j in range(known, m):
        rows = np.arange(m) % rank == j % rank
        slopes = loadings[rows] @ loadings[j, :, None] / np.linalg.norm(loadings[j])
        asked = np.where(np.arange(m) == j, 0.3, lower)
        logs = [
            oracle.factor(low[rows], upper[rows], slopes, np.ones(rows.sum()))["log_p"]
            for low in (asked, lower)
        ]
        close(found[j], math.exp(logs[0] - logs[1]), tolerance)


def test_derivatives_of_predictions():
    lower, upper = mixed_box(2, 9)
    lower[:, 6:], upper[:, 6:] = -INF, INF
    inputs = leaves(lower, upper, randn(9), *factors(9, 1), randn(9))
    assert torch.autograd.gradcheck(predict, inputs, fast_mode=True, check_forward_ad=True)


@pytest.mark.kernels
@pytest.mark.parametrize("seed", range(12))
def test_wild_rows_give_finite_numbers(seed):
    g = np.random.default_rng(seed)
    m, rank = g.choice([7, 20, 70]), 1 + seed % 4
    factor = g.normal(size=(m, rank)) * 10 ** g.uniform(-2, 1.5, (m, 1))
    lower, upper = mixed_box(m)
    sigma = tm.LowRank(factor, 10 ** g.uniform(-4, 1, m))
    mean = g.normal(size=m) * 10 ** g.uniform(-1, 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "sigma is nearly singular")
        found = tm.pmnorm_grad(lower, upper, mean, sigma, log=True)
    sd = sigma.dense().diagonal().sqrt().numpy()
    least_likely = oracle.log_interval(
        (lower.numpy() - mean) / sd, (upper.numpy() - mean) / sd
    ).min()
    assert -INF < found.value <= least_likely
    assert found.mean.isfinite().all() and found.sigma.cov_factor.isfinite().all()
