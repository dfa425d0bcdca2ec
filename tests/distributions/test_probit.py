"""The distribution of labels, and the losses' ways to mark missing ones and to set thresholds."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, leaves, randn, tensor

CUTS = [[0.2], [-1.0, 0.0, 0.7], [-0.5, 0.5]]


def by_factor(patterns, loc, loadings, cuts):
    """Their probabilities under one factor and unit noise, by Gauss and Hermite's rule."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    centres, found = loc.numpy()[:, None] + loadings.numpy() * nodes, 1
    for centre, cut, levels in zip(centres, cuts, np.array(patterns, int).T, strict=True):
        shares = np.diff(stats.norm.cdf(np.array([-INF, *cut, INF])[:, None] - centre), axis=0)
        found = found * shares[levels]
    return tensor(found @ weights / weights.sum())


def test_every_member_against_enumeration():
    loc, loadings = randn(3), randn(3, 1)
    patterns = tensor(list(itertools.product(range(2), range(4), range(3))))
    p = by_factor(patterns.numpy(), loc, loadings, CUTS)
    d = tm.MultivariateProbit(loc, tm.LowRank(loadings, 1.0).dense(), CUTS)
    close(d.log_prob(patterns), p.log(), 1e-8)
    close(d.log_prob([1, NAN, 0]).exp(), p.view(2, 4, 3)[1, :, 0].sum(), 1e-9)
    close(d.mean, p @ patterns, 1e-9)
    close(d.variance, p @ (patterns - p @ patterns).square(), 1e-9)
    close(d.expand([2]).mode, patterns[p.argmax()].expand(2, 3))
    draws = d.sample([20000])
    assert d.support.check(draws).all() and not d.support.check(tensor([2, 0, 0]))
    assert ((draws[:, None] == patterns).all(-1).double().mean(0) - p).abs().max() < 0.012
    stored = pickle.dumps(d)
    assert b"torchmnorm._" not in stored and pickle.loads(stored).mean.equal(d.mean)


@pytest.mark.parametrize("m", [1, 6, 13])
def test_the_mode_of_a_batch(m):
    loc, loadings = 0.5 * randn(4, m), 1 + torch.rand(m, 1).double()
    patterns = list(itertools.product(range(2), repeat=m))
    best = [patterns[by_factor(patterns, row, loadings, [[0]] * m).argmax()] for row in loc]
    close(tm.MultivariateProbit(loc, tm.LowRank(loadings, 1.0)).mode, best)


def test_gradients_for_thresholds_and_compiling():
    sigma = tensor([[1, 0.3], [0.3, 2]])

    def members(loc, first, second):
        d = tm.MultivariateProbit(loc, sigma, [first, second])
        return d.log_prob([[1, 2], [0, 1]]) + d.mean + d.variance

    inputs = leaves(randn(2), tensor([0.1]), tensor([-1, 0.5]))
    assert torch.autograd.gradcheck(members, inputs)
    close(torch.compile(members, backend="aot_eager", fullgraph=True)(*inputs), members(*inputs))


def test_thresholds_in_a_matrix_are_padded_with_infinity():
    padded = tensor([[0.2, INF, INF], CUTS[1], [-0.5, 0.5, INF]])
    loc, sigma = randn(3), covariance(3)
    close(*(tm.MultivariateProbit(loc, sigma, cuts).mean for cuts in (padded, CUTS)))


def test_bad_input():
    for cuts in ([1, 0], [NAN], [[0], [INF]], [-INF, 0], [0, INF, 1], [0, 0]):
        with pytest.raises(ValueError, match="thresholds of outcome"):
            tm.MultivariateProbit(0, torch.eye(2), cuts)
    for cuts in ([], CUTS):
        with pytest.raises(ValueError, match="one for each"):
            tm.MultivariateProbit(0, torch.eye(2), cuts)
    with pytest.raises(ValueError, match="row 1, column 0"):
        tm.MultivariateProbit(0, torch.eye(2)).log_prob([[0, 1], [2, 0]])
    d = tm.MultivariateProbit([[0, 1], [NAN, 0]], torch.eye(2), validate_args=False)
    for found in (d.mode, d.mean, d.log_prob([0, 1])):
        assert found[1].isnan().all() and found[0].isfinite().all()


def test_ignore_index():
    mean, sigma, target = randn(3, 2), covariance(2), torch.tensor([[1, -9], [-9, -9], [0, 1]])
    gaps = target.double().where(target >= 0, NAN)
    for make in (tm.nn.MultivariateProbitLoss, lambda **k: tm.nn.OrdinalProbitLoss([2, 3], **k)):
        loss, plain = make(ignore_index=-9), make()
        close(loss(mean, sigma, target), plain(mean, sigma, gaps))
        close(loss.predict_proba(mean, sigma, target), plain.predict_proba(mean, sigma, gaps))
        with pytest.raises(TypeError, match="ignore_index"):
            make(ignore_index=0.5)


def test_set_thresholds():
    loss = tm.nn.OrdinalProbitLoss([2, 4, 3], dtype=torch.float64)
    loss.set_thresholds(CUTS)
    loc, loadings = randn(3), randn(3, 1)
    expected = -by_factor([[1, 2, 0]], loc, loadings, CUTS).log()[0]
    close(loss(loc, tm.LowRank(loadings, 1.0), [1, 2, 0]), expected, 1e-8)
    with pytest.raises(ValueError, match=r"n_levels=\(3, 3, 3\)"):
        loss.set_thresholds([0, 1])
