"""dmnorm_grad and pmnorm_grad."""

import pytest
import torch

import torchmnorm as tm
from tests.helpers import close, covariance, leaves, mixed_box, randn, tensor


@pytest.mark.parametrize("m", [3, 8])
@pytest.mark.parametrize("kind", ["dmnorm", "pmnorm"])
def test_scores_are_each_rows_backward(m, kind):
    mean, sigma, df, coefficients = leaves(randn(m), covariance(m), tensor(6.0), tensor([0.2, 0.1]))
    marginal = [tm.marginals.StudentT(df), tm.marginals.PGN(coefficients), *[None] * (m - 2)]
    lower, upper = mixed_box(2, 3, m - 1)
    own = (
        {"x": randn(2, 3, m)}
        if kind == "dmnorm"
        else {"lower": lower, "upper": upper, "given_x": randn(1)}
    )
    inputs = {"mean": mean, "sigma": sigma, **dict(zip(own, leaves(*own.values()), strict=True))}
    options = {"given_ind": [1], "marginal": marginal, "log": True}
    values, scores = (getattr(tm, name)(**inputs, **options) for name in (kind, f"{kind}_grad"))
    assert torch.equal(values, scores.value) and scores.marginal[2] is None
    pairs = [(leaf, getattr(scores, name)) for name, leaf in inputs.items()]
    for leaf, score in [
        *pairs,
        (df, scores.marginal[0][..., 0]),
        (coefficients, scores.marginal[1]),
    ]:
        assert score.shape[:2] == (2, 3)
        row, total = (
            torch.autograd.grad(v, leaf, retain_graph=True)[0] for v in (values[1, 2], values.sum())
        )
        close(score[1, 2], row[1, 2] if leaf.ndim == 3 else row, 1e-10)
        close(score.sum_to_size(leaf.shape), total, 1e-10)


def test_wrt_limits_the_work():
    found = tm.pmnorm_grad(None, randn(5, 3), None, covariance(3), wrt=("upper", "sigma"))
    assert [name for name, field in found._asdict().items() if field is not None] == [
        "value",
        "upper",
        "sigma",
    ]
    assert tm.dmnorm_grad(randn(3), None, covariance(3), wrt=()).x is None
    with pytest.raises(ValueError, match="wrt must be one of"):
        tm.dmnorm_grad(randn(3), None, covariance(3), wrt=("upper",))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_scores_need_no_grad_mode(mode):
    upper, sigma = randn(5, 3), covariance(3)
    options = {"marginal": [tm.marginals.StudentT(4), None, None]}
    expected = tm.pmnorm_grad(None, upper, None, sigma, **options)
    with mode():
        found = tm.pmnorm_grad(None, upper.clone(), None, sigma.clone(), **options)
    assert torch.equal(found.sigma, expected.sigma) and torch.equal(
        found.marginal[0], expected.marginal[0]
    )
