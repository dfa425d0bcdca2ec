"""`fit` against closed forms, and on the likelihoods that suit it least."""

import pickle

import pytest
import torch
from torch.distributions import Normal

import torchmnorm as tm
from tests.helpers import INF, close, equicorrelated, randn

pytestmark = pytest.mark.filterwarnings("error")


def probit(labels, mean, sigma, **options):
    limits = torch.where(labels, 0, -INF), torch.where(labels, INF, 0)
    return tm.pmnorm(*limits, mean, sigma, log=True, **options)


def regression(design, y):
    return lambda beta, sd: Normal(design @ beta, sd).log_prob(y)


@pytest.mark.parametrize("scales", [(0, 1), (2000, 5), (0, 1e-5), (5e4, 1e4)])
def test_least_squares_with_three_kinds_of_errors(scales):
    noise = randn(300)
    design = torch.stack([torch.ones(300), scales[0] + scales[1] * noise], 1)
    y = 1 + noise + randn(300) * (1 + noise.abs())
    result = tm.fit(regression(design, y), {"beta": [0, 0], "sd": 1})
    beta = torch.linalg.lstsq(design, y[:, None]).solution[:, 0]
    residual = y - design @ beta
    variance, bread = residual.square().mean(), (design.T @ design).inverse()
    errors = (variance * bread.diagonal()).sqrt()
    assert result.converged and not result.unidentified
    close((result.estimate["beta"] - beta) / errors, 0, 2e-3)
    close(result.standard_errors()["beta"] / errors, 1, 1e-3)
    white = bread @ (design.T * residual.square()) @ design @ bread
    close(result.covariance("sandwich")[:2, :2] / white, 1, 2e-3)
    by_sd = (residual.square() / variance - 1) / variance.sqrt()
    scores = torch.cat([design * (residual / variance)[:, None], by_sd[:, None]], 1)
    close((result.covariance("opg") / (scores.T @ scores).inverse()).diagonal(), 1, 2e-3)
    close(result.log_likelihood, -150 * ((2 * torch.pi * variance).log() + 1), 1e-7)


def test_weights_count_rows_and_a_zero_drops_one():
    y, counts = torch.tensor([0.0, 1, 3, 7, INF]).double(), torch.tensor([3, 1, 4, 2, 0])
    start = {"beta": [0], "sd": 1}

    def rows(beta, sd):
        return Normal(beta, sd).log_prob(y.nan_to_num(posinf=0)) - torch.where(y == INF, INF, 0)

    found = tm.fit(rows, start, weights=counts)
    expected = tm.fit(regression(torch.ones(10, 1).double(), y.repeat_interleave(counts)), start)
    for kind in ("hessian", "opg", "sandwich"):
        close(found.covariance(kind), expected.covariance(kind), 1e-4)


def test_a_panel_whose_rows_cross_between_methods():
    x, lags = randn(60, 8), (torch.arange(8) - torch.arange(8)[:, None]).abs()
    labels = tm.rmnorm(1, 0.3 + 0.5 * x, 0.8 ** lags.double())[0] > 0

    def rows(a, b, rho, **options):
        return probit(labels, a + b * x, rho**lags, **options)

    result = tm.fit(rows, {"a": 0, "b": 0, "rho": 0.1})
    a, b, rho = result.estimate.values()
    limits = torch.where(labels, 0, -INF), torch.where(labels, INF, 0)
    assert len(tm.pmnorm_info(*limits, a + b * x, rho**lags).method.unique()) > 1
    at = [value.clone().requires_grad_() for value in (a, b, rho)]
    slope = torch.stack(torch.autograd.grad(rows(*at, method=tm.GHK(n_sim=8192)).sum(), at))
    assert result.converged and slope @ result.covariance() @ slope < 0.03**2


@pytest.mark.parametrize("validate", [True, False])
def test_it_steps_back_from_invalid_points(validate):
    x = tm.rmnorm(200, None, equicorrelated(2, 0.999))

    def rows(v, c):
        return tm.dmnorm(x, None, c + (v - c) * torch.eye(2), log=True, validate=validate)

    result = tm.fit(rows, {"v": 5, "c": 0})
    assert result.converged
    close(result.estimate["c"], x.prod(1).mean(), 1e-4)


def test_it_leaves_a_saddle():
    x = tm.rmnorm(200, None, equicorrelated(3, 0.5) * 2)
    result = tm.fit(lambda f: tm.dmnorm(x, None, tm.LowRank(f.expand(3, 1), 1), log=True), {"f": 0})
    assert result.converged
    close(result.estimate["f"] ** 2, (x.sum(1).square().mean() / 3 - 1) / 3, 1e-4)


