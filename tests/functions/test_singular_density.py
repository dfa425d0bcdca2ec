import pickle

import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck, gradgradcheck

import torchmnorm as tm
from tests.helpers import INF, NAN, close, leaves, randn, tensor


def log_density(x, mean, sigma, **options):
    return tm.dmnorm(x, mean, sigma, log=True, allow_singular=True, **options)


@pytest.mark.parametrize(("m", "rank"), [(2, 1), (5, 3), (5, 5), (40, 7)])
@pytest.mark.parametrize("scale", [1e-3, 1, 100])
def test_it_agrees_with_scipy_on_and_off_the_support(m, rank, scale):
    root, mean = scale * randn(m, rank), randn(m)
    x = mean + torch.cat([randn(4, rank) @ root.mT, scale * randn(2, m)])
    expected = stats.multivariate_normal(mean, root @ root.mT, allow_singular=True).logpdf(x)
    assert (expected[4:] == -INF).all() == (rank < m)
    close(log_density(x, mean, root @ root.mT), expected, 1e-9)
    close(log_density(x, mean, tm.LowRank(root, 0.0)), expected, 1e-9)
    close(log_density(x.float(), mean.float(), root.float() @ root.float().mT), expected, 2e-3)


def test_derivatives_along_the_support():
    def on_support(z, mean, root):
        return log_density(mean + root @ z, mean, root @ root.mT)

    # Repeated eigenvalues too.
    for root in (randn(4, 2), torch.eye(4, 2).double()):
        inputs = leaves(randn(2), randn(4), root)
        assert gradcheck(on_support, inputs, check_forward_ad=True, fast_mode=True)
        assert gradgradcheck(on_support, inputs, fast_mode=True)
    compiled = torch.compile(on_support, backend="aot_eager", fullgraph=True)
    close(compiled(*inputs), on_support(*inputs))
    rows = tm.dmnorm_grad([2, 2], None, torch.ones(2, 2), log=True, allow_singular=True)
    close(rows.x, [-1, -1], 1e-6)


def test_distributions_keep_the_option():
    root = randn(4, 2)
    d = tm.MultivariateNormalBox(randn(4), root @ root.mT, allow_singular=True)
    for each in (
        d,
        d.marginalize([0, 2, 3]),
        d.condition([1], [0.3]),
        pickle.loads(pickle.dumps(d)),
    ):
        x = each.sample([5])
        oracle = stats.multivariate_normal(each.mean, each.covariance_matrix, allow_singular=True)
        close(each.log_prob(x), oracle.logpdf(x), 1e-9)


def test_odd_and_bad_rows():
    close(
        log_density([[0, 0], [0, 1], [INF, 0]], None, torch.zeros(2, 2).double()), [0, -INF, -INF]
    )
    sigma = tensor([[[1, 1], [1, 1]], [[1, 2], [2, 1]], [[NAN, 0], [0, 1]]])
    x = tensor([[[1, 1]], [[NAN, 0]]])
    found = log_density(x, None, sigma, validate=False)
    assert found.isnan().tolist() == [[False, True, True], [True] * 3]
    with pytest.raises(ValueError, match="not positive semidefinite in row 1"):
        log_density(x[0], None, sigma[:2])
    with pytest.raises(ValueError, match="x is NaN in row 1"):
        log_density(x, None, sigma[0])
    with pytest.raises(ValueError, match="allow_singular=True"):
        tm.dmnorm(x[0], None, sigma[0])
