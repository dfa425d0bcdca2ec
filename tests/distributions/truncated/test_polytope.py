"""A normal confined to a polytope."""

import math
import pickle

import pytest
import torch
from scipy import integrate, stats
from torch.autograd import gradcheck
from torch.autograd.functional import jacobian

import torchmnorm as tm
from oracles.polytopes import all_pairs, log_polygon, ordered_table
from tests.helpers import INF, NAN, close, covariance, leaves, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::torchmnorm.AccuracyWarning")
Truncated = tm.TruncatedMultivariateNormal
EYE = torch.eye(4, dtype=torch.float64)
STEPS, PAIRS = EYE.diff(dim=0), all_pairs(4)


def order_statistics(m):
    """Their means and variances."""

    def moment(k, power):
        def integrand(x):
            return x**power * stats.beta.pdf(stats.norm.cdf(x), k + 1, m - k) * stats.norm.pdf(x)

        return integrate.fixed_quad(integrand, -8, 8, n=200)[0]

    first, second = (tensor([moment(k, power) for k in range(m)]) for power in (1, 2))
    return first, second - first**2


@pytest.mark.kernels
@pytest.mark.parametrize(("linear", "tolerance"), [(STEPS, 1e-6), (PAIRS, 1e-2)])
def test_an_order_holds_the_order_statistics(linear, tolerance):
    d = tm.MultivariateNormalBox(0, EYE).truncate(0, None, linear=linear)
    mean, variance = order_statistics(4)
    close(d.mean, mean, tolerance)
    close(d.variance, variance, tolerance)
    close(d.entropy(), 4 * stats.norm.entropy() - math.log(24), tolerance)
    for draws in (d.sample([8000]), d.rsample([8000]), d.sample_chain([8000])):
        assert (draws.diff() >= 0).all()
        close(draws.mean(0), mean, 0.03)
        close(draws.var(0), variance, 0.03)
    x = tensor([[-1, 0, 0, 2], [0, -1, 0, 2]])
    close(d.log_prob(x), [stats.norm.logpdf(x[0]).sum() + math.log(24), -INF], tolerance / 10)
    assert d.support.check(x).tolist() == [True, False]
    close(d.cdf([INF, INF, INF, 1]), stats.norm.cdf(1) ** 4, 3e-3)
    close(d.box_prob(None, 2, linear=[[-1, 0, 0, 1]]), stats.studentized_range.cdf(2, 4, INF), 3e-3)
    close(pickle.loads(pickle.dumps(d)).log_prob(x), d.log_prob(x))


def test_draws_agree_with_plain_rejection():
    loc, sigma, linear = randn(5) / 3, covariance(5), randn(9, 3) @ randn(3, 5)
    d = Truncated(loc, sigma, -3, 2, linear=linear)
    free = tm.rmnorm(400_000, loc, sigma)
    kept = free[d.support.check(free)]
    for draws in (d.sample([8000]), d.sample_chain([8000])):
        close(draws.mean(0), kept.mean(0), 0.05)
        close(draws.T.cov(), kept.T.cov(), 0.07)
    close(d.covariance_matrix, kept.T.cov(), 0.04)


def test_sharp_cones():
    linear = ordered_table(4, 4)[0]
    d = Truncated(0, torch.eye(16).double(), 0, linear=linear)
    # Sorting the table gives the order statistics.
    for draws in (d.sample([1000]), d.sample_chain([1000])):
        assert d.support.check(draws).all()
        close(draws.sort().values.mean(0), order_statistics(16)[0], 0.05)
    large = Truncated(0, torch.eye(100).double(), 0, linear=ordered_table(10, 10)[0])
    with pytest.raises(RuntimeError, match="sample_chain"):
        large.sample()
    close(large.sample_chain([200]).sort().values.mean(0), order_statistics(100)[0], 0.1)


@pytest.mark.parametrize("linear", [STEPS, PAIRS])
def test_rounding_puts_no_draw_outside(linear):
    linear = (1.1 * linear).float()
    d = Truncated(tensor([1000.0, 990, 980, 970]).float(), torch.eye(4), 1e-3, linear=linear)
    for draws in (d.sample([2000]), d.rsample([2000]), d.sample_chain([2000])):
        assert draws.dtype == torch.float32
        assert (draws @ linear.T >= 1e-3).all()
        assert d.log_prob(draws).isfinite().all()


def test_gradients_with_independent_rows():
    def truncated(loc, root, lower, linear):
        return Truncated(loc, root @ root.T + EYE[:3, :3], lower, linear=linear)

    def members(*inputs):
        d = truncated(*inputs)
        return d.mean, d.covariance_matrix, d.entropy(), d.mode

    inputs = leaves(randn(3), randn(3, 3) / 2, randn(2), randn(2, 3))
    assert gradcheck(members, inputs, fast_mode=True, atol=1e-4)
    d, weights = truncated(*inputs), randn(3)
    drawn = torch.autograd.grad(d.rsample([20_000]).mean(0) @ weights, inputs)
    for found, exact in zip(
        drawn, torch.autograd.grad(truncated(*inputs).mean @ weights, inputs), strict=True
    ):
        close(found, exact, 0.04)


