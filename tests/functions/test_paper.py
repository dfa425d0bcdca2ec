"""Every figure printed in the paper's section "Examples", to the digits printed."""

import numpy as np
import pytest
from scipy import stats

import torchmnorm as tm
from tests.helpers import INF

MEAN = [-2, -1, 0, 1, 2]
SIGMA = [
    [1, 0.15, 0.4, 0.75, 1.2],
    [0.15, 2.25, -0.3, -0.75, -1.35],
    [0.4, -0.3, 4, 1.5, 1.2],
    [0.75, -0.75, 1.5, 6.25, -0.375],
    [1.2, -1.35, 1.2, -0.375, 9],
]
X, Y, Z = [-1, 0, 1, 2, 3], [2.5, 2, 1.5, 1, 0.5], [-1, 0, 2, 0.5, 1]
BOXES = (
    [[-3, -2.5, -2, -1.5, -1], [-INF, 0, 1, 2, -INF]],
    [[1, 1.5, 2, 2.5, 3], [-1, INF, 2, INF, 1]],
)
LIMITS = [[-2.5, -1.5, -1], [0, 2, -INF]], [[1.5, 2.5, 3], [INF, INF, 1]]
GIVEN = {"given_ind": [0, 2], "given_x": [[1, -2], [-1, 2]]}


def printed(actual, expected, digits):
    assert np.asarray(actual) == pytest.approx(np.array(expected), rel=5 * 10.0**-digits, abs=0)


def test_densities():
    found = tm.dmnorm_grad([X, Y], MEAN, SIGMA)
    printed(tm.dmnorm(X, MEAN, SIGMA), 0.0003029506, 7)
    printed(found.value, [3.029506e-04, 1.254572e-10], 7)
    first = [-2.09e-04, -1.52e-04, -4.73e-05, -3.16e-05, -2.35e-05]
    printed(found.x, [first, [-7.99e-10, 1.82e-12, -5.28e-11, 1.17e-10, 1.40e-10]], 3)
    # The paper moves both twins of an off-diagonal entry at once.
    printed([2 * found.sigma[0, 1, 0], 2 * found.sigma[1, 2, 4]], [2.101741e-04, -5.358820e-11], 7)


def test_conditional_densities():
    found = tm.dmnorm_grad([Z, Y], MEAN, SIGMA, given_ind=[0, 2])
    printed(found.value, [3.165719e-03, 3.900875e-05], 7)
    first = [-2.37e-03, -6.93e-05, -6.98e-04, 1.41e-03, 1.34e-03]
    printed(found.x, [first, [-7.17e-05, 5.65e-07, -1.95e-05, 3.64e-05, 4.34e-05]], 3)


def test_probabilities():
    expected = [0.132637686, 0.004791223]
    # These are GHK estimates themselves, on Richtmyer's points from the 100th, and with a rough
    # normal quantile.
    papers = tm.GHK(points=tm.richtmyer(1099, 5)[99:], tilt=False)
    printed(tm.pmnorm(*BOXES, MEAN, SIGMA, method=papers), expected, 5.5)
    printed(tm.pmnorm(*BOXES, MEAN, SIGMA), expected, 3.5)


def test_conditional_probabilities():
    found = tm.pmnorm_grad(*LIMITS, MEAN, SIGMA, **GIVEN)
    printed(found.value, [0.06055756, 0.04535331], 7)
    entries = [found.lower[0, 1], found.upper[1, 2], found.given_x[1, 0], 2 * found.sigma[0, 3, 4]]
    printed(entries, [-0.003092860, 0.016916924, -0.003887902, 0.012928930], 7)


def test_marginals():
    m = tm.marginals
    marginal = [m.PGN([0.5, -0.2, 0.1]), m.PGN([0.2, 0.05]), m.StudentT(5), m.Logistic(), None]
    found = tm.pmnorm_grad(*LIMITS, MEAN, SIGMA, **GIVEN, marginal=marginal)
    expected = [
        [-0.0389503917, 0.0106233070, -0.236806340],
        [-0.0002633928, -0.0001882154, 0.007446111],
    ]
    printed(found.marginal[0], expected, 6)


def test_the_papers_estimator_step_by_step():
    points, (lower, upper) = tm.richtmyer(100, 4), (np.array(side[0]) - MEAN for side in BOXES)
    factor, z, weight = np.linalg.cholesky(SIGMA), np.zeros((100, 5)), 1
    for i in range(5):
        a, b = (stats.norm.cdf((side[i] - z @ factor[i]) / factor[i, i]) for side in (lower, upper))
        weight = weight * (b - a)
        z[:, i] = stats.norm.ppf(a + points[:, i % 4].numpy() * (b - a))
    method = tm.GHK(points=points, tilt=False, ordering="none")
    printed(tm.pmnorm(lower, upper, None, SIGMA, method=method), weight.mean(), 12)
