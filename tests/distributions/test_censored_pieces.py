"""Rows with scattered gaps are conditioned a piece at a time."""

import math

import pytest
import torch

import torchmnorm as tm

M = 60


def rows_with_gaps(n):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, M, generator=generator, dtype=torch.float64)
    return x.masked_fill(torch.rand(n, M, generator=generator) < 0.2, math.nan)


def family(df, rho, **options):
    sigma = rho ** (torch.arange(M)[:, None] - torch.arange(M)).abs()
    if df is None:
        return tm.MultivariateNormalBox(0, sigma, **options)
    return tm.MultivariateStudentTBox(df, 0, sigma, **options)


@pytest.mark.parametrize("df", [None, 5])
def test_pieces_keep_little_and_change_no_derivative(df):
    x, rho, kept = rows_with_gaps(400), torch.tensor(0.5).double().requires_grad_(), []

    def derivatives(total):
        (slope,) = torch.autograd.grad(total, rho, create_graph=True)
        return torch.stack([total, slope, *torch.autograd.grad(slope, rho)]).detach()

    with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t.numel()), lambda t: t):
        family(df, rho).censored_log_prob(x, x)
    assert sum(kept) < 20 * x.numel()
    # Each row's density of its observed entries, which forms no sweep.
    d = family(df, rho)
    parts = [d.marginalize(~row.isnan()).log_prob(row[~row.isnan()]) for row in x]
    found = derivatives(family(df, rho).censored_log_prob(x, x).sum())
    torch.testing.assert_close(found, derivatives(sum(parts)), rtol=1e-9, atol=0)


def test_an_error_names_the_callers_row():
    lower = rows_with_gaps(400)
    upper = lower.clone()
    lower[391, 3], upper[391, 3] = 1, 0
    with pytest.raises(ValueError, match="row 391"):
        family(None, torch.tensor(0.5)).censored_log_prob(lower, upper)


@pytest.mark.parametrize("written_out", [False, True])
def test_rows_with_gaps_alone_need_no_probability(monkeypatch, written_out):
    sigma, x = tm.LowRank(torch.ones(M, 1).double(), 1.0), rows_with_gaps(3)
    d = tm.MultivariateNormalBox(0, sigma.dense() if written_out else sigma)
    expected = [d.marginalize(~row.isnan()).log_prob(row[~row.isnan()]) for row in x]
    monkeypatch.delattr("torchmnorm._ops.box.probability.BoxProbability.quiet_kernel")
    torch.testing.assert_close(d.censored_log_prob(x, x), torch.stack(expected))
