"""Posteriors against regression, integrals over one factor, and plain rejection."""

import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, equicorrelated, leaves, randn, tensor

LOWER, UPPER = tensor([0.4, 0, NAN, -1, -INF]), tensor([0.4, INF, NAN, 0.5, 0.3])


def one_factor(lower, upper, loadings, sd, df=None):
    """The means and variances of X, then of the factor, by sums over it and over t's scale."""
    z, s, log_w = np.linspace(-9, 9, 721)[:, None, None], np.ones((1, 1, 1)), 0
    if df is not None:
        s = np.exp(np.linspace(-9, 2, 111))[None, :, None]
        log_w = (df * np.log(s) - df * s**2 / 2)[..., 0]
    lower, upper = lower.nan_to_num(-INF, INF, -INF).numpy(), upper.nan_to_num(INF, INF).numpy()
    centre, sd, seen = z * loadings.numpy().T / s, sd / s, lower == upper
    a, b = (lower - centre) / sd, (upper - centre) / sd
    p = np.where(a > 0, stats.norm.sf(a) - stats.norm.sf(b), stats.norm.cdf(b) - stats.norm.cdf(a))
    p, fa, fb = p + 1e-300, stats.norm.pdf(a), stats.norm.pdf(b)
    first = (fa - fb) / p
    second = 1 + (np.where(fa > 0, a, 0) * fa - np.where(fb > 0, b, 0) * fb) / p
    log_w = log_w - z[..., 0] ** 2 / 2 + np.log(np.where(seen, fa / sd + 1e-300, p)).sum(-1)
    w = np.exp(log_w - log_w.max())[..., None]
    w, x = w / w.sum(), np.where(seen, lower, centre + sd * first)
    mean, factor = (w * x).sum((0, 1)), (w * z / s).sum((0, 1))
    variance = (w * ((x - mean) ** 2 + ~seen * sd**2 * (second - first**2))).sum((0, 1))
    return mean, variance, factor, (w * (z / s - factor) ** 2).sum((0, 1))


def agree(mean, variance, true_mean, true_variance, errors=(0.02, 0.05)):
    used = torch.as_tensor(true_variance) > 1e-20
    sd = torch.as_tensor(true_variance).sqrt()
    assert ((mean - torch.as_tensor(true_mean)) / sd)[used].abs().max() < errors[0]
    assert (variance / sd**2 - 1)[used].abs().max() < errors[1]


@pytest.mark.parametrize("df", [None, 3.5])
@pytest.mark.parametrize("repeats", [1, 8])
def test_one_factor_is_exact(df, repeats):
    lower, upper, loadings = LOWER.repeat(repeats), UPPER.repeat(repeats), randn(5 * repeats, 1)
    term, noise = tm.LowRank(loadings, 0.5), tm.Diagonal(0.5)
    expected = one_factor(lower, upper, loadings, 1.0, df)
    for sigma in [term + noise, (term + noise).dense()][: 2 if repeats == 1 else 1][::-1]:
        d = tm.MultivariateStudentTBox(df, 0, sigma) if df else tm.MultivariateNormalBox(0, sigma)
        post = d.posterior(lower, upper)
        close(post.mean, expected[0], 1e-6)
        close(post.variance, expected[1], 1e-6)
    close(torch.cat(post.effects(term)), np.concatenate(expected[2:]), 1e-6)
    draws = post.sample([3000 if df else 10000])
    assert (draws[:, 0] == 0.4).all() and not ((draws < lower) | (draws > upper)).any()
    agree(draws.mean(0), draws.var(0), *expected[:2], (0.07, 0.3 if df else 0.08))


def test_strong_correlations_with_many_labels():
    """The default method simulates these rows."""
    lower, upper = torch.zeros(3, 25).double(), torch.full((3, 25), INF).double()
    lower[1, :4], upper[1, :4], lower[2, 3:] = -INF, 0, -INF
    post = tm.MultivariateNormalBox(0, equicorrelated(25, 0.9)).posterior(lower, upper)
    for row, found in enumerate(zip(post.mean, post.variance, strict=True)):
        loadings = torch.full((25, 1), 0.9**0.5).double()
        agree(*found, *one_factor(lower[row], upper[row], loadings, 0.1**0.5)[:2])


def terms(m):
    chain = tm.Markov(0.4 + 0.5 * torch.rand(m - 1).double(), 0.5 + torch.rand(m).double())
    return chain, tm.LowRank(randn(m, 1), 0.2), tm.Diagonal(0.3 + torch.rand(m).double())


def joint(term):
    """The covariance of a term's own variables, and their covariance with X."""
    if isinstance(term, tm.LowRank):
        return torch.eye(term.cov_factor.shape[1]).double(), term.cov_factor.T
    return term.dense(), term.dense()


