"""Rows as a diverging optimiser makes them: nearly singular, and far from their boxes."""

import itertools
import warnings

import mpmath as mp
import numpy as np
import pytest
import torch

import torchmnorm as tm
from oracles import families
from tests.helpers import INF, close, leaves, tensor
from tools import search_wild

pytestmark = pytest.mark.kernels


def corner_asymptote(lower, upper, mean, sigma):
    """Half the squared distance to the box and its gradient in the mean, by trying every face."""
    m = len(mean)
    with mp.workdps(60):
        matrix = mp.matrix(np.asarray(sigma).tolist())
        for sides in itertools.product((0, 1, -1), repeat=m):
            held = [i for i in range(m) if sides[i]]
            limits = [(lower if sides[i] > 0 else upper)[i] for i in held]
            if not held or not np.isfinite(limits).all():
                continue
            gaps = mp.matrix([mp.mpf(x) - mean[i] for x, i in zip(limits, held, strict=True)])
            solved = mp.lu_solve(mp.matrix([[matrix[i, j] for j in held] for i in held]), gaps)
            slopes = mp.matrix([solved[held.index(i)] if sides[i] else 0 for i in range(m)])
            point = matrix * slopes + mp.matrix(list(mean))
            if all(
                sides[i] * slopes[i] > 0 if sides[i] else lower[i] <= point[i] <= upper[i]
                for i in range(m)
            ):
                return float((gaps.T * solved)[0] / 2), tensor([float(s) for s in slopes])
    raise AssertionError("the box holds the mean")


def assert_near_the_asymptote(lower, upper, mean, sigma):
    half_distance, slopes = corner_asymptote(lower, upper, mean, sigma)
    assert half_distance > 1e8
    mean, sigma = leaves(tensor(mean), tensor(sigma))
    log_p, error = tm.pmnorm(
        lower, upper, mean, sigma, log=True, return_error=True, method="gassmann"
    )
    log_p.backward()
    # Each binding limit divides P by its slope.
    assert -error < -half_distance - log_p < 30 * len(mean) + error
    largest = slopes.abs().max()
    close(mean.grad / largest, slopes / largest, 1e-6)
    close(sigma.grad / largest**2, 0.5 * torch.outer(slopes, slopes) / largest**2, 1e-6)


def test_a_triple_with_two_nearly_equal_components_and_opposite_labels():
    r = 1 - 1e-9
    sigma = [[1, 0.12, r], [0.12, 1, 0.12004], [r, 0.12004, 1]]
    assert_near_the_asymptote([-INF, 0, 0], [0, INF, INF], [12, -1, 5], sigma)


@pytest.mark.parametrize(("seed", "m"), [(467, 4), (58, 5), (92, 5)])
def test_deep_tails_follow_their_nearest_point(seed, m):
    assert_near_the_asymptote(**families.wild(seed, m))


@pytest.mark.parametrize(("m", "count"), [(2, 128), (3, 128), (4, 96), (5, 64), (6, 8)])
def test_a_slice_of_the_search_finds_nothing(m, count):
    assert list(search_wild.search(range(count), m, "gassmann")) == []


@pytest.mark.parametrize(
    ("m", "seeds"), [(3, [242]), (4, [392, 467, 1297, 1547, 1856, 2278, 3764]), (5, [1181, 1220])]
)
def test_rows_with_thin_layers_or_much_round_off_are_consistent(m, seeds):
    assert list(search_wild.search(seeds, m)) == []


