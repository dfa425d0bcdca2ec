"""Default options on the stored cases, and on fresh ones of the hardest kinds."""

import numpy as np
import pytest

import torchmnorm as tm
from oracles import allowed, cases, errors, load, stored_boxes
from tests.helpers import close, equicorrelated, tensor

pytestmark = pytest.mark.kernels
STORED = stored_boxes()


def assert_within(case, value_tolerance, gradient_tolerance, **options):
    value, gradient, _ = errors(case, **options)
    assert value <= value_tolerance * max(1, abs(case["log_p"])), case
    assert gradient <= gradient_tolerance, case


@pytest.mark.parametrize("m", [1, 2, 3, 4, 5])
def test_quadrature(m):
    for case in (c for c in STORED if len(c["mean"]) == m):
        assert np.less_equal(errors(case)[:2], allowed(case)).all(), case


def test_gassmann_at_six():
    for case in (c for c in STORED if len(c["mean"]) == 6):
        assert_within(
            case, *((1e-5, 1e-3) if case["regime"] == "tail" else (1e-10, 1e-7)), method="Gassmann"
        )


def test_ghk():
    value, gradient, bound = np.array([errors(c) for c in STORED if len(c["mean"]) > 5]).T
    assert np.median(value) <= 2e-4 and value.max() <= 3e-3 and gradient.max() <= 2e-2
    assert np.mean(value <= bound) >= 0.95 and np.median(bound / value) <= 20


def test_quadrature_error_bound():
    value, _, bound = np.array([errors(c) for c in STORED if len(c["mean"]) <= 5]).T
    assert np.mean(value <= bound) >= 0.95


@pytest.mark.parametrize("case", load("hard"), ids=lambda case: case["kind"])
def test_hard(case):
    log_p = tm.pmnorm(case["lower"], case["upper"], case["mean"], case["sigma"], log=True)
    assert abs(log_p - case["log_p"]) <= case["tolerance"] * max(1, abs(case["log_p"]))


@pytest.mark.parametrize("case", load("equicorrelated"), ids=lambda c: f"{c['table']}-{c['m']}")
def test_tables_of_the_paper(case):
    sigma = equicorrelated(case["m"], case["rho"])
    found = tm.pmnorm_grad(None, case["upper"], None, sigma, log=True, wrt="upper")
    assert abs(found.value - case["log_p"]) <= 1e-3
    close(found.upper / case["d_upper"], 1, 1e-3)


@pytest.mark.parametrize("regime", ["high correlation", "tail", "narrow"])
def test_fresh_pairs(regime):
    rng = np.random.default_rng(1)
    for _ in range(12):
        assert_within(cases.pair_case(rng, regime), 1e-10, 1e-7)


@pytest.mark.parametrize("regime", ["nearly singular", "far tail", "narrow"])
@pytest.mark.parametrize("m", [3, 4, 5])
def test_fresh_extremes(m, regime):
    rng = np.random.default_rng(m)
    for _ in range(8 if m == 3 else 3):
        assert_within(
            cases.one_factor_case(rng, m, regime), *((1e-10, 1e-7) if m == 3 else (1e-5, 1e-3))
        )


@pytest.mark.parametrize(("m", "tolerance"), [(50, 2e-3), (200, 1.5e-2)])
def test_markov_chain(m, tolerance):
    case = cases.chain_case(np.random.default_rng(0), m)
    log_p = tm.pmnorm(None, case["upper"], None, case["sigma"], log=True, method=tm.GHK(16384))
    assert abs(log_p - case["log_p"]) <= tolerance


def marginal_from(entry):
    name, values = entry["name"], tensor(entry["parameters"], grad=True)
    if name in ("PGN", "student"):
        return (
            tm.marginals.PGN(values) if name == "PGN" else tm.marginals.StudentT(values[0])
        ), values
    return (tm.marginals.Logistic() if name == "logistic" else tm.marginals.Normal()), None


@pytest.mark.parametrize("case", load("mnorm"))
def test_mnorm(case):
    pairs = [marginal_from(entry) for entry in case["marginal"] or []]
    names = ["lower", "upper", "sigma"] + ["given_x"] * bool(case["given_ind"])
    inputs = {name: tensor(case[name], grad=True) for name in names}
    marginal = [pair[0] for pair in pairs] or None
    arguments = {
        **inputs,
        "mean": case["mean"],
        "given_ind": case["given_ind"],
        "marginal": marginal,
    }
    value, scores = tm.pmnorm(**arguments), tm.pmnorm_grad(**arguments)
    value.backward()
    close(value, case["p"], 1e-6)
    close(scores.value, case["p"], 1e-6)
    for name, leaf in inputs.items():
        close(leaf.grad, case[f"d_{name.removesuffix('_x')}"], 1e-6)
        close(getattr(scores, name), case[f"d_{name.removesuffix('_x')}"], 1e-6)
    for i, (_, parameters) in enumerate(pairs):
        if parameters is None:
            assert scores.marginal[i] is None
        else:
            close(parameters.grad, case["d_marginal"][i], 1e-6)
            close(scores.marginal[i], case["d_marginal"][i], 1e-6)