@pytest.mark.parametrize("rank", [1, 2])
def test_observed_and_missing_entries_are_a_regression(rank):
    chain, _, noise = terms(9)
    parts = chain, tm.LowRank(randn(9, rank), 0.2), noise
    x, loc = randn(4, 9).where(torch.rand(4, 9) < 0.6, NAN), randn(9)
    sigma = parts[0] + parts[1] + parts[2]
    post, dense = tm.MultivariateNormalBox(loc, sigma).posterior(x, x), sigma.dense()
    pairs = [((post.mean - loc, post.variance), (dense, dense))]
    for found, (own, cross) in pairs + [(post.effects(term), joint(term)) for term in parts]:
        for row, seen in enumerate(~x.isnan()):
            slopes = cross[:, seen] @ dense[seen][:, seen].inverse()
            close(found[0][row], slopes @ (x[row] - loc)[seen], 1e-9)
            close(found[1][row], (own - slopes @ cross[:, seen].T).diagonal(), 1e-9)
    draws = post.sample([8000])
    agree(draws.mean(0), draws.var(0), post.mean, post.variance, (0.05, 0.07))


@pytest.mark.parametrize("kinds", ["c", "cn", "cfn", "cffn", "ff"])
def test_every_term_against_rejection(kinds):
    chain, _, noise = terms(7)
    parts = [{"c": chain, "n": noise}.get(k) or tm.LowRank(randn(7, 1), 0.2) for k in kinds]
    owns, x = [], 0
    for term in parts:
        owns.append(tm.rmnorm(400_000, None, joint(term)[0]))
        is_factor = isinstance(term, tm.LowRank)
        x = x + (
            owns[-1] @ joint(term)[1] + 0.2**0.5 * randn(400_000, 7) if is_factor else owns[-1]
        )
    lower, upper = tensor([-1, -2, -INF, -1, -3, -INF, -2]), tensor([INF, 3, INF, INF, 2, 2, INF])
    kept = ((x > lower) & (x < upper)).all(1)
    post = tm.MultivariateNormalBox(0, sum(parts[1:], parts[0])).posterior(lower, upper)
    agree(post.mean, post.variance, x[kept].mean(0), x[kept].var(0))
    for place, own in enumerate(owns):
        agree(*post.effects(place), own[kept].mean(0), own[kept].var(0))
    close(post.sample([5000]).T.corrcoef(), x[kept].T.corrcoef(), 0.06)


def test_far_tails_and_narrow_intervals():
    d = tm.MultivariateNormalBox(0, equicorrelated(5, 0.5))
    # Far out, each entry is exponential, at the rate of the density's slope.
    close(d.posterior(3000, None).variance * 1000**2, 1, 1e-3)
    close((d.posterior(3000, None).mean - 3000) * 1000, 1, 1e-3)
    for width in (1e-2, 2e-3, 1e-9):
        close(d.posterior(1, 1 + width).variance * 12 / width**2, 1, 1e-3)
    with pytest.warns(tm.AccuracyWarning, match="lose their digits"):
        _ = tm.MultivariateNormalBox(0, tm.Diagonal(torch.ones(9))).posterior(1e4, None).variance


def test_more_components_than_a_dense_matrix_holds():
    loadings, labels = 0.05 * randn(5000, 1), randn(5000) > 0
    lower, upper = torch.where(labels, 0, -INF).double(), torch.where(labels, INF, 0).double()
    post = tm.MultivariateNormalBox(0, tm.LowRank(loadings, 1.0)).posterior(lower, upper)
    expected = one_factor(lower, upper, loadings, 1.0)
    close(post.variance, expected[1], 1e-6)
    close(torch.cat(post.effects(0)), np.concatenate(expected[2:]), 1e-6)
    draws = post.sample([30])
    agree(draws.mean(0), draws.var(0), *expected[:2], (0.9, 2.5))


def test_the_chain_of_several_factors_against_exact_draws():
    sigma = tm.LowRank(randn(36, 4), 0.3)
    x = tm.rmnorm(1, None, sigma)[0]
    limits = torch.where(x > 0, 0, -INF), torch.where(x > 0, INF, 0)
    found, exact = (
        tm.MultivariateNormalBox(0, s).posterior(*limits).sample([6000])
        for s in (sigma, sigma.dense())
    )
    agree(found.mean(0), found.var(0), exact.mean(0), exact.var(0), (0.07, 0.15))
    close(found.T.corrcoef(), exact.T.corrcoef(), 0.08)


def test_a_chain_takes_over_where_rejection_gives_up(monkeypatch):
    def give_up(*arguments):
        raise RuntimeError

    monkeypatch.setattr("torchmnorm._models.truncated.draws.sample", give_up)
    loadings = randn(5, 1)
    d = tm.MultivariateNormalBox(0, tm.LowRank(loadings, 1.0).dense())
    draws = d.posterior(LOWER, UPPER).sample([4000])
    agree(draws.mean(0), draws.var(0), *one_factor(LOWER, UPPER, loadings, 1.0)[:2], (0.07, 0.12))