HARD = {
    "an error that all lattices share": (4, [7852, 19839, 54026, 56136, 80140]),
    "the same with five components": (5, [409, 3308, 5164, 18207, 32967, 33555, 36167]),
    "a step that the lattice misses": (5, [15350, 23566, 84386]),
    "paths that agree by chance": (4, [36246]),
    "inner paths that agree by chance": (5, [56008]),
    "more work than the first allowance": (5, [3762, 9111, 16157, 28977, 30346, 33607, 36376]),
    "the same in a deep tail's gradient": (5, [5807, 13708]),
    "round-off from a far limit": (5, [8139, 25188, 31179]),
    "mass beyond the window": (5, [52601, 53991]),
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("kind", HARD)
def test_hard_rows_are_consistent(kind):
    m, seeds = HARD[kind]
    rows = search_wild.wild_rows(seeds, m)
    assert search_wild.inconsistent(seeds, rows, search_wild.solve(rows, "auto"), "auto") == []


@pytest.mark.parametrize(("m", "count"), [(6, 64), (8, 32), (12, 32)])
def test_a_slice_of_the_search_finds_nothing_above_five_components(m, count):
    assert list(search_wild.search(range(50_000, 50_000 + count), m)) == []


@pytest.mark.parametrize("seed", [50236, 50246, 50495, 50664, 50889])
def test_the_bound_covers_the_round_off_of_a_nearly_singular_tail(seed):
    # Quadrature holds the correlations in double-double arithmetic.
    rows = search_wild.wild_rows([seed], 6)
    exact, own_error = search_wild.value_of(rows, "gassmann")
    for row in (rows, search_wild.rearranged(rows)):
        value, error = search_wild.value_of(row, "auto")
        assert abs(value - exact) <= error + own_error
        assert error < 1e-4 * abs(exact)


@pytest.mark.parametrize(
    ("m", "seeds"),
    [
        (6, [5667, 6380, 50310, 62760, 70703]),
        (7, [4118]),
        (8, [6042, 50456, 50800]),
        (10, [1718, 50782]),
    ],
)
def test_tails_with_thin_layers_or_released_sites_are_consistent(m, seeds):
    assert list(search_wild.search(seeds, m)) == []


@pytest.mark.filterwarnings("ignore::torchmnorm.AccuracyWarning")
@pytest.mark.parametrize(
    ("m", "seeds"), [(6, [5599, 15410, 43774, 71373, 79755]), (12, [43126, 49011, 56460])]
)
def test_rows_with_sharp_corners_are_consistent(m, seeds):
    assert list(search_wild.search(seeds, m)) == []


@pytest.mark.kernels
def test_rows_whose_series_for_ep_diverges_agree_with_quadrature():
    rows = search_wild.wild_rows([1074, 1288, 8301, 8746, 8883, 10300, 13014, 24745], 6)
    found, exact = (search_wild.solve(rows, method) for method in ("auto", "gassmann"))
    assert ((found.value - exact.value).abs() <= found.error + exact.error).all()
    assert search_wild.relative_gap(exact.gradient, found.gradient).max() < 2e-2


@pytest.mark.parametrize(("seed", "m"), [(1778, 10), (1380, 12), (61887, 10), (52905, 9)])
def test_noisy_gradients_of_large_rows_are_reported(seed, m):
    assert all(finding.doubtful for finding in search_wild.search([seed], m))


@pytest.mark.kernels
@pytest.mark.parametrize("seed", [12, 63])
def test_a_gradient_that_noise_swamps_gives_way_to_that_of_ep(seed):
    rows = search_wild.wild_rows([seed], 24)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        by_faces = search_wild.solve(rows, tm.GHK(2048, gradient="closed_form"))
    with pytest.warns(tm.AccuracyWarning, match="noisy"):
        found = search_wild.solve(rows, "auto")
    assert search_wild.relative_gap(by_faces.gradient, found.gradient) < 0.1


def test_curvatures_near_a_singular_matrix_are_right_or_warn():
    """In a common variance. Quadrature's second differences are the reference."""
    silent, step = 0, 0.05
    for seed in [*range(30), 65, 115, 143, 147, 184, 215]:
        lower, upper, mean, sigma = search_wild.wild_rows([seed], 6)

        def log_p(scale, method="auto", box=(lower, upper, mean), sigma=sigma):
            return tm.pmnorm(*box, scale * sigma, log=True, method=method)[0]

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = torch.autograd.functional.hessian(log_p, torch.ones(()).double())
        if not caught:
            values = [log_p(1 + k * step, "gassmann") for k in (-1, 0, 1)]
            exact = np.diff(values, 2)[0] / step**2
            assert abs(found - exact) < 0.02 * max(abs(exact), 0.25), seed
            silent += 1
    assert silent >= 18


def test_auto_keeps_ep_where_the_draws_do_worse():
    rows = search_wild.wild_rows([3053], 11)
    with pytest.warns(RuntimeWarning, match="a few draws"):
        tm.pmnorm(*rows, method="ghk")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        value, error = search_wild.value_of(rows, "auto")
    drawn = tm.pmnorm(*rows, log=True, method=tm.GHK(2**20))
    assert error < 0.2 and abs(value - drawn) < 0.2


ROUNDS = [
    pytest.mark.xfail(strict=True, reason="round-off below log P = -1e10, of which it warns"),
    pytest.mark.filterwarnings("ignore::torchmnorm.AccuracyWarning"),
]


@pytest.mark.parametrize(
    ("m", "seeds"),
    [
        (2, range(8)),
        (3, range(20)),
        (4, [392, 1297, 1, 6]),
        (5, [22, 64, 68]),
        # Each of these has a row below log P = -1e6.
        pytest.param(2, [13], marks=ROUNDS),
        (3, [22]),
        (4, [1, 9]),
    ],
)
def test_second_derivatives_are_the_slopes_of_the_first(m, seeds):
    rows = search_wild.wild_rows(seeds, m)
    mean, sigma = leaves(rows.mean, rows.sigma)
    log_p = tm.pmnorm(rows.lower, rows.upper, mean, sigma, log=True)
    (slope,) = torch.autograd.grad(log_p.sum(), mean, create_graph=True)
    step = 0.3 * torch.linalg.eigvalsh(rows.sigma)[:, :1].sqrt()
    moved = [
        search_wild.solve(rows._replace(mean=rows.mean + k * step), "auto").gradient[2:]
        for k in (-2, -1, 1, 2)
    ]
    for found, *slopes in zip(torch.autograd.grad(slope.sum(), (mean, sigma)), *moved, strict=True):
        a, b, c, d = (part.flatten(1) for part in slopes)
        expected = (a - 8 * b + 8 * c - d) / (12 * step)
        assert search_wild.relative_gap([expected], [found]).max() < 1e-2


def test_only_second_derivatives_in_sigma_warn_in_a_deep_tail():
    lower, upper, mean, sigma = search_wild.wild_rows([0, 9], 4)

    def log_p(mean, sigma=sigma):
        return tm.pmnorm(lower, upper, mean, sigma, log=True).sum()

    with warnings.catch_warnings():
        warnings.simplefilter("error", tm.AccuracyWarning)
        close(torch.func.jacfwd(log_p)(mean), torch.func.grad(log_p)(mean))
        torch.autograd.functional.hessian(log_p, mean)
    with pytest.warns(tm.AccuracyWarning, match="in row 1, where higher"):
        torch.autograd.functional.vhp(lambda sigma: log_p(mean, sigma), sigma, sigma)


@pytest.mark.filterwarnings("ignore::torchmnorm.AccuracyWarning")
def test_the_search_excuses_only_what_is_reported():
    seeds = range(64)
    rows = search_wild.wild_rows(seeds, 4)
    answer = search_wild.solve(rows, "auto")
    wrong = answer._replace(value=1.5 * answer.value - 1, doubtful=torch.arange(64) == 5)
    findings = search_wild.inconsistent(seeds, rows, wrong, "auto")
    assert {finding.seed for finding in findings if finding.doubtful} == {5}
    assert {finding.seed for finding in findings} == set(seeds)


# Row 35057 comes to four components with one that is free, beside rows that are nearly singular.
@pytest.mark.parametrize("seeds", [range(16, 28), range(35040, 35072)])
def test_a_row_has_the_same_bits_alone_and_among_others(seeds):
    rows = search_wild.wild_rows(seeds, 5)
    together = search_wild.solve(rows, "auto")
    for k in range(len(rows.mean)):
        alone = search_wild.solve(search_wild.Rows(*(part[k : k + 1] for part in rows)), "auto")
        assert torch.equal(alone.value[0], together.value[k])
        assert torch.equal(alone.gradient.sigma[0], together.gradient.sigma[k])
