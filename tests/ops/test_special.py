"""The vector special functions against mpmath, over their whole ranges."""

import mpmath as mp
import numpy as np
import pytest
import torch

from tests.helpers import INF, NAN, tensor
from torchmnorm._ops.special.normal import Special
from torchmnorm._runtime.extension import run_kernel

pytestmark = pytest.mark.kernels
mp.mp.dps = 40
RNG = np.random.default_rng(0)


def evaluate(function, x):
    result = torch.empty(len(x), dtype=torch.float64)
    run_kernel("special", function, tensor(x), result)
    return result.numpy()


def relative_errors(function, exact, x):
    return np.array(
        [
            float(abs(y / exact(mp.mpf(v)) - 1))
            for v, y in zip(x, evaluate(function, x), strict=True)
        ]
    )


def log_cdf(x):
    if x < -1e6:
        return -x * x / 2 - mp.log(-x * mp.sqrt(2 * mp.pi))
    return mp.log1p(-mp.ncdf(-x)) if x > 0 else mp.log(mp.ncdf(x))


def test_exp():
    x = np.r_[RNG.uniform(-708, 709.7, 2000), RNG.uniform(-1, 1, 1000)]
    assert relative_errors(Special.EXP, mp.exp, x).max() < 5e-16
    edges = [-INF, -746, -744, -720, 0, 710, INF, NAN]
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(evaluate(Special.EXP, edges), np.exp(edges), rtol=1e-10)


def test_log():
    x = np.r_[
        10 ** RNG.uniform(-323, 308, 2000),
        RNG.uniform(0.5, 2, 1000),
        1 + 1e-9 * RNG.normal(size=50),
    ]
    assert relative_errors(Special.LOG, mp.log, x).max() < 7e-16
    np.testing.assert_equal(evaluate(Special.LOG, [0, 1, INF, -1, NAN]), [-INF, 0, INF, NAN, NAN])


def test_cdf():
    x = np.r_[RNG.uniform(-37.3, 9, 2000), RNG.normal(size=1000)]
    # Rounding x^2 / 2 costs what rounding x itself would.
    assert (relative_errors(Special.CDF, mp.ncdf, x) < 1.5e-15 + 1.2e-16 * x**2).all()
    np.testing.assert_equal(evaluate(Special.CDF, [-INF, -1e300, 1e300, INF]), [0, 0, 1, 1])


def test_log_cdf():
    x = np.r_[-(10 ** RNG.uniform(-3, 150, 1000)), RNG.uniform(-40, 37, 2000)]
    allowed = 3e-15 + 1.2e-16 * np.maximum(x, 0) ** 2
    assert (relative_errors(Special.LOG_CDF, log_cdf, x) < allowed).all()


def test_quantile():
    p = np.r_[
        10 ** RNG.uniform(-306, -0.3, 1000), RNG.random(1000), 1 - 10 ** RNG.uniform(-15, -1, 300)
    ]
    for level, z in zip(p, evaluate(Special.QUANTILE, p), strict=True):
        assert abs((mp.ncdf(z) - level) / mp.npdf(z)) < 5e-14 * abs(z) + 3e-16


def test_quantile_of_a_logarithm():
    log_p = -(10 ** np.r_[RNG.uniform(0, 4, 1000), RNG.uniform(4, 300, 200)])
    for level, z in zip(log_p, evaluate(Special.LOG_QUANTILE, log_p), strict=True):
        assert abs(log_cdf(mp.mpf(z)) / level - 1) < 1e-13