def test_many_rows_go_by_pieces():
    x = randn(1500, 30).where(torch.rand(1500, 30) < 0.7, NAN)
    d = tm.MultivariateNormalBox(0, covariance(30))
    close(d.posterior(x, x).variance[-3:], d.posterior(x[-3:], x[-3:]).variance)
    assert (d.posterior(x, x).sample([2]) == x).sum() == 2 * (~x.isnan()).sum()


def test_derived_distributions_arrays_and_pickles():
    term = tm.LowRank(np.linspace(0.5, 1, 5)[:, None], [1.0] * 5)
    d = tm.MultivariateNormalBox(0, term + tm.Diagonal(0.1))
    whole, keep = d.posterior(LOWER, UPPER), [4, 1, 3]
    part = d.condition([0], [0.4]).marginalize([3, 0, 2]).posterior(LOWER[keep], UPPER[keep])
    stored = pickle.dumps(part)
    assert b"torchmnorm._" not in stored
    close(part.mean, whole.mean[keep], 1e-9)
    close(torch.cat(pickle.loads(stored).effects(term)), torch.cat(whole.effects(0)), 1e-9)
    labels = tm.MultivariateProbit(0, term).posterior([1, 0, NAN, 1, 1])
    limits = tensor([0, -INF, NAN, 0, 0]), tensor([INF, 0, NAN, INF, INF])
    close(labels.effects(term).mean, one_factor(*limits, tensor(term.cov_factor), 1.0)[2], 1e-7)


def test_other_marginals_give_draws():
    marginal = [tm.marginals.StudentT(5.0), tm.marginals.Logistic()]
    d = tm.MultivariateNormalBox(tensor([1, -1]), 2 * equicorrelated(2, 0.7), marginal=marginal)
    x, post = d.sample([40000]), d.posterior([2, NAN], [INF, NAN])
    close(post.sample([8000]).mean(0), x[x[:, 0] > 2].mean(0), 0.04)
    with pytest.raises(NotImplementedError, match="sample"):
        _ = post.mean


@pytest.mark.parametrize("df", [None, 6.0])
def test_gradients_and_compiling(df):
    lower, upper = LOWER[:3], UPPER[:3]

    def members(loc, loadings):
        sigma = tm.LowRank(loadings, 1.0)
        d = (
            tm.MultivariateStudentTBox(df, loc, sigma)
            if df
            else tm.MultivariateNormalBox(loc, sigma)
        )
        post = d.posterior(lower, upper)
        return torch.cat([post.mean, post.variance, *post.effects(0)])

    inputs = leaves(randn(3), randn(3, 1))
    assert torch.autograd.gradcheck(members, inputs, fast_mode=True)
    with torch.inference_mode():
        expected = members(*inputs)
    if df is None:
        post = tm.MultivariateNormalBox(inputs[0], tm.LowRank(inputs[1], 1.0)).posterior(
            lower, upper
        )
        close(
            torch.compile(lambda: post.mean, backend="eager", fullgraph=True)(), expected[:3], 1e-9
        )


def test_moments_that_t_lacks():
    post = tm.MultivariateStudentTBox(1.0, 0, torch.eye(2)).posterior([0, -INF], [1, INF])
    assert post.mean.isfinite().all() and post.variance.isnan().tolist() == [False, True]


@pytest.mark.parametrize("student", [False, True])
def test_rows_that_cannot_occur(student):
    def make(variance, **options):
        sigma = tm.Diagonal(variance)
        if student:
            return tm.MultivariateStudentTBox(5, 0, sigma, **options)
        return tm.MultivariateNormalBox(0, sigma, **options)

    cases = [
        ([1, 1], [[0, 0], [0, INF]], None, "row 1 cannot occur: column 1"),
        ([1, 1], [[0, 0], [NAN, 0]], None, "row 1 cannot occur: column 0"),
        ([1, 1], [[0, 0], [0, 2]], 1, "row 1"),
        ([[1, 1], [1, 0]], [0, 1], None, "row 1 cannot occur"),
    ]
    for variance, lower, upper, message in cases:
        for member in (
            lambda p: p.mean,
            lambda p: p.variance,
            lambda p: p.effects(0).mean,
            lambda p: p.sample(),
        ):
            with pytest.raises(ValueError, match=message):
                member(make(variance, validate_args=True).posterior(lower, upper))
            found = member(make(variance, validate_args=False).posterior(lower, upper))
            assert found[0].isfinite().all() and found[1].isnan().all()


def test_a_term_that_is_not_there():
    post = tm.MultivariateNormalBox(0, tm.Diagonal([1, 1])).posterior(0, 1)
    for term in (tm.Diagonal([1, 2]), 1):
        with pytest.raises(ValueError, match="term"):
            post.effects(term)
    with pytest.raises(TypeError, match="no terms"):
        tm.MultivariateNormalBox(0, torch.eye(2)).posterior(0, 1).effects(0)