def test_collinear_and_unused_parameters():
    x, y = randn(100, 2), randn(100)
    rows = regression(torch.cat([x, 3 * x[:, 1:]], 1), y)
    with pytest.warns(RuntimeWarning, match=r"not identified: beta\[1\], beta\[2\], idle"):
        result = tm.fit(
            lambda beta, sd, idle: rows(beta, sd), {"beta": [0] * 3, "sd": 1, "idle": 0}
        )
    errors = result.standard_errors()["beta"]
    expected = tm.fit(regression(x, y), {"beta": [0, 0], "sd": 1}).standard_errors()["beta"]
    assert result.converged and errors[1:].isnan().all() and "not identified" in str(result)
    close(errors[0], expected[0], 1e-4)


def test_a_curved_ridge():
    x = randn(200, 2)
    labels = tm.rmnorm(1, x, equicorrelated(2, 0.4))[0] > 0
    with pytest.warns(RuntimeWarning, match="not identified: b, v$"):
        result = tm.fit(
            lambda b, v, rho: probit(labels, b * x, v * (rho + (1 - rho) * torch.eye(2))),
            {"b": 0.1, "v": 1, "rho": 0},
        )
    assert result.converged and result.standard_errors()["rho"] < 0.3


@pytest.mark.parametrize("complete", [True, False])
def test_separation(complete):
    x, dummy = randn(80, 1), (torch.arange(80) < 10)[:, None]
    labels = x > 0.2 if complete else (x + randn(80, 1) > 0) | dummy
    with pytest.warns(RuntimeWarning, match="not converged"):
        result = tm.fit(
            lambda a, b, c: probit(labels, a + b * x + c * dummy, 1.0), dict.fromkeys("abc", 0)
        )
    assert not result.converged and (complete or result.unidentified == ["c"])


@pytest.mark.parametrize(
    ("rows", "options", "advice"),
    [
        (lambda a: -((a - 3) ** 4) - a**2, {"max_steps": 1}, "raise max_steps"),
        (lambda a: -((a - 3) ** 2) + 0 * (1 - a).sqrt(), {}, "boundary"),
        (lambda a: 2 * a, {"max_steps": 5}, "not converged"),
    ],
)
def test_it_says_when_it_has_not_converged(rows, options, advice):
    with pytest.warns(RuntimeWarning, match=advice):
        assert not tm.fit(rows, {"a": 0}, **options).converged


def test_float32_progress_and_pickles(capsys):
    y, start = torch.randn(500) + 3, {"beta": torch.zeros(1), "sd": torch.ones(())}
    with torch.no_grad():
        result = tm.fit(regression(torch.ones(500, 1), y), start, progress=True)
    assert result.converged and result.estimate["sd"].dtype == torch.float32
    assert start["beta"] == 0 and "step 1: log-likelihood" in capsys.readouterr().err
    close(result.estimate["beta"], y.mean(), 1e-3)
    stored = pickle.dumps(result)
    assert b"torchmnorm._" not in stored and str(pickle.loads(stored)) == str(result)


def test_a_function_without_second_derivatives():
    y = randn(50, 1)
    result = tm.fit(lambda a: -0.5 * torch.cdist(y, a.view(1, 1))[:, 0] ** 2, {"a": 1})
    close(result.standard_errors()["a"], 50**-0.5, 1e-6)
    close(result.standard_errors("sandwich")["a"], y.std(correction=0) / 50**0.5, 1e-5)


def test_one_row_has_no_outer_product():
    result = tm.fit(lambda a: -(a - 1).square().sum(), {"a": [0, 3]})
    assert result.standard_errors("sandwich")["a"].isnan().all()


@pytest.mark.parametrize(
    ("rows", "start", "options", "message"),
    [
        (lambda a: a, [1.0], {}, "start must be a dict"),
        (lambda: 0, {}, {}, "start must hold"),
        (lambda a: 1.0, {"a": 0}, {}, "must give a floating tensor"),
        (lambda a: a.log(), {"a": [1, 0]}, {}, "at start, the log-likelihood is -inf in row 1"),
        (lambda a: a.sqrt(), {"a": 0}, {}, "gradient for a is not finite"),
        (lambda a: a, {"a": [1, 0]}, {"weights": [1]}, "weights must have"),
        (lambda a: a, {"a": [1, 0]}, {"weights": [1, -1]}, "weights must be finite"),
    ],
)
def test_bad_input(rows, start, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tm.fit(rows, start, **options)
