"""A chain given some of its entries: densities, one-step-ahead terms, predictions, truncation."""

import math

import pytest
import torch
from scipy import stats

import torchmnorm as tm
from oracles.markov import log_totals, series
from tests.helpers import INF, NAN, close, leaves, mixed_box, randn, tensor

pytestmark = pytest.mark.filterwarnings("error::torchmnorm.AccuracyWarning")
LONG = 5000  # more than a matrix that is written out may have


def forms(m):
    """Each kind of sum, and a chain that needs its interpolants."""
    chain = tm.Markov(torch.linspace(0.9, -0.7, m - 1).double(), 0.3 + torch.rand(m).double())
    times = torch.tensor([0.0, 1, 1, 1 + 1e-7, 2, 3])[:m].double()
    return {
        "hard": chain,
        "noisy": chain + tm.Diagonal(torch.arange(m).double() % 2 * 0.4),
        "factor": chain + tm.LowRank(0.5 + randn(m, 1).abs(), 0.0),
        "ties": tm.Markov.exponential(times, 2.0) + tm.Diagonal(tensor([0, 0, 0.3, 0.1, 0, 1])[:m]),
    }


FORMS = pytest.mark.parametrize("form", ["hard", "noisy", "factor", "ties"])


def normals(sigma):
    return [tm.MultivariateNormalBox(0.2, each) for each in (sigma, sigma.dense())]


@pytest.mark.kernels
def test_derivatives_of_the_recurrences_to_the_third_order():
    def slopes(*inputs):
        x, a, q, factor, noise = inputs
        d = tm.MultivariateNormalBox(0.0, tm.Markov(a, q) + tm.LowRank(factor, noise))
        value = d.log_prob(x) + d.condition([1], x[:1]).log_prob(x[1:])
        return torch.autograd.grad(value, inputs, create_graph=True)

    inputs = leaves(randn(3), randn(2), 1 + randn(3).abs(), randn(3, 1), 1 + randn(3).abs())
    assert torch.autograd.gradgradcheck(slopes, inputs, fast_mode=True)


@pytest.mark.parametrize(
    "sigma",
    [
        tm.Markov.brownian([0, 1, 2.5, 3]) + tm.LowRank([[1.0], [2], [0], [1]], 0.0),
        tm.Markov([1.0, 1, 0], [1.0, 0, 0, 2]) + tm.Diagonal([0.5, 0, 0.1, 0]),
    ],
)
def test_a_regular_sum_with_steps_that_have_no_variance_of_their_own(sigma):
    x, (ours, dense) = randn(8, 4), normals(sigma)
    close(ours.log_prob(x), dense.log_prob(x), 1e-9)
    upper = torch.where(randn(8, 4) > 0, x, INF)
    close(ours.censored_log_prob(x, upper), dense.censored_log_prob(x, upper), 1e-7)


def test_a_repeated_component_is_singular_with_a_factor_too():
    sigma = tm.Markov.brownian([1, 1, 2]) + tm.LowRank([[1.0]] * 3, 0.0)
    with pytest.raises(ValueError, match="singular"):
        tm.dmnorm([0, 0, 0], None, sigma)


def test_an_explosive_chain_whose_variances_overflow():
    x, sigma = randn(LONG), tm.Markov(1.5, torch.ones(LONG).double())
    errors = x - 1.5 * torch.nn.functional.pad(x[:-1], (1, 0))
    expected = stats.norm.logpdf(errors).sum()
    close(tm.dmnorm(x, None, sigma, log=True), expected)
    found = tm.pmnorm(x - 2**-21, x + 2**-21, None, sigma, log=True)
    close(found + LONG * 20 * math.log(2), expected, 1e-9)
    terms = tm.MultivariateNormalBox(0.0, sigma).sequential_log_prob(x, x)
    close(terms, stats.norm.logpdf(errors), 1e-10)


