"""`+` itself, and what a diagonal matrix gives in closed form."""

import numpy as np
import pytest
import torch
from scipy import special

import torchmnorm as tm
from oracles import oracle
from tests.helpers import close, covariance, leaves, mixed_box, randn, tensor

FACTOR, VARIANCE = tensor([[1.0], [-0.5], [2.0]]), tensor([0.5, 1.0, 2.0])
TERMS = {
    "low rank": (tm.LowRank(FACTOR, VARIANCE), FACTOR @ FACTOR.T + VARIANCE.diag()),
    "diagonal": (tm.Diagonal(VARIANCE), VARIANCE.diag()),
    "scalar": (tm.Diagonal(0.5), 0.5 * torch.eye(3)),
    "sum": (tm.LowRank(FACTOR, 1.0) + tm.Diagonal(2.0), FACTOR @ FACTOR.T + 3 * torch.eye(3)),
}
each_term = pytest.mark.parametrize(("term", "matrix"), TERMS.values(), ids=list(TERMS))


@each_term
def test_adding_a_dense_tensor_gives_a_dense_tensor(term, matrix):
    (dense,) = leaves(covariance(3, 2))
    for total in (term + dense, dense + term):
        assert type(total) is torch.Tensor
        close(total, dense + matrix)
        close(torch.autograd.grad(total.sum(), dense)[0], 1)


@each_term
def test_adding_an_array_gives_a_dense_tensor(term, matrix):
    for total in (term + np.eye(3), np.eye(3) + term):
        assert type(total) is torch.Tensor
        close(total, torch.eye(3) + matrix)


@each_term
@pytest.mark.parametrize("number", [1, 0.5, np.float64(0.5), tensor(0.5)], ids=repr)
def test_adding_a_number_names_diagonal(term, matrix, number):
    with pytest.raises(TypeError, match="Diagonal"):
        term + number
    with pytest.raises(TypeError, match="Diagonal"):
        number + term


@each_term
def test_terms_add_in_any_order(term, matrix):
    (first, its), (second, theirs) = TERMS["low rank"], TERMS["diagonal"]
    close((term + first + second).dense(), matrix + its + theirs)
    close((first + (second + term)).dense(), matrix + its + theirs)
    close(((term + term) + (first + second)).dense(), 2 * matrix + its + theirs)


@pytest.mark.parametrize(
    "other",
    [tm.Diagonal(torch.ones(4)), tm.LowRank(torch.ones(4, 1), 1.0), torch.eye(4), torch.eye(1)],
    ids=["diagonal", "low rank", "dense", "dense of one"],
)
@pytest.mark.parametrize("name", ["low rank", "diagonal"])
def test_terms_of_other_sizes_are_refused(name, other):
    with pytest.raises(ValueError, match=r"components|shape"):
        tm.dmnorm(torch.zeros(3), None, TERMS[name][0] + other)


def test_a_scalar_takes_a_gradient():
    x, (variance,) = randn(3), leaves(tensor(0.7))
    forms = (
        TERMS["low rank"][0] + tm.Diagonal(variance),
        TERMS["low rank"][1] + variance.expand(3).diag(),
    )
    values = [tm.pmnorm(None, x, None, sigma) + tm.dmnorm(x, None, sigma) for sigma in forms]
    close(*(torch.autograd.grad(value, variance)[0] for value in values))


def test_a_negative_term_is_a_bad_row_even_if_the_sum_is_definite():
    sigma = tm.LowRank(FACTOR, 2.0) + tm.Diagonal(tensor([[1, 1, 1], [1, -1, 1]]))
    with pytest.raises(ValueError, match="row 1"):
        tm.dmnorm(torch.zeros(3), None, sigma)
    found = tm.pmnorm(None, 0, None, sigma, validate=False)
    assert found.isnan().tolist() == [False, True]


@pytest.mark.kernels
@pytest.mark.parametrize("m", [1, 3, 7, 100_000])
def test_a_diagonal_is_exact_at_any_size(m):
    (lower, upper), sd = mixed_box(m), (0.5 * randn(m)).exp()
    found = tm.pmnorm_grad(lower + 3, upper + 3, None, tm.Diagonal(sd**2), log=True)
    a, b = (((limit + 3) / sd).numpy() for limit in (lower, upper))
    masses = oracle.log_interval(a, b)
    close(found.value, masses.sum())
    close(found.upper * sd, np.exp(-0.5 * b**2 - oracle.LOG_SQRT_2PI - masses), 1e-10)


@pytest.mark.kernels
@pytest.mark.parametrize("limit", [9.0, 60.0])
def test_a_diagonals_complement_keeps_its_digits(limit):
    found = tm.pmnorm(
        None, limit, None, tm.Diagonal(torch.ones(50).double()), complement=True, log=True
    )
    close(found, special.log_ndtr(-limit) + np.log(50))


def test_a_component_of_no_variance_is_a_point():
    sigma = tm.Diagonal(tensor([1, 0, 1, 1, 1, 1, 1]))
    close(tm.pmnorm(None, tensor([[0], [-1]]).expand(2, 7), None, sigma), [2.0**-6, 0])
    with pytest.raises(ValueError, match=r"singular|positive"):
        tm.dmnorm(torch.zeros(7), None, sigma)
