"""Copulas on tables and series: Student's t, censoring, imputation and margins with atoms."""

import math
import pickle

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, special, stats
from torch import distributions as D

import torchmnorm as tm
from tests.helpers import INF, NAN, close, equicorrelated, leaves, randn, tensor

RHO = 0.6
PAIR, TRIPLE, NORMAL = equicorrelated(2, RHO), equicorrelated(3, RHO), D.Normal(tensor(0), 1)


class Counting(D.Distribution):
    """All that a user need write."""

    support, arg_constraints = D.constraints.nonnegative_integer, {}

    def __init__(self, log_mass, batch=()):
        self.log_mass = log_mass
        super().__init__(torch.Size(batch))

    def log_prob(self, value):
        return self.log_mass(value)


def copula(df, *arguments, **options):
    if df is None:
        return tm.GaussianCopula(*arguments, **options)
    return tm.StudentCopula(df, *arguments, **options)


def score(below, above):
    sign, tail = (1, below) if below < above else (-1, above)
    return sign * special.ndtri_exp(float(mp.log(tail))) if tail > 0 else -sign * INF


def poisson_tails(k, rate=3):
    """P(X < k) and P(X >= k)."""
    return (
        (mp.gammainc(k, *ends, regularized=True) for ends in ((rate, mp.inf), (0, rate)))
        if k
        else (0, 1)
    )


def inflated(tails, x):
    below, above = tails
    return 0.7 * below + 0.3 * (x > 0), 0.7 * above + 0.3 * (x <= 0)


