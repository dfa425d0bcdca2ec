import math
from pathlib import Path

import pytest
import torch
from scipy import stats

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, randn, tensor

TRUTH = tensor([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
STATES = Path(__file__).parent / "states"


def noise(n, sigma):
    return randn(n, len(sigma)) @ torch.linalg.cholesky(sigma).T


def fit(loss, *modules):
    parameters = [p for module in modules for p in module.double().parameters()]
    optimiser = torch.optim.LBFGS(parameters, max_iter=60, line_search_fn="strong_wolfe")

    def step():
        optimiser.zero_grad()
        value = loss()
        value.backward()
        return value

    optimiser.step(step)


def test_covariance_recovers_the_sample_covariance():
    x, matrix = noise(500, 3 * covariance(4)), tm.nn.Covariance(4)
    fit(lambda: -tm.dmnorm(x, None, matrix(), log=True).mean(), matrix)
    close(matrix(), x.T @ x / 500, 1e-3)


def test_probit_recovers_its_parameters():
    x, slopes = randn(20_000, 2), 0.6 * randn(3, 2)
    labels = (x @ slopes.T + noise(20_000, TRUTH) > 0).double()
    labels[torch.rand(labels.shape) < 0.2] = NAN
    head, matrix = torch.nn.Linear(2, 3, bias=False), tm.nn.Correlation(3)
    fit(lambda: tm.nn.MultivariateProbitLoss()(head(x), matrix(), labels), head, matrix)
    close(head.weight, slopes, 0.04)
    close(matrix(), TRUTH, 0.04)


def test_ordinal_probit_recovers_its_thresholds():
    cuts, mean = (
        [tensor([0.3]), tensor([-1, 0.5]), tensor([-1.2, -0.2, 0.1, 1.5])],
        randn(20_000, 3),
    )
    latent = (mean + noise(20_000, TRUTH)).T.contiguous()
    levels = torch.stack([torch.bucketize(v, cut) for v, cut in zip(latent, cuts, strict=True)], 1)
    loss, matrix = tm.nn.OrdinalProbitLoss([2, 3, 5]), tm.nn.Correlation(3)
    fit(lambda: loss(mean, matrix(), levels), loss, matrix)
    close(torch.cat(loss.thresholds), torch.cat(cuts), 0.04)
    close(matrix(), TRUTH, 0.04)


def test_multinomial_probit_recovers_its_parameters():
    x, layer = randn(20_000, 3, 1), tm.nn.MultinomialProbit()
    differences = tensor([[1, 0.5], [0.5, 1]])
    # Only differences are identified, so the first alternative has no noise of its own.
    choice = (0.8 * x[..., 0] + torch.nn.functional.pad(noise(20_000, differences), (1, 0))).argmax(
        1
    )
    head, matrix = torch.nn.Linear(1, 1, bias=False), tm.nn.Correlation(2)

    def loss():
        sigma = torch.nn.functional.pad(matrix(), (1, 0, 1, 0))
        return torch.nn.functional.nll_loss(layer(head(x)[..., 0], sigma), choice)

    fit(loss, head, matrix)
    close(head.weight, 0.8, 0.03)
    close(matrix(), differences, 0.04)


@pytest.mark.parametrize(("k", "tolerance"), [(1, 0), (2, 1e-12), (6, 1e-10), (9, 1e-3)])
def test_choice_probabilities_sum_to_one(k, tolerance):
    close(tm.nn.MultinomialProbit()(randn(4, 2, k), covariance(k, 2)).exp().sum(-1), 1, tolerance)


def test_a_masked_alternative_drops_out():
    sigma, utility = covariance(3), tensor([0.5, -INF, -0.2], grad=True)
    found = tm.nn.MultinomialProbit()(utility, sigma)
    z = 0.7 / math.sqrt(sigma[0, 0] + sigma[2, 2] - 2 * sigma[0, 2])
    close(found, [stats.norm.logcdf(z), -INF, stats.norm.logcdf(-z)])
    assert torch.autograd.grad(found[0], utility)[0].isfinite().all()


def test_reductions_and_missing_labels():
    mean, labels = tensor([[0.5, -1], [2, 0], [1, 1]]), tensor([[1, 0], [0, NAN], [NAN, NAN]])
    expected = -tensor([stats.norm.logcdf([0.5, 1]).sum(), stats.norm.logcdf(-2), 0])
    for reduction, value in (
        ("none", expected),
        ("sum", expected.sum()),
        ("mean", expected.mean()),
    ):
        close(tm.nn.MultivariateProbitLoss(reduction)(mean, torch.eye(2), labels), value)


@pytest.mark.parametrize("label", [2, -1, 0.5, INF])
def test_bad_labels(label):
    for loss in (tm.nn.MultivariateProbitLoss(), tm.nn.OrdinalProbitLoss([2, 4])):
        with pytest.raises(ValueError, match="target is invalid in row 1"):
            loss(torch.zeros(2, 2), torch.eye(2), torch.tensor([[0, 1], [label, 0]]))


def test_bad_arguments():
    with pytest.raises(ValueError, match="reduction"):
        tm.nn.MultivariateProbitLoss("max")
    with pytest.raises(ValueError, match="n_levels"):
        tm.nn.OrdinalProbitLoss([3, 1])
    with pytest.raises(ValueError, match="n_levels has 1 entries"):
        tm.nn.OrdinalProbitLoss([3])(torch.zeros(2), torch.eye(2), torch.zeros(2))
    with pytest.raises(ValueError, match="utility has a NaN"):
        tm.nn.MultinomialProbit()([0, NAN], torch.eye(2))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("scale", [1, 1e3, 1e25])
@pytest.mark.parametrize("m", [2, 5, 60])
def test_any_parameters_give_a_positive_definite_matrix(m, scale, dtype):
    modules = tm.nn.Correlation(m, dtype=dtype), tm.nn.Covariance(m, dtype=dtype)
    torch.nn.init.normal_(modules[1].log_sd, std=3)
    for matrix in modules:
        torch.nn.init.normal_(matrix.below_diagonal, std=scale)
        assert torch.equal(matrix(), matrix().T)
        assert torch.linalg.cholesky_ex(matrix().double()).info == 0
        tm.dmnorm(torch.zeros(m), None, matrix(), log=True).backward()
        assert matrix.below_diagonal.grad.isfinite().all()
    assert (modules[0]().diagonal() == 1).all()
    assert 0 < tm.pmnorm(None, 1, None, modules[0]()) < 1


def test_stored_states_keep_their_meaning():
    def loaded(module, name):
        module.load_state_dict(torch.load(STATES / f"{name}.pt"))
        return module

    # The rows (1), (3/4, 1) and (2, -2, 1), each scaled to length 1.
    correlation = tensor([[1, 0.6, 2 / 3], [0.6, 1, -2 / 15], [2 / 3, -2 / 15, 1]])
    sd = tensor([1, 2, 0.5])
    close(loaded(tm.nn.Correlation(3), "correlation")(), correlation, 1e-6)
    close(loaded(tm.nn.Covariance(3), "covariance")(), correlation * torch.outer(sd, sd), 1e-6)
    thresholds = loaded(tm.nn.OrdinalProbitLoss([2, 4]), "ordinal_probit_loss").thresholds
    close(torch.cat(thresholds), [0.25, -1, -0.5, 1.5], 1e-6)
    assert (
        not tm.nn.MultivariateProbitLoss().state_dict()
        and not tm.nn.MultinomialProbit().state_dict()
    )
