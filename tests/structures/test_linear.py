"""Probabilities and quantiles of A X, against exact answers."""

import math

import pytest
import torch
from scipy import optimize, stats
from torch.autograd import gradcheck, gradgradcheck
from torch.autograd.functional import hessian, jacobian

import torchmnorm as tm
from examples.expected_improvement import log_qei
from examples.tooth_growth import HYPOTHESES, bayes_factor
from oracles.polytopes import all_pairs, log_polygon, ordered_table
from tests.helpers import INF, NAN, close, covariance, leaves, mixed_box, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::torchmnorm.AccuracyWarning")


def eye(m):
    return torch.eye(m, dtype=torch.float64)


def holds(exact, lower, upper, linear, tolerance=3e-3, **options):
    sigma = eye(linear.shape[-1])
    value, error = tm.pmnorm(
        lower, upper, None, sigma, linear=linear, log=True, return_error=True, **options
    )
    assert abs(value - exact) <= min(tolerance, error + 1e-12)
    assert error < 4 * tolerance


@pytest.mark.parametrize("m", [2, 4, 10, 20])
def test_an_order_has_the_chance_one_over_m_factorial(m):
    steps = eye(m).diff(dim=0)
    repeated = torch.cat([steps.repeat(20, 1) * (0.5 + torch.rand(20 * m - 20, 1)), 0 * steps])
    for linear in (steps, all_pairs(m), repeated):
        holds(-math.lgamma(m + 1), 0, None, linear, 3e-3 if m <= 10 else 3e-2)


@pytest.mark.parametrize(
    ("shape", "tolerance"),
    [pytest.param((3, 3), 3e-3, marks=pytest.mark.kernels), ((2, 7), 3e-3), ((6, 6), 3e-2)],
)
def test_an_ordered_table_follows_the_hook_formula(shape, tolerance):
    linear, exact = ordered_table(*shape)
    holds(exact, 0, None, linear, tolerance)


@pytest.mark.parametrize(("groups", "q"), [(3, 2.0), (5, 0.01), (20, 2.0), (20, 5.0), (101, 5.5)])
def test_the_range_of_normals(groups, q):
    holds(stats.studentized_range.logcdf(q, groups, INF), -q, q, all_pairs(groups))


@pytest.mark.parametrize("q", [3.0, pytest.param(5.0, marks=pytest.mark.kernels), 8.0])
def test_a_small_complement_keeps_its_digits(q):
    exact = math.log(stats.studentized_range.sf(q, 8, INF))
    holds(exact, -q, q, all_pairs(8), complement=True)


def test_tukeys_test():
    linear, q = all_pairs(6), tensor([1.0, 3.5, 5.0, 9.0])
    limit = q[:, None].expand(4, 15)
    found = tm.pmvt(-limit, limit, None, eye(6), 12, linear=linear, complement=True, log=True)
    assert (found - tensor(stats.studentized_range.sf(q, 6, 12)).log()).abs().max() < 3e-3
    critical = tm.qmvt(0.95, None, eye(6), 12, linear=linear, tail="both")
    close(critical, stats.studentized_range.ppf(0.95, 6, 12), 1e-3)
    critical = tm.qmnorm(0.01, None, eye(6), linear=linear, tail="both", complement=True)
    close(critical, stats.studentized_range.ppf(0.99, 6, INF), 1e-3)


def test_the_most_constraints_make_a_circle():
    angles = torch.arange(2**16, dtype=torch.float64) * (2 * math.pi / 2**16)
    holds(stats.chi2.logcdf(1, 2), None, 1.0, torch.stack([angles.cos(), angles.sin()], 1))


@pytest.mark.parametrize("gap", [30, 1e3, 1e5, 1e7, 1e12])
def test_an_order_with_huge_gaps(gap):
    (mean,) = leaves(torch.zeros(4, dtype=torch.float64))
    found = tm.pmnorm(gap, None, mean, eye(4), linear=all_pairs(4).repeat(2, 1), log=True)
    exact = tm.pmnorm(gap, None, mean, eye(4), linear=eye(4).diff(dim=0), log=True)
    close(found, exact, 1e-6)
    close(*(torch.autograd.grad(v, mean)[0] / gap for v in (found, exact)), 1e-3)


