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
    "Poisson": (poisson, "rate"),
    "NegativeBinomial": (negative_binomial, "total_count logits"),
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
        step = mp.mpf(10) ** -20 * (abs(parameters[k]) or 1)
        moved = [p + step * (i == k) for i, p in enumerate(parameters)]
        pairs = zip(log_tails(name, x, moved), log_tails(name, x, parameters), strict=True)
        return [float((after - before) / step) for after, before in pairs]
