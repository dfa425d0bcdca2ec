"""A gradient that comes with its value is the one that a backward pass would compute."""

import warnings

import pytest
import torch

import torchmnorm as tm
from oracles import families
from tests.helpers import NAN, close, equicorrelated, leaves, randn, tensor

METHODS = ["auto", tm.Auto(0.01), "ep", "ghk", tm.GHK(rtol=0.01)]
FORMS = {"dense": lambda f: tm.LowRank(f, 1.0).dense(), "low rank": lambda f: tm.LowRank(f, 1.0)}


@pytest.mark.kernels
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_a_summed_loss_is_the_sum_of_the_rows(method, form):
    inputs = mean, factor = leaves(randn(2, 3, 9), randn(9, 3))
    labels = (mean + randn(2, 3, 9) > 0).double()
    labels[0, 0, 3:] = labels[0, 1, 5:] = NAN
    total, rows = (
        tm.nn.MultivariateProbitLoss(reduction, method=method)(mean, FORMS[form](factor), labels)
        for reduction in ("sum", "none")
    )
    assert total == rows.sum()
    found, expected = (torch.autograd.grad(-2 * x.sum(), inputs) for x in (total, rows))
    assert all(map(torch.equal, found, expected))


@pytest.mark.parametrize("method", METHODS[:4], ids=str)
def test_one_row_is_a_batch_of_one(method):
    case = families.process(0, 40, 0.9, 0.3)
    inputs = lower, upper, sigma = leaves(*(tensor(case[x]) for x in ("lower", "upper", "sigma")))
    row, batch = (
        tm.pmnorm(lower, limit, None, sigma, log=True, method=method)
        for limit in (upper, upper[None])
    )
    assert row == batch
    expected = torch.autograd.grad(batch, inputs)
    for _ in range(2):
        assert all(map(torch.equal, torch.autograd.grad(row, inputs, retain_graph=True), expected))


@pytest.mark.kernels
@pytest.mark.parametrize("method", METHODS[:3], ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_one_row_of_students_t_is_a_batch_of_one(method, form):
    inputs = upper, delta, factor, df = leaves(randn(7), randn(7), randn(7, 2), tensor(9))
    row, batch = (
        tm.pmvt(None, limit, None, FORMS[form](factor), df, delta=delta, log=True, method=method)
        for limit in (upper, upper[None])
    )
    assert row == batch
    assert all(map(torch.equal, *(torch.autograd.grad(x, inputs) for x in (row, batch))))


def test_students_t_keeps_the_doubts_of_its_value():
    (df,) = leaves(tensor(5))
    with pytest.warns(tm.AccuracyWarning, match="own bound"):
        tm.pmvt(None, 0, None, equicorrelated(40, 0.995), df, log=True, method="ep")


def test_it_is_differentiated_again_and_sees_a_changed_input():
    (upper,) = leaves(randn(7))

    def f(x):
        return tm.pmnorm(None, x, None, equicorrelated(7, 0.3), log=True).sum()

    hessian = torch.autograd.functional.hessian
    close(hessian(f, upper), hessian(lambda x: f(x[None]), upper))
    value = f(upper)
    upper.detach().add_(1)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.backward()


def test_only_the_backward_pass_complains_of_a_gradient():
    (upper,) = leaves(torch.zeros(21, dtype=torch.float64))
    (sigma,) = leaves(equicorrelated(21, 1 - 1e-7))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        noisy = tm.pmnorm(None, upper, None, sigma, log=True, method="ghk")
        singular = tm.pmnorm(None, upper, None, sigma.round(), log=True)
    with pytest.warns(tm.AccuracyWarning, match="gradient is noisy"):
        noisy.backward()
    with pytest.raises(ValueError, match="singular"):
        singular.backward()


@pytest.mark.parametrize("method", [*METHODS[:4], tm.GHK(8, tilt=False)], ids=str)
def test_wild_rows_keep_their_values_and_their_warnings(method):
    def outcome(*inputs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            value = tm.pmnorm(*inputs, log=True, method=method)
        return value.item(), {str(warning.message) for warning in caught}

    for seed in range(25):
        inputs = [tensor(x) for x in families.wild(seed, 7).values()]
        (value, said), (early, said_early) = outcome(*inputs), outcome(*leaves(*inputs))
        assert early == value and said <= said_early, seed
