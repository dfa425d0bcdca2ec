"""What torch promises of any operator: hooks on saved tensors, other devices, tracing, defaults."""

import contextlib
import functools
import warnings

import pytest
import torch
import torch._lazy.ts_backend
from torch.distributions import MultivariateNormal, kl_divergence
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import torchmnorm as tm
from tests.helpers import INF, close, covariance, leaves, randn, some_marginals, tensor
from tests.runtime.public_calls import CALLS, FIRST_ORDER_ONLY, inputs
from torchmnorm._runtime.transforms import grad, vjp

each_call = pytest.mark.parametrize("name", CALLS)
Box = tm.MultivariateNormalBox


def gradients(value, arguments, **options):
    found = torch.autograd.grad(value.square().sum(), arguments, allow_unused=True, **options)
    return [g for g in found if g is not None]


def derivatives(name, f, arguments):
    torch.manual_seed(1)
    arguments = leaves(*arguments)
    value = f(*arguments)
    if name in FIRST_ORDER_ONLY:
        return [value, *gradients(value, arguments)]
    first = gradients(value, arguments, create_graph=True)
    return [value, *first, *gradients(torch.cat([g.flatten() for g in first]), arguments)]


@each_call
def test_hooks_on_saved_tensors(name):
    f, arguments = CALLS[name], inputs()
    expected = derivatives(name, f, arguments)
    checkpointed = derivatives(
        name, functools.partial(checkpoint, f, use_reentrant=False), arguments
    )
    with torch.autograd.graph.save_on_cpu():
        moved = derivatives(name, f, arguments)
    for found in (checkpointed, moved):
        for a, b in zip(found, expected, strict=True):
            close(a, b)


@pytest.mark.parametrize(
    "context",
    [contextlib.nullcontext, torch.no_grad, torch.inference_mode, torch.autograd.graph.save_on_cpu],
)
def test_the_librarys_own_transforms(context):
    with context():
        x = randn(3)
        close(grad(lambda v: v.sin().sum())(x), x.cos())
        close(vjp(torch.sin, x)[1](2 * x)[0], 2 * x * x.cos())
        close(tm.dmnorm_grad(x, None, torch.eye(3), log=True).mean, x)


def test_the_librarys_own_transforms_compose_with_torchs():
    x, slope = randn(4), grad(torch.sin)
    close(torch.func.vmap(torch.func.grad(slope))(x), -x.sin())
    f = torch.compile(lambda v: vjp(torch.sin, v)[1](v)[0], fullgraph=True, backend="aot_eager")
    close(f(x), x * x.cos())


@pytest.fixture(scope="module")
def lazy():
    with contextlib.suppress(RuntimeError):  # it can be started only once
        torch._lazy.ts_backend.init()
    return torch.device("lazy")


class NoFloat64Away(torch.overrides.TorchFunctionMode):
    """Apple's accelerator has no float64."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        for t in result if isinstance(result, (tuple, list)) else [result]:
            assert not (isinstance(t, torch.Tensor) and t.dtype == torch.float64 and not t.is_cpu)
        return result


@each_call
def test_round_trip_to_another_device(name, lazy):
    f, at_home = CALLS[name], leaves(*inputs(torch.float32))
    away = leaves(*(t.to(lazy) for t in at_home))
    torch.manual_seed(1)
    expected = f(*at_home)
    torch.manual_seed(1)
    with NoFloat64Away():
        value = f(*away)
    found = gradients(value, away)
    for a, b in zip([value, *found], [expected, *gradients(expected, at_home)], strict=True):
        assert a.device.type == "lazy" and a.dtype == torch.float32
        close(a.cpu(), b, 1e-4)


@pytest.mark.parametrize("method", ["auto", tm.Auto(0.1)], ids=str)
def test_compiled_autograd(method):
    x, mean, sigma = inputs()
    mean, sigma = leaves(mean, sigma)

    def loss():
        return (tm.pmnorm(None, x, mean, sigma, method=method) + tm.dmnorm(x, mean, sigma)).sum()

    expected, value = torch.autograd.grad(loss(), (mean, sigma)), loss()
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend="eager", fullgraph=True)):
        value.backward()
    close(mean.grad, expected[0])
    close(sigma.grad, expected[1])


def test_a_batch_of_cotangents():
    x, mean, sigma = inputs()
    found = torch.autograd.functional.jacobian(
        lambda m: tm.dmnorm(x, m, sigma, log=True), mean, vectorize=True
    )
    close(found, (x - mean) @ sigma.inverse())


def jit_trace(f, example):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return torch.jit.trace(f, example, check_trace=False)


@pytest.mark.parametrize(
    "trace", [jit_trace, lambda f, x: make_fx(f)(x), lambda f, x: make_fx(f, pre_dispatch=True)(x)]
)
def test_a_trace_keeps_no_branch_on_values(trace):
    sigma = covariance(3)

    def f(x):
        density = tm.dmnorm(x, None, sigma, marginal=some_marginals(3), log=True)
        return density, Box(0, sigma).censored_log_prob(x, x.clamp(min=0))

    traced, x = trace(f, randn(2, 3).abs()), tensor([[-INF, 0, 1], [1, -1, 0]])
    for a, b in zip(traced(x), f(x), strict=True):
        close(a, b)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_kl_divergence_in_half_precision(dtype):
    arguments = [t.to(dtype) for t in (randn(3), covariance(3), randn(3), covariance(3))]
    found = kl_divergence(Box(*arguments[:2]), Box(*arguments[2:]))
    exact = [t.double() for t in arguments]
    expected = kl_divergence(MultivariateNormal(*exact[:2]), MultivariateNormal(*exact[2:]))
    assert found.dtype == dtype
    close(found, expected, torch.finfo(dtype).eps)


@pytest.mark.parametrize("shape", [(-1,), (2, -1), (-3, 1)])
def test_expand_takes_no_negative_size(shape):
    with pytest.raises(ValueError, match="cannot expand"):
        Box(randn(3), covariance(3)).expand(shape)


@pytest.mark.parametrize("m", [1, 2, 3])
def test_hessian_of_the_gradient_bound(m):
    x, sigma = randn(m), 9 * covariance(m)

    def bound(x, sigma):
        return tm.bounds.log_cdf_grad_upper(x, None, sigma).log()

    assert torch.autograd.gradgradcheck(bound, leaves(x, sigma), atol=1e-4)
    # At the mean, and with independent components, two norms are 0.
    hessian = torch.autograd.functional.hessian(bound, (0 * x, 1e-4 * torch.eye(m).double()))
    assert all(block.isfinite().all() for row in hessian for block in row)