@pytest.mark.parametrize("seed", [31, 50, 95, 117])
def test_small_far_polytopes_are_told_from_empty_ones(seed):
    torch.manual_seed(seed)
    m = 2 + seed % 7
    linear = torch.nn.functional.normalize(randn(2 * m + seed % 5, m), dim=1)
    upper, shift = randn(len(linear)), linear @ randn(m)
    # The radius of the largest ball inside, by a linear program.
    sides = torch.cat([linear, torch.ones(len(linear), 1)], 1)
    radius = optimize.linprog([0] * m + [-1], sides.numpy(), upper.numpy(), bounds=(None, None)).x[
        -1
    ]
    upper = upper - radius + tensor([[0.1], [1e-5], [-1e-5], [-0.1]])
    for distance in (100, 1e4):
        found = tm.pmnorm(None, upper + distance * shift, None, eye(m), linear=linear, log=True)
        assert found.isfinite().tolist() == [True, True, False, False]


def test_far_tails_thin_slabs_and_empty_polytopes():
    twice = eye(4).repeat(2, 1)
    holds(4 * stats.norm.logcdf(-200), tensor([200] * 4 + [199] * 4), None, twice)
    lower, upper = tensor([0.5] * 4 + [0] * 4), tensor([0.5 + 2**-40] * 4 + [1] * 4)
    holds(4 * (stats.norm.logpdf(0.5) - 40 * math.log(2)), lower, upper, twice)
    cycle = eye(7) - eye(7).roll(1, 0)
    for gap in (0, 1e-3, 5):
        assert tm.pmnorm(gap, None, None, eye(7), linear=cycle, log=True) == -INF
        assert tm.pmnorm(gap, None, None, eye(7), linear=cycle, complement=True) == 1
    assert tm.pmnorm(1, None, None, eye(2), linear=torch.zeros(1, 2)) == 0


@pytest.mark.parametrize("c", [1, 3, 8])
def test_independent_rows_make_an_ordinary_box(c):
    inputs = leaves(*mixed_box(5, c), randn(9), covariance(9), randn(5, c, 9) / 3)
    lower, upper, mean, sigma, linear = inputs
    found = tm.pmnorm(lower, upper, mean, sigma, linear=linear, log=True)
    expected = tm.pmnorm(lower, upper, linear @ mean, linear @ sigma @ linear.mT, log=True)
    close(found, expected, 1e-9)
    for pair in zip(
        *(torch.autograd.grad(v.sum(), inputs) for v in (found, expected)), strict=True
    ):
        close(*pair, 1e-8)


def test_independent_rows_have_exact_derivatives():
    def log_p(upper, mean, root, linear):
        return tm.pmnorm(None, upper, mean, root @ root.mT + eye(3), linear=linear, log=True)

    inputs = leaves(randn(2), randn(3), randn(3, 3), randn(2, 3))
    assert gradcheck(log_p, inputs, check_forward_ad=True)
    assert gradgradcheck(log_p, inputs, fast_mode=True)


def polygon_and_oracle(radius=1.0, **options):
    """Each is a function of a vector of the limits, the mean, sigma's root and A."""
    angles = tensor([0.1, 1.0, 2.2, 3.0, 4.1, 5.2])
    linear = (
        torch.stack([angles.cos(), angles.sin()], 1) * tensor([1, 1.3, 0.8, 1, 1.1, 1])[:, None]
    )
    start = torch.cat(
        [torch.full((6,), radius), tensor([0.3, -0.2, 1, 0, 0.4, 0.8]), linear.flatten()]
    )

    def parts(x):
        root = x[8:12].view(2, 2)
        return x[:6], x[6:8], root @ root.mT, x[12:].view(6, 2)

    def found(x):
        upper, mean, sigma, linear = parts(x)
        return tm.pmnorm(None, upper, mean, sigma, linear=linear, log=True, **options)

    def expected(x):
        return log_polygon(*parts(x), complement=options.get("complement", False))

    return start, found, expected


@pytest.mark.kernels
@pytest.mark.parametrize(("radius", "complement"), [(1, False), (1, True), (4, False), (4, True)])
def test_the_gradient_of_a_polygon(radius, complement):
    start, found, expected = polygon_and_oracle(radius, complement=complement)
    exact = jacobian(expected, start)
    assert abs(found(start) - expected(start)) < 1e-3
    assert (jacobian(found, start) - exact).abs().max() < 5e-3 * exact.abs().max()


