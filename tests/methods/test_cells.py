"""Ordinal cells of four to six components, which the product rule integrates."""

import numpy as np
import pytest
import torch

import torchmnorm as tm
from oracles import cases, errors, families, oracle
from tests.helpers import close, equicorrelated, tensor

pytestmark = pytest.mark.kernels


@pytest.mark.parametrize("regime", ["cell", "cell in a tail"])
@pytest.mark.parametrize("m", [4, 5, 6])
def test_fresh_cells(m, regime):
    for seed in range(6):
        case = cases.cell_case(np.random.default_rng([m, seed]), m, regime)
        value, gradient, bound = errors(case, method="gassmann")
        assert value <= min(1e-10 * max(1, -case["log_p"]), bound) and gradient < 1e-7


@pytest.mark.parametrize("matrix", ["factor", "chain"])
def test_five_items_of_six_levels(matrix):
    case = families.responses(0, 5, 12, 6, matrix)
    found = tm.pmnorm_grad(case["lower"], case["upper"], None, case["sigma"], log=True)
    for row in range(12):
        truth = case["truth"](row)
        close(found.value[row], truth["log_p"], 1e-10)
        close(found.lower[row], truth["d_lower"], 1e-7)
        close(found.upper[row], truth["d_upper"], 1e-7)


@pytest.mark.parametrize("rho", [0.9, 0.99])
@pytest.mark.parametrize("open_ended", [0, 1, 2])
def test_cells_along_a_ridge(rho, open_ended):
    lower, upper = np.array([0.3, 0.5, 0.2, 0.6]), np.array([0.9, 1.0, 1.1, 1.3])
    upper[:open_ended] = np.inf
    truth = oracle.factor(lower, upper, np.full((4, 1), rho**0.5), np.full(4, 1 - rho))
    close(tm.pmnorm(lower, upper, None, equicorrelated(4, rho), log=True), truth["log_p"], 1e-10)


def test_the_cells_of_a_table_add_up_to_one():
    cuts = tensor([-torch.inf, -0.8, -0.1, 0.5, torch.inf])
    levels = torch.cartesian_prod(*[torch.arange(4)] * 5)
    sigma = (-0.6) ** (torch.arange(5.0)[:, None] - torch.arange(5)).abs().double()
    close(tm.pmnorm(cuts[levels], cuts[levels + 1], None, sigma).sum(), 1.0, 1e-11)


def test_a_cell_has_the_same_bits_in_any_batch():
    case = families.responses(1, 5, 40, 6, "chain")
    together = tm.pmnorm(case["lower"], case["upper"], None, case["sigma"], log=True)
    rows = zip(case["lower"], case["upper"], strict=True)
    alone = [tm.pmnorm(*row, None, case["sigma"], log=True) for row in rows]
    assert torch.equal(together, torch.stack(alone))
