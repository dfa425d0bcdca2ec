import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import distributions
from torch.distributions import kl_divergence
from torch.utils.checkpoint import checkpoint

import torchmnorm as tm
from oracles import truncated as oracle
from tests.helpers import INF, close, covariance, leaves, mixed_box, randn, tensor

Box, Cut = tm.MultivariateNormalBox, tm.TruncatedMultivariateNormal
LOWER, UPPER = [0, -INF, -1, -INF], [INF, 2, 1, INF]


def members(d):
    x = d.mean.detach()
    other = Box(x, torch.eye(x.shape[-1], dtype=x.dtype, device=x.device))
    values = [d.mean, d.covariance_matrix, d.mode, d.entropy(), d.log_prob(x), d.log_cdf(x)]
    return [*values, d.log_box_prob(x - 1, x, complement=True), kl_divergence(d, other)]


def total(loc, sigma):
    d = Box(loc, sigma).truncate(LOWER, UPPER)
    return sum(value.sum() for value in (*members(d), d.rsample([2])))


def test_the_forms_of_the_matrix_agree():
    low_rank = tm.LowRank(randn(4, 1), 0.5 + randn(4).abs())
    loc, sigma = randn(4), low_rank.dense()
    wanted = members(Cut(loc, sigma, LOWER, UPPER))
    for form in (
        {"scale_tril": torch.linalg.cholesky(sigma)},
        {"precision_matrix": sigma.inverse()},
        {"covariance_matrix": low_rank},
    ):
        for pair in zip(members(Cut(loc, lower=LOWER, upper=UPPER, **form)), wanted, strict=True):
            close(*pair, 1e-8)
    with pytest.raises(ValueError, match="exactly one of"):
        Cut(loc, sigma, scale_tril=sigma)


@pytest.mark.kernels
def test_the_mode_solves_bounded_least_squares():
    loc, sigma, (lower, upper) = 2 * randn(5, 7), covariance(7), mixed_box(5, 7)
    whiten = torch.linalg.cholesky(sigma).inverse()
    for row, found in enumerate(Cut(loc, sigma, lower, upper).mode):
        fit = optimize.lsq_linear(whiten, whiten @ loc[row], (lower[row], upper[row]), "bvls")
        close(found, fit.x, 1e-9)
    inputs = leaves(loc[0], sigma, lower[0], upper[0])
    assert torch.autograd.gradcheck(
        lambda loc, s, *box: Cut(loc, (s + s.T) / 2, *box).mode, inputs, fast_mode=True
    )


def test_probabilities_of_boxes():
    normal = Box(randn(3), covariance(3))
    d, mass = (
        normal.truncate([0, -INF, -1], [INF, 2, 1]),
        normal.box_prob([0, -INF, -1], [INF, 2, 1]),
    )
    wanted = normal.box_prob([0, -1, -1], [0.7, 0.7, 0.7]) / mass
    close(d.box_prob(-1, 0.7), wanted)
    close(d.box_prob(-1, 0.7, complement=True), 1 - wanted, 1e-10)
    assert d.box_prob(None, None) == 1 and d.box_prob(None, None, complement=True) == 0
    assert d.box_prob(3, 4) == 0
    close(d.box_prob(3, 4, complement=True), 1, 1e-10)
    far = normal.log_box_prob([40, -INF, -1], [INF, 2, 1]) - mass.log()
    close(d.log_box_prob(None, [40, INF, INF], complement=True), far, 1e-10)
    with pytest.raises(ValueError, match="swapped"):
        d.box_prob(9, 8)


def test_divergences_against_a_grid():
    nodes, weights = oracle.rule(24)
    x, volume = torch.cartesian_prod(nodes, nodes), torch.cartesian_prod(weights, weights).prod(1)
    p, loc, sigma = Cut(randn(2), covariance(2), 0, 1), randn(2), covariance(2)
    for q in (
        Box(loc, sigma),
        distributions.MultivariateNormal(loc, sigma),
        distributions.LowRankMultivariateNormal(loc, randn(2, 1), sigma.diag()),
        distributions.Independent(distributions.Normal(loc, sigma.diag()), 1),
        Cut(loc, sigma, [0, -INF], [3, INF]),
    ):
        wanted = volume @ (p.log_prob(x).exp() * (p.log_prob(x) - q.log_prob(x)))
        close(kl_divergence(p, q), wanted, 1e-9)
        assert kl_divergence(q, p) == INF


def test_a_divergence_keeps_its_digits_in_a_far_tail():
    """Both are exponential there, with the rates 1e4 and 2e4."""
    loc, variance = leaves(tensor([0]), tensor([[1]]))
    p = Cut(loc, variance, 1e4)
    value = kl_divergence(p, Cut([-1e4], [[1]], 1e4))
    close(value, 1 - math.log(2), 1e-7)
    close(torch.autograd.grad(value, variance)[0], 1, 1e-6)
    many = Cut(randn(7), covariance(7), 2)
    assert kl_divergence(many, many) == 0


def test_divergences_broadcast_and_differentiate():
    def divergence(loc, lower, other):
        return kl_divergence(Cut(loc, sigma, lower), Cut(other, 2 * sigma, lower - 1))

    sigma, inputs = covariance(2), leaves(randn(3, 1, 2), randn(2), randn(4, 2))
    assert divergence(*inputs).shape == (3, 4)
    assert torch.autograd.gradcheck(divergence, inputs, fast_mode=True)