def test_the_hessian_of_a_polygon():
    start, found, expected = polygon_and_oracle()
    exact = hessian(expected, start)
    assert (hessian(found, start) - exact).abs().max() < 2e-2 * exact.abs().max()
    (x,) = leaves(start)
    (slope,) = torch.autograd.grad(found(x), x, create_graph=True)
    (curve,) = torch.autograd.grad(slope[0], x, create_graph=True)
    with pytest.raises(NotImplementedError, match="dependent rows"):
        curve[0].backward()


def test_redundant_rows_leave_the_gradient_of_an_order():
    inputs = mean, sigma = leaves(randn(6) / 2, covariance(6))
    found, exact = (
        torch.autograd.grad(tm.pmnorm(0, None, mean, sigma, linear=linear, log=True), inputs)
        for linear in (torch.cat([all_pairs(6), all_pairs(6), 0 * eye(6)]), eye(6).diff(dim=0))
    )
    for own, other in zip(found, exact, strict=True):
        assert (own - other).abs().max() < 2e-2 * other.abs().max()


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_the_gradient_in_a_thin_polytope(width):
    inputs = mean, sigma = leaves(randn(4) / 2, covariance(4))
    implied = torch.cat([torch.rand(8, 4).double() * (torch.rand(8, 4) < 0.6), eye(4), 2 * eye(4)])
    lower, upper = tensor([1, 0, -1, 0]), tensor([1 + width, width, -1 + width, 2])
    found = tm.pmnorm(implied @ lower, implied @ upper, mean, sigma, linear=implied, log=True)
    exact = tm.pmnorm(lower, upper, mean, sigma, log=True)
    close(found, exact, 1e-4)
    for pair in zip(*(torch.autograd.grad(v, inputs) for v in (found, exact)), strict=True):
        close(*pair, 5e-3)


def test_the_gradient_of_tukeys_critical_value():
    # Scaling sigma by s scales the quantile by its root, and equal groups share that equally.
    (variances,) = leaves(torch.ones(5, dtype=torch.float64))
    q = tm.qmvt(0.9, None, tm.Diagonal(variances), 10, linear=all_pairs(5), tail="both")
    close(torch.autograd.grad(q, variances)[0], q / 10, 1e-2)


def test_named_methods():
    linear, exact = ordered_table(4, 4)
    holds(exact, 0, None, linear, 5e-4, method=tm.GHK(rtol=1e-3, seed=1))
    holds(exact, 0, None, linear, 5e-2, method=tm.GHK(n_sim=2048))
    info = tm.pmnorm_info(0, None, None, eye(16), linear=linear, log=True, method="ep")
    assert info.method == tm.Rule.PROPAGATION
    assert abs(info.value - exact) < info.error < 1
    start, found, _ = polygon_and_oracle(method="ep")
    assert gradcheck(found, leaves(start), eps=1e-4, atol=1e-4, fast_mode=True)
    with pytest.warns(tm.AccuracyWarning):
        tm.pmnorm(0, None, None, eye(9), linear=eye(9).repeat(50, 1), method="ep")


def test_the_examples():
    # With equal means, the data say nothing about the order.
    lengths = tensor([-1, 1]).expand(6, 2)
    close(bayes_factor(lengths, HYPOTHESES["and juice is better at each dose"]), 1, 5e-3)
    x = torch.linspace(1, 9, 4001, dtype=torch.float64)
    exact = torch.trapezoid(1 - torch.special.ndtr(x) ** 3, x).log()
    close(log_qei(torch.zeros(3).double(), eye(3), 1.0), exact, 1e-5)


