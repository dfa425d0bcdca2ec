"""Both tails of the copula's margins in mpmath. Counts are sums of their masses."""

import mpmath as mp
import torch
from torch import distributions as D

DIGITS = 60


def _both(tail, right):
    return (1 - tail, tail) if right else (tail, 1 - tail)


def normal(x, loc, scale):
    return mp.ncdf((x - loc) / scale), mp.ncdf((loc - x) / scale)


def weibull(x, scale, concentration):
    hazard = (x / scale) ** concentration
    return -mp.expm1(-hazard), mp.exp(-hazard)


def gamma(x, concentration, rate):
    a, x = concentration, x * rate
    if x > 2 * a + 60:
        return _both(mp.gammainc(a, x, regularized=True), right=True)
    first = mp.exp(a * mp.log(x) - x - mp.loggamma(a + 1))
    return _both(first * mp.hyp1f1(1, a + 1, x, maxterms=10**6), right=False)


def student(x, df, loc, scale):
    t = (x - loc) / scale
    return _both(mp.betainc(df / 2, 0.5, 0, df / (df + t * t), regularized=True) / 2, t > 0)


def _from_above(log_above):
    return -mp.expm1(log_above), mp.exp(log_above)


def _by_odds(odds, a, b):
    """A beta variable, given its odds."""
    if odds > a / b:
        return _by_odds(1 / odds, b, a)[::-1]
    x = odds / (1 + odds)
    first = x**a * (1 + odds) ** -b / (a * mp.beta(a, b))
    return _both(first * mp.hyp2f1(a + b, 1, a + 1, x, maxterms=10**6), right=False)


def generalised_pareto(x, loc, scale, concentration):
    t = (x - loc) / scale
    return _from_above(-mp.log1p(concentration * t) / concentration if concentration else -t)


def continuous_bernoulli(x, logits):
    if not logits:
        return x, 1 - x
    return mp.expm1(logits * x) / mp.expm1(logits), mp.expm1(logits * (x - 1)) / mp.expm1(-logits)


def logistic(t):
    return mp.sigmoid(t), mp.sigmoid(-t)


def _count(k, first, ratio):
    """From the mass at 0 and ratio(j), that at j + 1 over that at j."""
    mass = below = first
    for j in range(int(k)):
        mass *= ratio(j)
        below += mass
    if below < 1 - mp.mpf(10) ** -15:
        return below, 1 - below
    above, j = 0, int(k)
    while mass > above * mp.eps:
        mass *= ratio(j)
        above, j = above + mass, j + 1
    return 1 - above, above


def poisson(k, rate):
    return _count(k, mp.exp(-rate), lambda j: rate / (j + 1))


def negative_binomial(k, total_count, logits):
    p = mp.sigmoid(logits)
    return _count(k, mp.sigmoid(-logits) ** total_count, lambda j: (total_count + j) * p / (j + 1))


def binomial(k, total_count, logits):
    odds = mp.exp(logits)
    return _count(k, (1 + odds) ** -total_count, lambda j: (total_count - j) * odds / (j + 1))


# For each class: its tails, and the names of its parameters.
MARGINS = {
    "Normal": (normal, "loc scale"),
    "LogNormal": (lambda x, *rest: normal(mp.log(x), *rest), "loc scale"),
    "Exponential": (lambda x, rate: weibull(x, 1 / rate, 1), "rate"),
    "Gamma": (gamma, "concentration rate"),
    "Weibull": (weibull, "scale concentration"),
    "StudentT": (student, "df loc scale"),
    "Cauchy": (
        lambda x, loc, s: (mp.atan2(s, loc - x) / mp.pi, mp.atan2(s, x - loc) / mp.pi),
        "loc scale",
    ),
    "Laplace": (lambda x, loc, s: _both(mp.exp(-abs(x - loc) / s) / 2, x > loc), "loc scale"),
    "Gumbel": (lambda x, loc, s: _from_above(-mp.exp((loc - x) / s))[::-1], "loc scale"),
    "HalfNormal": (lambda x, s: (mp.erf(x / s / mp.sqrt(2)), 2 * mp.ncdf(-x / s)), "scale"),
    "HalfCauchy": (lambda x, s: (2 * mp.atan2(x, s) / mp.pi, 2 * mp.atan2(s, x) / mp.pi), "scale"),
    "Chi2": (lambda x, df: gamma(x, df / 2, 0.5), "df"),
    "InverseGamma": (lambda x, *rest: gamma(1 / x, *rest)[::-1], "concentration rate"),
    "FisherSnedecor": (lambda x, m, n: _by_odds(x * m / n, m / 2, n / 2), "df1 df2"),
    "Pareto": (lambda x, s, alpha: _from_above(-alpha * mp.log(x / s)), "scale alpha"),
    "GeneralizedPareto": (generalised_pareto, "loc scale concentration"),
    "Uniform": (lambda x, a, b: ((x - a) / (b - a), (b - x) / (b - a)), "low high"),
    "Beta": (lambda x, a, b: _by_odds(x / (1 - x), a, b), "concentration1 concentration0"),
    "Kumaraswamy": (
        lambda x, a, b: _from_above(b * mp.log1p(-(x**a))),
        "concentration1 concentration0",
    ),
    "ContinuousBernoulli": (continuous_bernoulli, "logits"),
    "RelaxedBernoulli": (
        lambda x, t, logits: logistic(t * mp.log(x / (1 - x)) - logits),
        "temperature logits",
    ),
    "Poisson": (poisson, "rate"),
    "NegativeBinomial": (negative_binomial, "total_count logits"),
    "Geometric": (lambda k, logits: negative_binomial(k, mp.mpf(1), -logits), "logits"),
    "Binomial": (binomial, "total_count logits"),
    "Bernoulli": (lambda k, logits: binomial(k, 1, logits), "logits"),
}


def build(name, parameters):
    values = [p if torch.is_tensor(p) else torch.tensor(p, dtype=torch.float64) for p in parameters]
    return getattr(D, name)(**dict(zip(MARGINS[name][1].split(), values, strict=True)))


def continuous_parameters(name):
    return range(name == "Binomial", len(MARGINS[name][1].split()))


def _enough_digits(x):
    return mp.workdps(DIGITS + len(str(int(x))))


def log_tails(name, x, parameters):
    """log P(X <= x) and log P(X > x)."""
    with _enough_digits(x):
        below, above = MARGINS[name][0](mp.mpf(x), *map(mp.mpf, parameters))
        if below < above:
            return mp.log(below), mp.log1p(-below)
        return mp.log1p(-above), mp.log(above)


def slopes(name, x, parameters, k):
    """The derivatives of `log_tails` in parameter k."""
    with _enough_digits(x):
        step = mp.mpf(10) ** -25 * (abs(parameters[k]) or 1)
        moved = [p + step * (i == k) for i, p in enumerate(parameters)]
        pairs = zip(log_tails(name, x, moved), log_tails(name, x, parameters), strict=True)
        return [float((after - before) / step) for after, before in pairs]