def test_what_is_unsupported_says_so():
    d = Cut(0, torch.eye(2), 0)
    uniform = distributions.Independent(distributions.Uniform(torch.zeros(2), 1), 1)
    for call in (lambda: d.icdf(d.mean), d.enumerate_support, lambda: kl_divergence(d, uniform)):
        with pytest.raises(NotImplementedError, match=r"\w+ \w+"):
            call()
    with pytest.raises(ValueError, match="same number of components"):
        kl_divergence(d, Cut(0, torch.eye(3)))


@pytest.mark.parametrize("registry", [distributions.biject_to, distributions.transform_to])
def test_the_support_has_a_bijection(registry):
    lower, upper, x = leaves(tensor(LOWER), tensor(UPPER), 3 * randn(6, 4))
    support = Cut(0, covariance(4), lower, upper).support
    transform = registry(support)
    y = transform(x)
    assert support.check(y).all() and support.check(transform(100 * x.sign())).all()
    close(transform.inv(y), x, 1e-10)
    slopes = torch.autograd.grad(y.sum(), [x, lower, upper])
    close(transform.log_abs_det_jacobian(x, y), slopes[0].log().sum(1), 1e-10)
    close(slopes[1] + slopes[2], [6, 6, 6, 0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_low_precision_keeps_its_own_draws(dtype):
    d = Cut(torch.zeros(2, dtype=dtype), torch.eye(2, dtype=dtype), [20.7, 0.3], [INF, 0.31])
    draws = d.rsample([200])
    assert d.log_prob(draws).isfinite().all() and d.support.check(draws).all()
    assert all(value.dtype == dtype for value in (draws, *members(d)))


def test_truncate_follows_its_parent_in_float64():
    loc, lower = torch.zeros(3), torch.zeros(2)
    root = torch.tensor([[1, 0, 0], [1, 3e-4, 0], [0, 0, 1]])
    d = Box(loc, scale_tril=root).marginalize([0, 1]).truncate(lower, None)
    loc += 0.5
    lower[1] = -INF
    x = [1, 1 + 6e-4]
    wanted = (
        Box(loc.double(), scale_tril=root.double()).marginalize([0, 1]).truncate([0, -INF], None)
    )
    close(d.log_prob(x), wanted.log_prob(x), 1e-6)
    close(pickle.loads(pickle.dumps(d)).mean, 1.0091604, 1e-6)


def assert_same_run(f, wrapped):
    inputs, results = leaves(randn(2, 4), covariance(4)), []
    for run in (f, wrapped):
        torch.manual_seed(0)
        value = run(*inputs)
        slopes = torch.autograd.grad(value, inputs)
        results.append(torch.cat([t.flatten() for t in (value, *slopes)]))
    close(*results, 1e-10)


def test_every_member_under_checkpointing():
    assert_same_run(total, lambda *inputs: checkpoint(total, *inputs, use_reentrant=False))


def test_draws_and_moments_under_the_compiler():
    def f(loc, sigma):
        d = Cut(loc, sigma, LOWER, UPPER, validate_args=True)
        return (d.rsample() * d.mean).sum()

    assert_same_run(f, torch.compile(f, fullgraph=True, backend="aot_eager"))


def test_every_member_under_vmap():
    def flat(loc, sigma):
        return torch.cat([v.flatten() for v in members(Cut(loc, sigma, LOWER, UPPER))])

    loc, sigma = randn(2, 4), covariance(4, 2)
    close(torch.vmap(flat)(loc, sigma)[1], flat(loc[1], sigma[1]))
    slopes = torch.vmap(torch.func.grad(total), randomness="different")(loc, sigma)
    assert slopes.shape == (2, 4) and slopes.isfinite().all()


@pytest.mark.parametrize(("device", "rows"), [("meta", 2), ("cpu", 0)])
def test_shapes_without_data(device, rows):
    d = Cut(torch.zeros(rows, 4, device=device), np.eye(4), LOWER, UPPER)
    for value in (*members(d), d.rsample()):
        assert value.shape[0] == rows and value.device.type == device


@pytest.mark.parametrize("name", ["mode", "expectation", "reparameterize", "draw_gradient"])
def test_opcheck(name):
    lower, rest = -randn(4, 2).abs(), (torch.tensor([0, 1, 1, 0]), 52, True, "a b c")
    tensors = lower, tensor([[1, INF]]), randn(1, 2), covariance(2, 2)
    draws = lower + 0.5, torch.arange(4)
    natural, forms = leaves(randn(4, 3, 3), randn(4, 1, 3, 3))
    arguments = {
        "mode": (*tensors, *rest),
        "expectation": (natural, forms, lower, *tensors, *rest, 256, 0, False),
        "reparameterize": (*draws, *leaves(*tensors), *rest),
        "draw_gradient": (randn(4, 2), [True, False, True, True], *draws, *tensors, *rest),
    }
    operator = getattr(torch.ops.torchmnorm, f"truncated_{name}").default
    assert set(torch.library.opcheck(operator, arguments[name]).values()) == {"SUCCESS"}