MASSES = [mp.mpf(p) for p in (1e-200, 0.25, 0, 0.75, 1e-30)]
ATOMS = {
    "levels": (
        D.Categorical(logits=tensor([float(mp.log(p)) for p in MASSES])),
        lambda k: (sum(MASSES[:k]), sum(MASSES[k:])),
        [0, 1, 3, 4],
    ),
    "own count": (Counting(D.Poisson(tensor(3)).log_prob), poisson_tails, [0, 2, 31, 200]),
    "own large count": (
        Counting(D.Poisson(tensor(300)).log_prob),
        lambda k: poisson_tails(k, 300),
        [0, 290, 900],
    ),
    "own heavy tail": (
        Counting(lambda k: -((k + 1) * (k + 2)).log()),
        lambda k: (1 - mp.mpf(1) / (k + 1), mp.mpf(1) / (k + 1)),
        [0, 5, 1500],
    ),
    "inflated": (
        tm.ZeroInflated(D.Poisson(tensor(3)), 0.3),
        lambda k: inflated(poisson_tails(k), k),
        [0, 1, 200],
    ),
    "empirical": (
        tm.Empirical([2, 0, NAN, 2, 1, 2]),
        lambda k: ([0, 0.2, 0.4, 1][k], [1, 0.8, 0.6, 0][k]),
        [0, 1, 2],
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ATOMS)
def test_both_tails_beside_a_normal(name):
    margin, tails, counts = ATOMS[name]
    d = tm.GaussianCopula(PAIR, [margin, NORMAL])
    for k, found in zip(counts, d.log_prob([[k, 0.5] for k in counts]), strict=True):
        low, high = ((score(*tails(j)) - RHO * 0.5) / 0.8 for j in (k, k + 1))
        low, high = (-high, -low) if low > 0 else (low, high)
        close(found, float(mp.log(mp.ncdf(high) - mp.ncdf(low))) + stats.norm.logpdf(0.5), 1e-7)
    torch.manual_seed(1)
    x = d.sample([40])[:, 0].long().tolist()
    torch.manual_seed(1)
    for k, z in zip(x, tm.rmnorm(40, None, PAIR)[:, 0], strict=True):
        assert score(*tails(k)) < z <= score(*tails(k + 1))


def test_an_amount_with_zeros():
    margin = tm.ZeroInflated(D.Gamma(tensor(2), 1), 0.3)
    d, given = tm.GaussianCopula(PAIR, [margin, NORMAL]), stats.norm(RHO * 0.5, 0.8)
    expected = [given.logcdf(stats.norm.ppf(0.3))]
    for x in (1.5, 300):
        z = stats.norm.isf(0.7 * stats.gamma.sf(x, 2))
        own = math.log(0.7) + stats.gamma.logpdf(x, 2)
        close(margin.log_prob(tensor(x)), own)
        expected.append(given.logpdf(z) - stats.norm.logpdf(z) + own)
    close(
        d.log_prob([[0, 0.5], [1.5, 0.5], [300, 0.5]]),
        tensor(expected) + stats.norm.logpdf(0.5),
        1e-9,
    )
    for x in (d.sample([20000])[:, 0], margin.expand([2]).sample([10000])):
        close(torch.stack([(x == 0).double().mean(), x.mean(), x.var()]), [0.3, 1.4, 2.24], 0.03)
    close(
        torch.stack([margin.mean, margin.variance, margin.log_prob(tensor(0)).exp()]),
        [1.4, 2.24, 0.3],
    )
    signed = tm.GaussianCopula([[1]], tm.ZeroInflated(NORMAL, 0.3))
    close(signed.cdf([[-1], [0]]), [0.7 * stats.norm.cdf(-1), 0.65])
    close(signed.sample([20000]).sign().mean(), 0, 0.02)


@pytest.mark.parametrize("df", [None, 4.0])
def test_gradients(df):
    def f(p):
        margins = [
            tm.ZeroInflated(D.Gamma(p[0], 1), p[1]),
            D.Categorical(logits=p[:3]),
            tm.ZeroInflated(Counting(D.Poisson(p[0]).log_prob), p[1]),
        ]
        d = copula(df and df * p[2], p[3] + (1 - p[3]) * torch.eye(3).double(), margins)
        return d.censored_log_prob(
            [[0, 0, 0], [1.5, 2, 3], [0, 1, NAN]], [[0, 0, 0], [1.5, 2, INF], [2, 1, NAN]]
        )

    inputs = leaves(tensor([2, 0.3, 1.1, 0.4]))
    assert torch.autograd.gradcheck(f, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(f, inputs, fast_mode=True)


@pytest.mark.parametrize("df", [0.7, 4.5, 300.0])
def test_students_density_and_counts(df):
    t, joint = stats.t(df), stats.multivariate_t(None, PAIR.numpy(), df)
    d = tm.StudentCopula(df, PAIR, [D.Exponential(tensor(2)), NORMAL])
    for x, y in ((0.3, -0.5), (12, 7), (1e-9, 3)):
        latent = [
            t.isf(math.exp(-2 * x)) if x > 0.1 else t.ppf(-math.expm1(-2 * x)),
            t.isf(stats.norm.sf(y)),
        ]
        own = math.log(2) - 2 * x + stats.norm.logpdf(y)
        close(d.log_prob([x, y]), joint.logpdf(latent) - t.logpdf(latent).sum() + own, 1e-7)
    u = t.ppf(stats.norm.cdf(1.2))
    given = stats.t(df + 1, RHO * u, 0.8 * math.sqrt((df + u * u) / (df + 1)))
    d = tm.StudentCopula(df, PAIR, [D.Poisson(tensor(3)), NORMAL])
    mass = np.diff(given.cdf(t.ppf(stats.poisson.cdf([3, 4], 3))))[0]
    close(d.log_prob([4, 1.2]), math.log(mass) + stats.norm.logpdf(1.2), 1e-7)
    draws = d.impute([NAN, 1.2], 3000)
    close((draws[:, 0] == 4).double().mean(), mass, 0.03)
    assert d.impute([NAN, 1.2])[0] == stats.poisson.ppf(t.cdf(RHO * u), 3)
    close((d.sample([5000]) <= tensor([1, -1])).all(1).double().mean(), d.cdf([1, -1]), 0.015)


def test_students_limits():
    x, margin = randn(4, 3), D.Laplace(randn(3), 1)
    close(
        tm.StudentCopula([[INF]], TRIPLE, margin).log_prob(x)[0],
        tm.GaussianCopula(TRIPLE, margin).log_prob(x),
        1e-9,
    )
    with pytest.raises(ValueError, match="row 1, column 0 is so far"):
        tm.StudentCopula(2, PAIR, NORMAL).log_prob([[0, 0], [60, 0]])
    found = tm.StudentCopula([2, 2, -1], PAIR, NORMAL, False).log_prob([[30, 0], [60, 0], [0, 0]])
    assert found.isnan().tolist() == [False, True, True]
    close(tm.StudentCopula(2, PAIR, NORMAL).cdf([60, 0]), 0.5, 1e-9)
    with pytest.raises(ValueError, match="df"):
        tm.StudentCopula(0, PAIR, NORMAL)
    with pytest.raises(ValueError, match="pass n"):
        tm.StudentCopula(1, PAIR, NORMAL).impute([NAN, NAN])


@pytest.mark.parametrize("df", [None, 5.0])
def test_censoring_is_a_sum_and_an_integral(df):
    d = copula(df, PAIR, [D.Poisson(tensor(3)), D.Gamma(tensor(2), 1)])

    def density(y):
        rows = torch.cartesian_prod(tensor([2, 3, 4]), tensor(y))
        return d.log_prob(rows).exp().view(3, -1).sum(0).numpy()

    close(
        d.censored_log_prob([1.5, 1], [4, 2]).exp(),
        integrate.fixed_quad(density, 1, 2, n=12)[0],
        1e-8,
    )
    close(
        d.censored_log_prob([[5, NAN], [1.2, 1]], [[INF, NAN], [1.8, 1]]).exp(),
        [stats.poisson.sf(4, 3), 0],
        1e-9,
    )
    draws, x = d.posterior([5, 0], [INF, 1]).sample([2000]), d.sample([60000])
    close(draws.mean(0), x[(x[:, 0] >= 5) & (x[:, 1] <= 1)].mean(0), 0.04)
    for lower, upper in (([1, 2], [1, 1]), ([1, NAN], [1, 1])):
        with pytest.raises(ValueError, match="row 0"):
            d.censored_log_prob(lower, upper)


SERIES = {
    "count": lambda p: D.NegativeBinomial(3.0, logits=p),
    "amount": lambda p: tm.ZeroInflated(D.Gamma(p.exp() + 1, 1), p.sigmoid()),
    "levels": lambda p: D.Categorical(logits=p[..., None] * torch.arange(3)),
    "own": lambda p: Counting(D.Poisson(p.exp()).log_prob, p.shape),
    "bounded": lambda p: D.Uniform(p, p + 1),
}


@pytest.mark.parametrize("name", SERIES)
def test_one_margin_for_a_series_is_a_list_of_them(name):
    (p,), sigma = leaves(0.5 * randn(2, 4)), tm.Markov.ar1(4, RHO)
    whole = tm.GaussianCopula(sigma, SERIES[name](p))
    apart = tm.GaussianCopula(sigma, [SERIES[name](column) for column in p.T])
    x = apart.sample([3]).where(torch.rand(3, 2, 4) < 0.7, NAN)
    assert whole.batch_shape == (2,) and whole.support.check(whole.sample()).all()
    values = [d.log_prob(x) + d.log_cdf(x) for d in (whole, apart)]
    close(*values, 1e-9)
    close(*(torch.autograd.grad(value.sum(), p)[0] for value in values), 1e-8)
    close(whole.impute(x), apart.impute(x), 1e-8)
    expected = apart.log_prob(x.where(torch.arange(4) % 2 == 1, NAN))
    for d in (whole, apart):
        part = d.marginalize([0, 1, 3]).marginalize([2, 1])
        close(part.log_prob(x[..., [3, 1]]), expected, 1e-7)
        close(part.correlation, equicorrelated(2, RHO**2))
        assert part.support.check(part.sample()).all()


def test_draws_keep_the_joint_distribution():
    d = tm.GaussianCopula(
        TRIPLE, [D.Bernoulli(tensor(0.4)), D.Poisson(tensor(3)), D.Gamma(tensor(2), 1)]
    )
    x = d.sample([12000])
    gaps = x.where(torch.rand(12000, 3) < 0.5, NAN)
    filled = d.impute(gaps, 2)
    assert ((filled == x) | gaps.isnan()).all() and not filled[0].equal(filled[1])
    close(filled[0].T.cov(), x.T.cov(), 0.05)
    close(filled[0].mean(0), [0.4, 3, 2], 0.02)
    z = stats.truncnorm.mean(stats.norm.ppf(0.6), INF) * RHO
    close(
        d.impute([1, NAN, NAN]),
        [1, stats.poisson.ppf(stats.norm.cdf(z), 3), stats.gamma.ppf(stats.norm.cdf(z), 2)],
        1e-8,
    )


def frame():
    grade = pd.Categorical(["low", "high", None, "mid"], ["low", "mid", "high"], ordered=True)
    return pd.DataFrame(
        {
            "size": [0.1, NAN, 1e10 + 0.1, 2.3],
            "grade": grade,
            "n": pd.array([1, 7, 2, None], "Int64"),
            "sex": pd.Categorical(["f", "m", "m", None]),
        }
    )


@pytest.mark.parametrize("df", [None, 5.0])
def test_a_frame_with_gaps(df):
    numbers = tensor([[0.1, 0, 1, 0], [NAN, 2, 7, 1], [1e10 + 0.1, NAN, 2, 1], [2.3, 1, NAN, NAN]])
    d = copula(df, equicorrelated(4, 0.5).float(), tm.Empirical(frame()))
    stored = pickle.dumps(d)
    assert b"torchmnorm._" not in stored
    for filled in (d.impute(frame()), *pickle.loads(stored).impute(frame(), 2)):
        assert ((filled == numbers) | numbers.isnan()).all()
        assert (filled[:, None] == numbers).any(1).all()
    with pytest.raises(ValueError, match=r"\[..., 2\] is outside the support .* row 3"):
        d.impute(frame().fillna({"n": 5}))
    with pytest.raises(TypeError, match=r"columns \['town'\]"):
        tm.Empirical(frame().assign(town=list("abcd")))
    with pytest.raises(ValueError, match="column 'n' of data has no values"):
        tm.Empirical(frame().assign(n=NAN))
    assert tm.GaussianCopula(torch.eye(2), D.Normal(0, 1)).impute([0.1, NAN])[0].item() == 0.1


def test_empirical_members():
    d = tm.Empirical([[3, 1], [1, NAN], [2, 5]])
    close(
        torch.stack([d.mean, d.variance, d.cdf(2), d.icdf(2 / 3)]),
        [[2, 3], [2 / 3, 4], [2 / 3, 0.5], [2, 5]],
    )
    close(d.log_prob(tensor([3, 3])).exp(), [1 / 3, 0])
    close(d.expand([2, 2]).sample([4000]).mean((0, 1)), [2, 3], 0.03)


def test_bad_margins_and_impossible_rows():
    for data in ([], [[1, NAN]], [1, INF]):
        with pytest.raises(ValueError, match="data"):
            tm.Empirical(data)
    with pytest.raises(ValueError, match="gate"):
        tm.GaussianCopula(PAIR, tm.ZeroInflated(NORMAL, 1.5, validate_args=False))
    with pytest.raises(ValueError, match="last batch axis"):
        tm.GaussianCopula(PAIR, D.Poisson(torch.ones(3)))
    with pytest.raises(ValueError, match="margins is invalid in row 1"):
        tm.GaussianCopula(PAIR, D.Poisson(tensor([[1, 1], [1, -1]]), validate_args=False))
    with pytest.raises(ValueError, match="more than 1"):
        tm.GaussianCopula(PAIR, Counting(lambda k: -k)).log_prob([0, 1])
    with pytest.raises(ValueError, match="only below"):
        tm.GaussianCopula(PAIR, ATOMS["own count"][0]).log_prob([0, 1e9])
    rows = [[1, NAN], [NAN, 2]]
    with pytest.raises(ValueError, match="row 1 cannot occur: its column 1"):
        tm.GaussianCopula(PAIR, ATOMS["levels"][0]).impute(rows)
    found = tm.GaussianCopula(PAIR, ATOMS["levels"][0], False).impute(rows)
    assert found.isnan().tolist() == [[False, False], [True, False]]


def test_compiling_and_vmap():
    x, margin = tensor([[0, 2], [1.5, NAN]]), tm.Empirical([1, 2, 2])

    def f(gate):
        margins = [tm.ZeroInflated(D.Exponential(gate, False), gate, False), margin]
        return tm.GaussianCopula(PAIR, margins).log_prob(x)

    gates = tensor([0.2, 0.6])
    close(torch.func.vmap(f)(gates)[1], f(gates[1]))
    close(torch.compile(f, backend="eager", fullgraph=True)(gates[0]), f(gates[0]))


def test_from_data_finds_the_maximum_of_the_likelihood():
    margins = [D.Bernoulli(tensor(0.4)), D.Poisson(tensor(3)), D.LogNormal(tensor(0), 2)]
    x = tm.GaussianCopula(TRIPLE, margins).sample([3000]).where(torch.rand(3000, 3) < 0.7, NAN)
    with torch.inference_mode():
        found = tm.GaussianCopula.from_data(x).correlation
    pairs, empirical = tuple(torch.triu_indices(3, 3, 1)), tm.Empirical(x)

    def rows(rho):
        above = rho.new_zeros(3, 3).index_put(pairs, rho)
        return tm.GaussianCopula(torch.eye(3) + above + above.T, empirical).log_prob(x)

    best = tm.fit(rows, {"rho": [0.5] * 3})
    errors = best.standard_errors()["rho"]
    assert ((found[pairs] - best.estimate["rho"]).abs() < 0.4 * errors).all()
    assert ((found[pairs] - RHO).abs() < 3 * errors).all()


def test_from_data_with_few_rows_and_repeated_or_constant_columns():
    x = randn(4, 3).repeat(1, 3)
    x[:, 1], x[0, 0] = 7, NAN
    assert tm.GaussianCopula.from_data(x).impute(x, 3).isfinite().all()
    with pytest.raises(ValueError, match="shape"):
        tm.GaussianCopula.from_data([1, 2])