def test_nothing_writes_a_long_chain_out():
    sigma = tm.Markov.ar1(LONG, 0.6) + tm.Diagonal(0.5)
    d, loss = tm.MultivariateNormalBox(0.0, sigma), tm.nn.MultivariateProbitLoss()
    x = d.sample()
    assert abs(torch.corrcoef(torch.stack([x[1:], x[:-1]]))[0, 1] - 0.4) < 0.05
    lower, upper = torch.where(x < 0, -INF, x), x.clamp(min=0)
    close(d.sequential_log_prob(lower, upper).sum(), d.censored_log_prob(lower, upper), 1e-8)
    close(d.sequential_log_prob(x, x).sum(), d.log_prob(x), 1e-8)
    rest = range(1, LONG)
    close(
        d.marginalize([0]).log_prob(x[:1]) + d.condition([0], x[:1]).log_prob(x[1:]), d.log_prob(x)
    )
    close(d.marginalize(rest).variance, 1.5)
    labels = (x > 0).double()
    p = loss.predict_proba(0 * x, sigma, labels, causal=True)
    close(torch.where(x > 0, p, 1 - p).log().sum(), -loss(0 * x, sigma, labels), 1e-8)
    truncated = d.truncate(0.0, None)
    draw = truncated.rsample()
    assert abs(draw.mean() - truncated.mean.mean()) < 0.06
    assert abs(draw.var() - truncated.variance.mean()) < 0.06


@pytest.mark.kernels
@pytest.mark.parametrize("noise", [0, 0.3])
def test_sequential_terms_are_the_filters(noise):
    case = series(3, 20, 0.9, noise, levels=4)
    case["lower"][12], case["upper"][12] = 9, INF
    sigma = tm.Markov(case["transition"], case["innovation"]) + tm.Diagonal(noise)
    found = tm.MultivariateNormalBox(0.0, sigma).sequential_log_prob(case["lower"], case["upper"])
    close(found.cumsum(0), log_totals(**case, reach=12, fineness=2), 1e-8)


@pytest.mark.kernels
@FORMS
def test_sequential_terms_of_observed_censored_and_missing_entries(form):
    sigma, (lower, upper) = forms(5)[form], mixed_box(6, 5)
    x, kind = 0.5 * randn(6, 5), torch.randint(4, (6, 5))
    limits = [torch.where(kind == 0, x, torch.where(kind == 1, NAN, v)) for v in (lower, upper)]
    limits, weight = leaves(*limits), randn(6, 5)
    values = [d.sequential_log_prob(*limits) for d in normals(sigma)]
    close(*values, 1e-7)
    assert not values[0][kind == 1].any() and not values[1][kind == 1].any()
    close(*(torch.cat(torch.autograd.grad((v * weight).sum(), limits)) for v in values), 1e-6)


def test_sequential_terms_of_students_t_and_of_other_margins():
    sigma, x = forms(3)["noisy"], randn(3)
    for d in (
        tm.MultivariateStudentTBox(4.0, 0.1, sigma),
        tm.MultivariateNormalBox(0.1, sigma, marginal=[tm.marginals.Logistic(), None, None]),
    ):
        totals = [d.marginalize(range(k)).log_prob(x[:k]) for k in (1, 2, 3)]
        close(d.sequential_log_prob(x, x).cumsum(0), torch.stack(totals), 1e-8)


def test_nothing_follows_an_impossible_entry():
    for d in normals(tm.Markov.brownian([1, 2, 3])):
        terms = d.sequential_log_prob([0.2, INF, 0], INF)
        assert terms[0].exp() == pytest.approx(0.5) and terms[1] == -INF and terms[2].isnan()


@pytest.mark.kernels
@FORMS
@pytest.mark.parametrize("causal", [False, True])
def test_predictions(form, causal):
    """Against ratios of boxes under the matrix written out."""
    sigma, mean = forms(5)[form], 0.4 * randn(5)
    labels = tensor([[1, NAN, 0, NAN, 1], [NAN, 1, NAN, NAN, 0], [NAN] * 5, [0, 0, 0, 1, NAN]])
    loss = tm.nn.MultivariateProbitLoss("none")
    found = loss.predict_proba(mean, sigma, labels, causal=causal)
    for t in range(5):
        known = labels.clone()
        known[:, t : 5 if causal else t + 1] = NAN
        with_one = known.index_fill(1, torch.tensor(t), 1)
        expected = (loss(mean, sigma.dense(), known) - loss(mean, sigma.dense(), with_one)).exp()
        close(found[:, t], torch.where(labels[:, t].isnan() | causal, expected, labels[:, t]), 1e-7)
    if causal:
        close(loss.predict_proba(mean, sigma.dense(), labels, causal=True), found, 1e-7)


def test_a_prediction_before_labels_that_pull_far_apart():
    sigma, loss = (
        tm.Markov.ar1(5, 1 - 1e-6) + tm.Diagonal(1e-6),
        tm.nn.MultivariateProbitLoss("none"),
    )
    mean, labels = tensor([0, 0, 0, -0.4, 0]), tensor([[NAN, 0, 0, 1, 0], [1, 0, 0, 1, 0]])
    truncated = tm.MultivariateNormalBox(mean, sigma).truncate(
        [-INF] * 3 + [0, -INF], [INF, 0, 0, INF, 0]
    )
    mean[0] -= truncated.mean[0]
    expected = (-loss(mean, sigma, labels).diff()).exp()[0]
    assert 0.4 < expected < 0.6
    close(loss.predict_proba(mean, sigma, labels[0])[0], expected, 1e-7)