def test_gradients_of_moments_with_dependent_rows():
    def moments(linear):
        def of(loc, sd):
            d = Truncated(loc, tm.Diagonal(sd**2), 0, linear=linear)
            return torch.cat([d.mean, d.variance])

        return jacobian(of, (tensor([0.2, 0, 0.5, 0.1]), tensor([1, 0.8, 1.2, 1])))

    for found, exact in zip(moments(PAIRS), moments(STEPS), strict=True):
        close(found, exact, 0.03)


@pytest.mark.kernels
def test_gradients_of_draws_from_a_polygon():
    angles = tensor([0.1, 1.0, 2.2, 3.0, 4.1, 5.2])
    linear = torch.stack([angles.cos(), angles.sin()], 1)
    inputs = upper, loc, root = leaves(
        1 + angles / 10, tensor([0.3, -0.2]), tensor([[1, 0], [0.4, 0.8]])
    )
    sigma = root @ root.T
    # E exp(t X) = exp(t loc + t sigma t / 2) P(loc + sigma t) / P(loc)
    t = tensor([0.3, -0.4])
    ratio = log_polygon(upper, loc + sigma @ t, sigma, linear) - log_polygon(
        upper, loc, sigma, linear
    )
    exact = torch.autograd.grad((t @ loc + t @ sigma @ t / 2 + ratio).exp(), inputs)
    draws = Truncated(loc, root @ root.T, None, upper, linear=linear).rsample([30_000])
    for pair in zip(torch.autograd.grad((draws @ t).exp().mean(), inputs), exact, strict=True):
        close(*pair, 5e-3)


def test_gradients_of_draws_from_an_order():
    inputs, weights = leaves(randn(2, 4) / 2, covariance(4)), randn(4)
    draws = Truncated(*inputs, 0, linear=PAIRS).rsample([10_000])
    found = torch.autograd.grad((draws @ weights).square().mean(), inputs, create_graph=True)
    d = Truncated(*inputs, 0, linear=STEPS)
    exact = (weights @ d.covariance_matrix @ weights + (d.mean @ weights) ** 2).mean()
    for pair in zip(found, torch.autograd.grad(exact, inputs), strict=True):
        close(*pair, 0.04)
    with pytest.raises(NotImplementedError, match="first derivatives"):
        found[0].sum().backward()


def test_batches_and_bad_rows():
    linear = torch.stack([PAIRS, -PAIRS, NAN * PAIRS])
    d = Truncated(randn(2, 1, 4), EYE, 0, linear=linear, validate_args=False)
    assert (d.batch_shape, d.event_shape) == ((2, 3), (4,))
    for result in (d.sample(), d.sample_chain(), d.mean, d.log_prob(randn(4))[..., None]):
        assert result.isnan().any(-1).tolist() == [[False, False, True]] * 2
    box = Truncated(0, EYE, 0)
    close(box.box_prob(0, None, linear=STEPS), 1 / 24, 1e-4)


def test_the_operators():
    lower, upper, shift, spread = leaves(
        0 * randn(2, 6), 9 + randn(2, 6), randn(2, 4), randn(2, 4, 4)
    )
    rest = torch.zeros(1, 6).double(), PAIRS[None], None, 0, True, "a b c"
    boxes, seeds, operators = (
        (lower.detach(), upper.detach(), *rest),
        torch.arange(2),
        torch.ops.torchmnorm,
    )
    draws = operators.polytope_draws(*boxes, seeds, None, 3, 0, 0)[0]
    for operator, arguments in (
        (operators.polytope_draws, (*boxes, seeds, None, 3, 2, 1)),
        (operators.polytope_moments, (*boxes, 64, 2)),
        (operators.polytope_reparameterize, (lower, upper, *rest, seeds, draws, shift, spread)),
    ):
        assert set(torch.library.opcheck(operator.default, arguments).values()) == {"SUCCESS"}


def test_what_is_refused():
    cycle = EYE - EYE.roll(1, 0)
    for lower in (0, 1):
        with pytest.raises(ValueError, match=r"polytope .* is empty"):
            Truncated(0, EYE, lower, linear=cycle)
    with pytest.raises(ValueError, match="linear has a NaN"):
        Truncated(0, EYE, 0, linear=NAN * cycle)
    with pytest.raises(ValueError, match="each row of linear"):
        Truncated(0, EYE, torch.zeros(4), linear=PAIRS)
    d = Truncated(0, EYE, 0, linear=leaves(PAIRS)[0])
    calls = (
        d.rsample,
        lambda: d.mode,
        lambda: d.box_prob(0, 1, complement=True),
        lambda: torch.distributions.kl_divergence(d, d),
    )
    for call in calls:
        with pytest.raises(NotImplementedError, match="linear"):
            call()
