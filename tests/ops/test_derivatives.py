"""Every order, both modes, and the transforms of torch.func."""

import itertools

import numpy as np
import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

import torchmnorm as tm
from oracles import cases, oracle
from tests.helpers import INF, close, covariance, leaves, mixed_box, randn, tensor
from torchmnorm.marginals import PGN, Logistic, StudentT

SMOOTH = tm.GHK(64, "none", False, gradient="pathwise")


def even(sigma):
    return (sigma + sigma.mT) / 2


def check_two_orders(f, inputs, batched=True, **options):
    inputs = leaves(*inputs)
    options = {"check_batched_grad": batched, **options}
    assert torch.autograd.gradcheck(
        f, inputs, check_forward_ad=True, check_batched_forward_grad=batched, **options
    )
    assert torch.autograd.gradgradcheck(
        f, inputs, check_fwd_over_rev=True, fast_mode=True, **options
    )


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize(
    ("m", "method"),
    [(1, "auto"), (2, "auto"), (3, "auto"), (4, "auto"), (5, "gassmann"), (3, SMOOTH), (7, SMOOTH)],
)
def test_probability(m, method, log):
    lower, upper = mixed_box(2, m)
    lower[0, 0], upper[0, 0] = -INF, INF
    check_two_orders(
        lambda a, b, mean, sigma: tm.pmnorm(a, b, mean, even(sigma), log=log, method=method),
        (lower, upper, 0.3 * randn(m), covariance(m)),
    )


@pytest.mark.parametrize("m", [1, 2, 3])
def test_probability_in_a_tail(m):
    check_two_orders(
        lambda b, sigma: tm.pmnorm(None, b, None, even(sigma), log=True),
        (randn(2, m) - 12, covariance(m, 2)),
    )


@pytest.mark.parametrize("log", [True, False])
@pytest.mark.parametrize(("m", "given_ind"), [(1, None), (3, None), (3, [2]), (13, None)])
def test_density(m, given_ind, log):
    check_two_orders(
        lambda x, mean, sigma: tm.dmnorm(x, mean, even(sigma), given_ind=given_ind, log=log),
        (randn(2, 2, m), randn(m), covariance(m, 2) if m < 9 else covariance(m)),
    )


def test_conditioning_with_marginals():
    def log_p(lower, upper, given_x, mean, sigma, df, coefficients):
        marginal = [StudentT(df), PGN(coefficients), Logistic(), StudentT(df)]
        options = {"given_ind": [0], "marginal": marginal, "log": True}
        point = torch.cat([given_x, mean[1:].expand(3, 3) + 0.4], 1)
        density = tm.dmnorm(point, mean, even(sigma), **options)
        return tm.pmnorm(lower, upper, mean, even(sigma), given_x=given_x, **options), density

    inputs = (
        *mixed_box(3, 3),
        tensor([[0.2], [-1], [6]]),
        randn(4),
        covariance(4),
        tensor(4.5),
        tensor([0.3, -0.1]),
    )
    check_two_orders(log_p, inputs)


def test_samples_and_conditional_moments():
    def draw(mean, sigma):
        generator = torch.Generator().manual_seed(0)
        return tm.rmnorm(2, mean, even(sigma), generator=generator), *tm.cmnorm(
            mean, even(sigma), [1], [0.5]
        )

    # gradcheck's own vmap refuses any random operation.
    check_two_orders(draw, (randn(3), covariance(3, 2)), batched=False)


@pytest.mark.parametrize(
    ("m", "tolerance"), [(1, 1e-7), (2, 1e-7), (3, 1e-7), (4, 1e-7), (5, 1e-7), (7, 2e-2)]
)
@pytest.mark.parametrize("shift", [0, -5])
def test_hessian_against_the_oracle(m, tolerance, shift):
    rng = np.random.default_rng(m)
    (loadings, diag), upper = cases.factor_model(rng, m), rng.normal(size=m) + shift
    exact = oracle.factor(np.full(m, -INF), upper, loadings, diag)
    expected = 2 * exact["d_sigma"] - np.outer(exact["d_upper"], exact["d_upper"])

    def log_p(upper):
        return tm.pmnorm(None, upper, None, loadings @ loadings.T + np.diag(diag), log=True)

    close(torch.autograd.functional.hessian(log_p, tensor(upper)), expected, tolerance)
    for outer, inner in itertools.product((jacfwd, jacrev), repeat=2):
        close(outer(inner(log_p))(tensor(upper)), expected, tolerance)