def test_every_way_in_agrees():
    mean, linear, factor, diag = randn(4), randn(3, 4), randn(4, 2), tensor([1, 0.5, 2, 1])
    sigma, upper = factor @ factor.mT + diag.diag(), randn(2, 3)
    image = linear @ mean, linear @ sigma @ linear.mT
    expected = tm.pmnorm(None, upper, *image)
    close(tm.pmnorm(None, upper, mean, tm.LowRank(factor, diag), linear=linear), expected, 1e-9)
    for form in (
        {"scale_tril": torch.linalg.cholesky(sigma)},
        {"precision_matrix": sigma.inverse()},
    ):
        d = tm.MultivariateNormalBox(mean, **form)
        close(d.box_prob(None, upper, linear=linear), expected, 1e-9)
    student = tm.MultivariateStudentTBox(df=4.0, loc=mean, scale_matrix=sigma)
    expected = tm.pmvt(None, upper, *image, 4, log=True)
    close(student.log_box_prob(None, upper, linear=linear), expected, 1e-8)
    expected = tm.pmvt(None, upper, *image, 4, delta=linear @ diag)
    close(tm.pmvt(None, upper, mean, sigma, 4, delta=diag, linear=linear), expected, 1e-8)
    close(tm.qmnorm(0.3, mean, sigma, linear=linear), tm.qmnorm(0.3, *image), 1e-8)
    given = {"given_ind": [1], "given_x": [0.5]}
    expected = tm.pmnorm(None, upper, *tm.cmnorm(mean, sigma, **given), linear=linear[:, :3])
    close(tm.pmnorm(None, upper, mean, sigma, linear=linear[:, :3], **given), expected, 1e-9)


def test_a_few_constraints_on_a_large_structure():
    m = 30_000
    found = tm.pmnorm(
        None, 1.0, None, tm.LowRank(torch.ones(m, 1), 1.0), linear=eye(1).expand(1, m) / m
    )
    close(found, stats.norm.cdf(1 / math.sqrt(1 + 1 / m)), 1e-9)


def test_rows_are_alone_and_have_their_own_gradients():
    linear, sigma = randn(3, 7, 3), covariance(3)
    rows = tm.pmnorm_grad(None, 1.0, None, sigma, linear=linear, log=True)
    assert rows.lower.shape == (3, 7)
    (own,) = leaves(linear[1])
    alone = tm.pmnorm(None, 1.0, None, sigma, linear=own, log=True)
    assert alone == rows.value[1]
    close(rows.linear[1], torch.autograd.grad(alone, own)[0])
    assert tm.pmnorm(None, 1.0, None, sigma, linear=linear[:0]).shape == (0,)


def test_transforms_and_dtypes():
    linear, sigma = randn(2, 7, 3), covariance(3)

    def log_p(linear):
        return tm.pmnorm(None, 1.0, 0.1, sigma.to(linear), linear=linear, log=True)

    close(torch.vmap(log_p)(linear), log_p(linear))
    close(torch.compile(log_p, backend="aot_eager", fullgraph=True)(linear), log_p(linear))
    assert log_p(linear.float()).dtype == torch.float32
    close(log_p(linear.float()), log_p(linear), 3e-3)
    assert log_p(linear.to("meta")).shape == (2,)


def test_a_bad_row_harms_no_other():
    linear, mean, sigma = leaves(randn(2, 7, 3), randn(3) / 5, covariance(3))
    spoilt = linear * tensor([1, NAN])[:, None, None]
    found = tm.pmnorm(None, 1.0, mean, sigma, linear=spoilt, validate=False)
    alone = tm.pmnorm(None, 1.0, mean, sigma, linear=linear[0])
    assert found[1].isnan()
    for pair in zip(
        *(torch.autograd.grad(v, (mean, sigma)) for v in (found[0], alone)), strict=True
    ):
        close(*pair)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"linear": torch.ones(3)}, r"linear must have shape \(..., c, 3\)"),
        ({"linear": torch.ones(3, 2)}, r"linear must have shape \(..., c, 3\)"),
        ({"linear": torch.ones(0, 3)}, "c >= 1"),
        ({"linear": torch.ones(1, 3).expand(2**16 + 1, 3)}, "the limit for 3 components is 65536"),
        ({"linear": [[[1, 0, 0]], [[0, NAN, 0]]]}, "linear has a NaN or infinite entry in row 1"),
        ({"upper": [0, 0, 0]}, "one entry for each row of linear"),
        ({"upper": torch.ones(4, 2), "linear": torch.ones(5, 2, 3)}, "do not broadcast"),
        ({"mean": [0, INF, 0]}, "mean is NaN or infinite"),
        ({"sigma": -torch.eye(3)}, "not positive semidefinite"),
        ({"method": tm.GHK(gradient="closed_form")}, "with linear"),
    ],
)
def test_bad_input(options, message):
    call = {"lower": None, "upper": 0, "mean": None, "sigma": eye(3), "linear": torch.ones(2, 3)}
    with pytest.raises(ValueError, match=message):
        tm.pmnorm(**call | options)
