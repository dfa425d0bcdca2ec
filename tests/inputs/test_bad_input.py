import numpy as np
import pytest
import torch

import torchmnorm as tm
from tests.helpers import (
    INF,
    NAN,
    close,
    covariance,
    leaves,
    mixed_box,
    randn,
    some_marginals,
    tensor,
)

pytestmark = pytest.mark.kernels
EYE, ZERO = torch.eye(3, dtype=torch.float64), torch.zeros(3, dtype=torch.float64)
GOOD = {"lower": None, "upper": ZERO, "mean": ZERO, "sigma": EYE}


@pytest.mark.parametrize("validate", [True, False])
@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"upper": [0, 0]}, ValueError, r"upper must have shape \(\.\.\., 3\).*\(2,\)"),
        ({"mean": torch.zeros(4)}, ValueError, r"mean .*\(4,\)"),
        ({"sigma": torch.zeros(3, 2)}, ValueError, r"sigma .*\(3, 2\)"),
        ({"sigma": ZERO}, ValueError, r"sigma .*\(3,\)"),
        (
            {"upper": torch.zeros(2, 3), "mean": torch.zeros(4, 3)},
            ValueError,
            r"mean \(4,\), upper \(2,\)",
        ),
        ({"upper": [[0, 0, 0], [0]]}, ValueError, "upper is not rectangular"),
        ({"upper": "abc"}, TypeError, "upper"),
        ({"sigma": None}, TypeError, "sigma"),
        ({"mean": ZERO * 1j}, TypeError, "mean"),
        ({"given_ind": [3], "given_x": [0]}, ValueError, "given_ind .* start at 0"),
        ({"given_ind": [0, -3], "given_x": [0, 0]}, ValueError, "given_ind .* distinct"),
        ({"given_ind": [0.5], "given_x": [0]}, TypeError, "given_ind"),
        ({"given_ind": [True, False], "given_x": [0]}, ValueError, "given_ind as a mask"),
        ({"given_ind": [0, 1, 2], "given_x": ZERO}, ValueError, "given_ind holds all"),
        ({"given_ind": [0], "upper": 0}, ValueError, "given_x is missing"),
        ({"given_x": [0]}, ValueError, "given_x"),
        ({"given_ind": [0], "given_x": [0]}, ValueError, "upper .* not given"),
        ({"method": "genz"}, ValueError, "method .*'genz'"),
        ({"method": tm.GHK}, TypeError, "method"),
        ({"method": tm.GHK(points=tm.halton(8, 1))}, ValueError, "points needs at least 2"),
        ({"log": "yes"}, TypeError, "log"),
        ({"marginal": [None]}, ValueError, "marginal must have 3"),
        ({"marginal": [None, "t", None]}, TypeError, r"marginal\[1\]"),
        (
            {"upper": 0, "mean": None, "sigma": torch.zeros(()).expand(10**6, 10**6)},
            ValueError,
            "4096",
        ),
        (
            {"upper": 0, "mean": None, "sigma": torch.eye(7), "method": "gassmann"},
            ValueError,
            "at most 6",
        ),
        (
            {
                "upper": 0,
                "mean": None,
                "sigma": torch.eye(65),
                "method": tm.GHK(gradient="closed_form"),
            },
            ValueError,
            "at most 64",
        ),
    ],
)
def test_arguments_that_do_not_fit(change, error, message, validate):
    with pytest.raises(error, match=message):
        tm.pmnorm(**{**GOOD, **change}, validate=validate)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"n_sim": 0}, ValueError),
        ({"n_sim": 10**12}, ValueError),
        ({"n_sim": 10.5}, TypeError),
        ({"ordering": "best"}, ValueError),
        ({"gradient": "numeric"}, ValueError),
        ({"tilt": "no"}, TypeError),
        ({"seed": -1}, ValueError),
        ({"rtol": 0}, ValueError),
        ({"rtol": NAN}, ValueError),
        ({"points": [[0.5, 1.5]]}, ValueError),
        ({"points": [0.5]}, ValueError),
        ({"n_sim": 3, "points": [[0.5]]}, ValueError),
    ],
)
def test_bad_options(options, error):
    with pytest.raises(error, match=next(iter(options))):
        tm.GHK(**options)


def spoil(arguments, fault):
    lower, upper, mean, sigma = arguments
    if fault == "reversed":
        lower[17, 0], upper[17, 0] = 1, 0
    elif fault == "triangular":
        sigma[17] = torch.linalg.cholesky(sigma[17])
    elif fault == "indefinite":
        sigma[17, 0, 1] = sigma[17, 1, 0] = 50
    elif fault == "negative":
        sigma[17] = -sigma[17]
    else:
        {"lower": lower, "upper": upper, "mean": mean, "sigma": sigma}[fault][17, 1] = NAN