def test_no_prediction_follows_an_impossible_label():
    loss, twins = tm.nn.MultivariateProbitLoss(), tm.Markov([1.0, 0.5], [1.0, 0, 1])
    with pytest.raises(ValueError, match="probability 0 in row 1"):
        loss.predict_proba([0, 0, 0], twins, [[1, 1, 0], [1, 0, 0]], causal=True)


def test_causal_levels_multiply_to_the_likelihood():
    loss, levels = tm.nn.OrdinalProbitLoss([3, 2, 4, 3], "none").double(), torch.randint(2, (5, 4))
    sigma, mean = tm.Markov.ar1(4, 0.8), randn(5, 4)
    p = loss.predict_proba(mean, sigma, levels, causal=True)
    close(p.gather(-1, levels[..., None]).log().sum((1, 2)), -loss(mean, sigma, levels), 1e-8)
    assert not p[:, 1, 2:].any()


@pytest.mark.kernels
@FORMS
def test_truncated_moments_and_their_gradients(form):
    lower, upper = mixed_box(3, 4)
    lower[0, 1], upper[0, 1] = -INF, INF
    sigma, limits, weight = forms(4)[form], leaves(lower, upper), randn(3, 8)
    values = [
        torch.cat([d.mean, d.variance], -1) for d in (n.truncate(*limits) for n in normals(sigma))
    ]
    close(*values, 1e-7)
    close(*(torch.cat(torch.autograd.grad((v * weight).sum(), limits)) for v in values), 1e-5)


def test_the_gradient_of_truncated_variances_in_the_covariance():
    lower, upper = mixed_box(6)

    def variance(a, q, factor, noise):
        sigma = tm.Markov(a, q) + tm.LowRank(factor, noise)
        return tm.TruncatedMultivariateNormal(0.1, sigma, lower, upper).variance

    inputs = leaves(0.7 * randn(5), 0.5 + randn(6).abs(), 0.5 * randn(6, 1), 0.3 + randn(6).abs())
    assert torch.autograd.gradcheck(variance, inputs, eps=1e-4, atol=1e-5, fast_mode=True)


def test_moments_far_out_and_in_a_narrow_interval():
    d = tm.TruncatedMultivariateNormal(0.0, tm.Markov.ar1(3, 0.6), [-INF, 40, -INF], None)
    mean, variance = stats.truncnorm.stats(40, INF)
    close(d.mean, [0.6 * mean, mean, 0.6 * mean], 1e-10)
    close(d.variance, [0.64 + 0.36 * variance, variance, 0.64 + 0.36 * variance], 1e-9)
    d = tm.TruncatedMultivariateNormal(0.0, tm.Markov.ar1(2, 0.6), [1, 0], [1 + 2**-20, INF])
    close(d.variance[0] * 2**40, 1 / 12, 1e-8)


@pytest.mark.kernels
@FORMS
def test_truncated_draws(form):
    """Each margin's distribution function at its draws is uniform, and so is one of a pair."""
    lower, upper = tensor([0, -INF, -0.5, 1.5]), tensor([INF, INF, 0.5, INF])
    ours, dense = (d.truncate(lower, upper) for d in normals(forms(4)[form]))
    n = 6000
    draws = ours.sample([n])
    assert ((draws >= lower) & (draws <= upper)).all() and len(draws[:, 0].unique()) == n
    cuts = draws.quantile(tensor([0.02, 0.3, 0.7, 0.98]), 0)
    alone = torch.where(torch.eye(4, dtype=torch.bool)[:, None], cuts, INF).flatten(0, 1)
    points = torch.cat([alone, cuts])
    p, seen = dense.cdf(points), (draws[:, None] <= points).all(-1).double().mean(0)
    assert ((seen - p).abs() <= 4 * (p * (1 - p) / n).sqrt() + 1 / n).all()


def test_rsample_has_the_gradient_of_the_mean():
    (rho,) = leaves(tensor(0.6))
    d = tm.TruncatedMultivariateNormal(0.0, tm.Markov.ar1(4, rho), 0.5, None)
    pair = d.rsample([4000]).mean(), d.mean.mean()
    close(*(torch.autograd.grad(x, rho, retain_graph=True)[0] for x in pair), 0.03)