@pytest.mark.parametrize("transforms", list(itertools.product((jacfwd, jacrev), repeat=3)))
def test_third_order_in_every_mode(transforms):
    # The orthant probability of a pair is 1/4 + asin(rho) / 2 pi.
    def f(rho):
        return tm.pmnorm(None, 0, None, [[1, rho], [rho, 1]])

    for transform in transforms:
        f = transform(f)
    close(f(tensor(0.4)), (1 + 2 * 0.4**2) / (1 - 0.4**2) ** 2.5 / (2 * np.pi), 1e-10)


def model(theta):
    """One function through every operator, with an infinite limit."""
    sigma = torch.eye(3) + torch.outer(theta[:3], theta[:3])
    marginal = [StudentT(4 + theta[3] ** 2), PGN(theta[4:]), None]
    upper = torch.stack([theta[:2], torch.stack([theta[2], tensor(INF)])])
    options = {"given_ind": [2], "marginal": marginal, "log": True}
    box = tm.pmnorm(-3, upper, theta[1:4], sigma, given_x=theta[:1], **options)
    return box.sum() + tm.dmnorm(theta[2:], None, sigma, **options)


def test_all_hessians_agree_with_differences():
    theta, step = 0.5 * randn(5), 1e-5 * torch.eye(5, dtype=torch.float64)
    expected = torch.stack([(grad(model)(theta + h) - grad(model)(theta - h)) / 2e-5 for h in step])
    for outer, inner in itertools.product((jacfwd, jacrev), repeat=2):
        close(outer(inner(model))(theta), expected, 1e-6)
    close(torch.autograd.functional.hessian(model, theta, vectorize=True), expected, 1e-6)


def test_vmap_composes():
    thetas, tangent = 0.5 * randn(3, 5), randn(5)
    for f in (model, grad(model), hessian(model), lambda t: jvp(model, (t,), (tangent,))[1]):
        close(vmap(f)(thetas), torch.stack([f(theta) for theta in thetas]), 1e-10)
    close(grad(lambda t: vmap(model)(t).sum())(thetas), vmap(grad(model))(thetas))


@pytest.mark.parametrize("dims", list(itertools.product((None, 0), (None, 1), (None, 0)))[1:])
@pytest.mark.parametrize("matrices", [(), (2,), (4, 2)])
@pytest.mark.parametrize(
    "function", [tm.dmnorm, lambda *a: tm.pmnorm(None, *a)], ids=["density", "box"]
)
def test_vmap_over_any_arguments(dims, matrices, function):
    stacks = randn(3, 4, 2, 3), randn(3, 3), covariance(3, 3, *matrices)
    arguments = [s[0] if d is None else s.movedim(0, d) for s, d in zip(stacks, dims, strict=True)]
    f = torch.func.grad_and_value(lambda *a: function(*a).square().sum(), argnums=(0, 1, 2))
    gradients, values = vmap(f, dims)(*arguments)
    for k in range(3):
        expected, value = f(*(s[0 if d is None else k] for s, d in zip(stacks, dims, strict=True)))
        close(values[k], value)
        for a, b in zip(gradients, expected, strict=True):
            close(a[k], b)


def kernel_calls(f):
    with torch.profiler.profile(record_shapes=True) as profile:
        f()
    return [event for event in profile.events() if event.name == "torchmnorm_kernels::box"]


def test_vmap_makes_one_kernel_call():
    sigma = covariance(3)
    f = vmap(vmap(lambda upper: tm.pmnorm(None, upper, None, sigma)))
    assert len(kernel_calls(lambda: f(randn(5, 4, 3)))) == 1


def test_a_density_may_be_changed_in_place_like_torchs():
    (x,), sigma = leaves(randn(4, 3)), covariance(3)
    expected = -x @ sigma.inverse()
    tm.dmnorm(x, None, sigma, log=True).mul_(2).sum().backward()
    close(x.grad, 2 * expected)


def test_only_wanted_gradients_are_computed():
    (upper,) = leaves(randn(50, 7))
    value = tm.pmnorm(-5, upper, randn(7), covariance(7)).sum()
    (call,) = kernel_calls(value.backward)
    assert call.input_shapes[21:27] == [[], [50, 7], [], [], [], []]  # from d_lower to d_sigma


def test_a_shared_sigma_is_never_expanded():
    upper, sigma = leaves(randn(64, 20), covariance(20))
    with torch.profiler.profile(profile_memory=True) as profile:
        (tm.pmnorm(None, upper, None, sigma) + tm.dmnorm(upper, None, sigma)).sum().backward()
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < 64 * 20 * 20