FAULTS = {
    "lower": "lower is NaN in row 17",
    "upper": "upper is NaN in row 17",
    "mean": "mean is NaN or infinite in row 17",
    "sigma": "sigma has a NaN or infinite entry in row 17",
    "reversed": "lower is above upper in row 17",
    "triangular": "sigma is not symmetric in row 17.*Cholesky",
    "indefinite": "sigma is not positive semidefinite in row 17",
    "negative": "sigma is not positive semidefinite in row 17.*negative variance",
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(("m", "copula"), [(2, False), (4, False), (14, False), (3, True)])
def test_a_bad_row_raises_or_is_nan_alone(fault, m, copula):
    arguments = (*mixed_box(40, m), randn(40, m), covariance(m, 40))
    options = {"log": True, "marginal": some_marginals(m) if copula else None}
    clean = tm.pmnorm_grad(*arguments, **options)
    spoil(arguments, fault)
    with pytest.raises(ValueError, match=FAULTS[fault]):
        tm.pmnorm(*arguments, **options)
    found, others = tm.pmnorm_grad(*arguments, **options, validate=False), torch.arange(40) != 17
    assert found.value[17].isnan() and found.mean[17].isnan().any()
    for name in ("value", "lower", "upper", "mean", "sigma"):
        assert torch.equal(getattr(found, name)[others], getattr(clean, name)[others])


@pytest.mark.parametrize("fault", ["upper", "mean", "sigma", "triangular", "indefinite"])
@pytest.mark.parametrize("m", [3, 14])
@pytest.mark.parametrize("given_ind", [None, [1]])
def test_a_bad_row_of_a_density(fault, m, given_ind):
    arguments = (None, randn(40, m), randn(40, m), covariance(m, 40))
    clean = tm.dmnorm(*arguments[1:], given_ind=given_ind)
    spoil(arguments, fault)
    with pytest.raises(ValueError, match=FAULTS[fault].replace("upper", "x")):
        tm.dmnorm(*arguments[1:], given_ind=given_ind)
    found = tm.dmnorm(*arguments[1:], given_ind=given_ind, validate=False)
    assert (
        found[17].isnan()
        and torch.equal(found[:17], clean[:17])
        and torch.equal(found[18:], clean[18:])
    )


@pytest.mark.parametrize("value", [NAN, INF])
def test_bad_given_values(value):
    options = {"given_ind": [0], "given_x": [[0], [value]]}
    with pytest.raises(ValueError, match="given_x is NaN or infinite in row 1"):
        tm.pmnorm(None, 0, None, EYE, **options)
    assert tm.pmnorm(None, 0, None, EYE, **options, validate=False).isnan().tolist() == [
        False,
        True,
    ]


def test_degrees_of_freedom():
    marginal = [tm.marginals.StudentT(tensor([5, 2, NAN])), None, None]
    with pytest.raises(ValueError, match="row 1: df must be above 2"):
        tm.pmnorm(**GOOD, marginal=marginal)
    for found in (
        tm.pmnorm(None, [INF, 0, 0], None, EYE, marginal=marginal, validate=False),
        tm.dmnorm(ZERO, None, EYE, marginal=marginal, validate=False),
    ):
        assert found.isnan().tolist() == [False, True, True]


def test_a_masked_bad_row_spares_a_shared_gradient():
    upper, (sigma,) = tensor([[0, 1, 2], [NAN, 0, 0]]), leaves(covariance(3))
    tm.pmnorm(None, upper, None, sigma, validate=False).nansum().backward()
    close(sigma.grad, tm.pmnorm_grad(None, upper[0], None, sigma).sigma)


def test_slight_asymmetry_is_averaged():
    sigma, skew = covariance(3), 1e-6 * randn(3, 3)
    for f in (lambda s: tm.pmnorm(None, 0.3, None, s), lambda s: tm.dmnorm(ZERO, 1, s)):
        close(f(sigma + skew - skew.T), f(sigma), 1e-14)


@pytest.mark.parametrize("m", [1, 2, 3, 5, 8])
def test_a_flat_box(m):
    (lower, upper), sigma = mixed_box(m), covariance(m)
    lower[0] = upper[0] = 0.2
    linear, log = (tm.pmnorm_grad(lower, upper, None, sigma, log=log) for log in (False, True))
    assert linear.value == 0 and log.value == -INF
    assert all(t.isfinite().all() for t in (*linear[1:3], *linear[4:6], *log[1:3], *log[4:6]))
    upper[0] += 1e-9
    close(linear.upper[0], tm.pmnorm(lower, upper, None, sigma) / 1e-9, 1e-6)
    assert tm.pmnorm(INF, INF, None, sigma) == 0 == tm.pmnorm(-INF, -INF, None, sigma)


@pytest.mark.parametrize("m", [1, 3, 5, 8])
@pytest.mark.parametrize("copula", [False, True])
def test_an_infinite_limit_has_no_gradient(m, copula):
    lower, upper = mixed_box(9, m)
    lower[0], upper[0] = -INF, INF
    found = tm.pmnorm_grad(
        lower, upper, None, covariance(m), marginal=some_marginals(m) if copula else None
    )
    assert found.value[0] == 1 and found.sigma.isfinite().all() and found.mean.isfinite().all()
    assert not found.lower[lower.isinf()].any() and not found.upper[upper.isinf()].any()


@pytest.mark.parametrize("m", [3, 14])
@pytest.mark.parametrize("options", [{}, {"given_ind": [0]}, {"given_ind": [1]}, {"copula": True}])
def test_an_infinite_point_has_no_density(m, options):
    x = randn(3, m)
    x[0, 0], x[1, :2] = INF, -INF
    options = {"marginal": some_marginals(m)} if "copula" in options else options
    found = tm.dmnorm_grad(x, None, covariance(m), log=True, **options)
    assert (found.value == -INF).tolist() == [True, True, False]
    assert found.sigma.isfinite().all() and found.x.isfinite().all()
    assert not tm.dmnorm(x, None, covariance(m), **options)[:2].any()


def test_inputs_are_left_alone():
    arguments = [t.numpy() for t in (*mixed_box(20, 7), randn(7), covariance(7))]
    copies = [a.copy() for a in arguments]
    tm.pmnorm_grad(*arguments)
    assert all(np.array_equal(a, b) for a, b in zip(arguments, copies, strict=True))
