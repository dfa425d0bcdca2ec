"""Input as people bring it: NumPy's arrays and masks, pandas' frames, lists and scalars."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, leaves, randn, some_marginals, tensor

LABELS = [[1, NAN, 0], [0, 1, 1]]
NULLABLE = pd.DataFrame(
    {
        "a": pd.array([1, 0], "Int64"),
        "b": pd.array([None, True], "boolean"),
        "c": pd.array([0, 1], "Float32"),
    }
)
MASKED = np.ma.array([[1, 7, 0], [0, 1, 1]], mask=np.isnan(LABELS))
WITH_MISSING = {
    "masked": MASKED,
    "masked booleans": MASKED.astype(bool),
    "masked rows": list(MASKED),
    "masked entries": [list(row) for row in MASKED],
    "nullable": NULLABLE,
    "objects": NULLABLE.to_numpy(),
    "lists with NA": NULLABLE.to_numpy().tolist(),
    "series": [row for _, row in NULLABLE.iterrows()],
    "mixed": pd.DataFrame({"a": [True, False], "b": [NAN, 1], "c": pd.Categorical([0, 1])}),
}


@pytest.mark.parametrize("name", WITH_MISSING)
def test_a_missing_entry_is_nan(name):
    loss, sigma, labels = tm.nn.MultivariateProbitLoss(), covariance(3), WITH_MISSING[name]
    assert loss([0, 1, 0], sigma, labels) == loss([0, 1, 0], sigma, tensor(LABELS))
    with pytest.raises(ValueError, match="x is NaN in row 0"):
        tm.dmnorm(labels, None, sigma)


@pytest.mark.parametrize(
    "x", [pd.DataFrame({"a": ["1"]}), pd.Series(pd.to_datetime(["2020"])), np.array([None])]
)
def test_what_is_no_number_is_refused(x):
    with pytest.raises(TypeError, match="x must hold real numbers"):
        tm.dmnorm(x, None, 1)


@pytest.mark.parametrize(
    "given",
    [
        pd.Index([0, 2]),
        pd.Series([0, 2], index=[5, 6]),
        pd.array([0, 2], "Int64"),
        pd.Series([True, False, True]),
    ],
)
def test_indices_from_pandas(given):
    x, sigma = randn(3), covariance(3)
    assert tm.dmnorm(x, None, sigma, given_ind=given) == tm.dmnorm(x, 0, sigma, given_ind=[0, 2])


@pytest.mark.parametrize("marginal", [None, some_marginals(3)])
def test_nan_in_both_limits_is_missing(marginal):
    loc, sigma = arguments = leaves(randn(3), covariance(3))
    d, x = tm.MultivariateNormalBox(loc, sigma, marginal=marginal), tensor([0.3, NAN, -1])
    found, expected = d.censored_log_prob(x, x), d.marginalize([0, 2]).log_prob(x[[0, 2]])
    close(found, expected)
    for a, b in zip(*(torch.autograd.grad(v, arguments) for v in (found, expected)), strict=True):
        close(a, b, 1e-10)


@pytest.mark.parametrize("sigma", [4, 4.0, np.float64(4), np.array(4.0), tensor(4)])
def test_a_scalar_sigma_is_one_variance(sigma):
    normal = torch.distributions.Normal(tensor(1), 2)
    close(tm.pmnorm(None, 0.5, 1, sigma), normal.cdf(tensor(0.5)))
    close(tm.MultivariateNormalBox(1, sigma).log_prob([[0], [3]]), normal.log_prob(tensor([0, 3])))
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 1\)"):
        tm.dmnorm([0, 0], None, sigma)


def test_an_array_may_be_reused_before_the_backward_pass():
    x, sigma, (mean,) = np.ones(3), np.eye(3), leaves(torch.zeros(3))
    value = tm.dmnorm(x, mean, sigma, log=True)
    x[:], sigma[0, 0] = 5, 9
    close(torch.autograd.grad(value, mean)[0], 1)


@pytest.mark.parametrize("n", [1, 3])
def test_any_strides_and_byte_order(n):
    x, sigma = randn(n, 1, 3).numpy(), covariance(3)
    for view in (x[::-1], x[:, ::-1], x[..., ::-1], x.astype(">f8"), np.broadcast_to(x, (n, 2, 3))):
        assert torch.equal(tm.dmnorm(view, None, sigma), tm.dmnorm(view.tolist(), None, sigma))


def rounded_singular():
    """Rank 1, which rounding to float32 leaves indefinite."""
    loadings = torch.tensor([0.3, 0.7, 1.1])
    sigma = torch.outer(loadings, loadings)
    assert torch.linalg.eigvalsh(sigma.double())[0] < -1e-10
    return sigma


@pytest.mark.parametrize(
    "convert",
    [list, torch.Tensor.tolist, lambda s: list(s.numpy()), lambda s: pd.DataFrame(s.numpy())],
)
def test_a_singular_float32_matrix_in_any_container(convert):
    close(tm.pmnorm(None, [0, INF, 1], None, convert(rounded_singular())), 0.5, 1e-6)


def test_a_singular_float32_array_under_the_compiler():
    f = torch.compile(lambda s: tm.pmnorm(None, 0, None, s), fullgraph=True, backend="eager")
    close(f(rounded_singular().numpy()), 0.5, 1e-3)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        f(rounded_singular().double().numpy())


def test_a_distribution_copies_the_array_of_a_marginal():
    df = np.array(5.0)
    d = tm.MultivariateNormalBox(0, [[5 / 3]], marginal=[tm.marginals.StudentT(df)])
    df += 10
    close(d.cdf([1]), stats.t(5).cdf(1), 1e-10)
