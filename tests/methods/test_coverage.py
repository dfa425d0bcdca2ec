"""The bounds of "auto" and EP cover within each family of boxes, and not only over a mixture."""

import itertools

import numpy as np
import pytest

import torchmnorm as tm
from oracles import oracle, tails

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def assert_covered(problems):
    """Each is an upper limit, and the loadings of a correlation matrix."""
    covered = []
    for limit, loadings in problems:
        m, diag = len(loadings), 1 - (loadings**2).sum(1)
        exact = oracle.factor(np.full(m, -np.inf), np.full(m, limit), loadings, diag)["log_p"]
        options = {"mean": None, "sigma": loadings @ loadings.T + np.diag(diag), "log": True}
        found = [
            tm.pmnorm(None, limit, **options, return_error=True, method=k) for k in ("auto", "ep")
        ]
        covered.append([bool(abs(value - exact) <= bound) for value, bound in found])
    assert np.mean(covered, 0).min() >= 0.95


def test_joint_tails_of_linked_clusters():
    grid = itertools.product((3, 6), (0.7, 0.9), (0.1, 0.5), (-3, -5, -7))
    assert_covered(
        (limit, rho**0.5 * np.repeat([[1, 0], [link, (1 - link**2) ** 0.5]], size, 0))
        for size, rho, link, limit in grid
    )


@pytest.mark.parametrize("limits", [(-12, -6, -3), (1.5, 2, 2.5)])
def test_equal_correlations(limits):
    grid = itertools.product((6, 15, 40), (0.4, 0.7, 0.9, 0.98), limits)
    assert_covered((limit, np.full((m, 1), rho**0.5)) for m, rho, limit in grid)


@pytest.mark.parametrize("matrix", tails.HELD_OUT)
def test_joint_tails_of_families_that_no_weight_was_fitted_to(matrix):
    assert tails.covered(2, 9, 40, matrix, "joint tails").mean(1).min() >= 0.95
