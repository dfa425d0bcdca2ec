"""Transforms, compiling, batching and bad input, for Student's t and the quantiles."""

import pytest
import torch
from torch.func import grad, jacfwd, jacrev, vmap
from torch.utils.checkpoint import checkpoint

import torchmnorm as tm
from tests.functions.student.helpers import check_derivatives
from tests.helpers import INF, NAN, close, covariance, leaves, mixed_box, randn, tensor

# Each is a function of a vector, a mean, a matrix and df, with one value a row.
FUNCTIONS = {
    "dmvt": lambda x, *rest, **options: tm.dmvt(x, *rest, log=True, **options),
    "pmvt": lambda x, *rest, **options: tm.pmvt(None, x, *rest, log=True, **options),
    "qmvt": lambda x, *rest, **options: tm.qmvt(0.5 + 0.1 * x[..., 0], *rest, **options),
}
each_function = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)


def arguments(*batch):
    return randn(*batch, 2), randn(2), covariance(2), 2 + 9 * torch.rand(batch).double()


@pytest.mark.parametrize("complement", [False, True])
def test_two_orders_in_both_modes(complement):
    def f(lower, upper, mean, sigma, df, delta):
        sigma = 0.5 * (sigma + sigma.mT)
        options = {"delta": delta, "log": complement, "complement": complement}
        return tm.pmvt(lower, upper, mean, sigma, df, **options)

    lower, upper = tensor([[-1, -INF], [0.2, -2]]), tensor([1.5, 0.4])
    inputs = leaves(lower, upper, randn(2), covariance(2), tensor([1.5, 20]), randn(2))
    check_derivatives(f, *inputs)


def test_the_third_derivative_in_any_order_of_modes():
    def cauchy(x):
        return tm.pmvt(None, x, None, [[1.0]], 1.0)

    x = tensor(0.7)
    exact = (6 * x * x - 2) / (1 + x * x) ** 3 / torch.pi
    for a, b, c in ((jacfwd, jacfwd, jacfwd), (jacrev, jacfwd, jacrev)):
        close(a(b(c(cauchy)))(x), exact, 1e-6)


@each_function
def test_vmap_and_hessians(f):
    x, mean, sigma, df = arguments(3)
    assert torch.equal(vmap(f, (0, None, None, 0))(x, mean, sigma, df), f(x, mean, sigma, df))
    by_row = vmap(grad(f, (1, 2, 3)), (0, None, None, 0))(x, mean, sigma, df)
    for found, exact in zip(by_row, grad(f, (1, 2, 3))(x[1], mean, sigma, df[1]), strict=True):
        close(found[1], exact)

    def total(sigma):
        return f(x[:2], mean, 0.5 * (sigma + sigma.mT), df[:2]).sum()

    close(torch.func.hessian(total)(sigma), torch.autograd.functional.hessian(total, sigma), 1e-9)


@each_function
def test_compiling_and_checkpointing(f):
    inputs = leaves(*arguments(3))
    value = f(*inputs)
    exact = torch.autograd.grad(value.sum(), inputs)
    compiled = torch.compile(f, fullgraph=True, backend="aot_eager")
    for found in (compiled(*inputs), checkpoint(f, *inputs, use_reentrant=False)):
        close(found, value)
        for gradient, expected in zip(torch.autograd.grad(found.sum(), inputs), exact, strict=True):
            close(gradient, expected)


def test_the_operators_pass_opcheck():
    x, mean, sigma, df = leaves(randn(3, 2), randn(1, 2), covariance(2, 1), tensor([[4.0]]))
    shared = (sigma, None, False, 52, "auto", [], 0.0, None, True, False, True, "upper mean sigma")
    checks = ("test_schema", "test_autograd_registration", "test_faketensor")
    box = (None, x, mean, None, df, *shared, False)
    torch.library.opcheck(torch.ops.torchmnorm.student_box.default, box, test_utils=checks)
    quantile = (-df, mean, df, *shared, False)
    torch.library.opcheck(
        torch.ops.torchmnorm.equicoordinate_quantile.default, quantile, test_utils=checks
    )


@each_function
def test_shapes_dtypes_and_devices(f):
    x, mean, _, df = arguments(3)
    sigma = covariance(2, 2, 1)
    value = f(x, mean, sigma, df)
    assert value.shape == (2, 3) and torch.equal(value[1], f(x, mean, sigma[1, 0], df))
    single = f(x.float(), mean.float(), sigma.float(), df.float())
    assert single.dtype == torch.float32
    close(single, value, 1e-5)
    empty = leaves(x[:0], mean, sigma, df[:0])
    assert f(*empty).shape == (2, 0)
    assert not torch.autograd.grad(f(*empty).sum(), empty[2])[0].any()
    meta = f(x, mean, sigma, df.to("meta"))
    assert meta.is_meta and meta.shape == (2, 3)
    with torch.inference_mode():
        assert torch.equal(f(x, mean, sigma, df), value)


def test_a_row_has_the_same_bits_in_any_batch():
    (lower, upper), sigma, df = mixed_box(37, 2), covariance(2), (3 * randn(37)).exp()
    delta, p = 3 * randn(37, 2) * (torch.rand(37, 1) < 0.5), torch.rand(37).double()
    lower[5], upper[5] = 1, 1 + 1e-6

    def both(rows):
        value = tm.pmvt(lower[rows], upper[rows], None, sigma, df[rows], delta=delta[rows])
        return torch.stack([value, tm.qmvt(p[rows], delta[rows], sigma, df[rows], tail="both")])

    parts = [both(slice(*ends)) for ends in ((0, 1), (1, 4), (4, 18), (18, 37))]
    assert torch.equal(torch.cat(parts, 1), both(slice(None)))


@each_function
@pytest.mark.parametrize(
    ("place", "bad", "message"),
    [
        (0, NAN, "(x|upper) is NaN|p must be"),
        (1, INF, "mean is NaN or infinite"),
        (2, -1.0, "sigma is not positive semidefinite"),
        (2, NAN, "sigma has a NaN"),
        (3, 0.0, "df must be above 0"),
        (3, NAN, "df must be above 0"),
    ],
)
def test_a_bad_row_raises_or_is_nan_alone(f, place, bad, message):
    inputs = list(arguments())
    good = f(*inputs)
    inputs[place] = torch.stack([inputs[place], torch.full_like(inputs[place], bad)])
    with pytest.raises(ValueError, match=f"({message}).* row 1"):
        f(*inputs)
    inputs = leaves(*inputs)
    value = f(*inputs, validate=False)
    assert value[0] == good and value[1].isnan()
    gradients = torch.autograd.grad(value[0], inputs)
    assert all((g[0] if k == place else g).isfinite().all() for k, g in enumerate(gradients))


def test_other_bad_input():
    sigma = covariance(2)
    for message, call in {
        "lower is above upper in row 1": lambda: tm.pmvt([[0, 0], [2, 0]], 1, None, sigma, 3),
        "delta is NaN": lambda: tm.pmvt(0, 1, None, sigma, 3, delta=NAN),
        r"p must be in \[0, 1\]": lambda: tm.qmnorm(1.1, None, sigma),
        "p must be at most 0": lambda: tm.qmnorm(0.1, None, sigma, log=True),
        "tail must be one of": lambda: tm.qmnorm(0.1, None, sigma, tail="two"),
        "not positive semidefinite": lambda: tm.qmnorm(1, None, -sigma),
        "do not broadcast": lambda: tm.pmvt(0, randn(3, 2), None, sigma, [1, 2]),
        "df must be above 0": lambda: tm.rmvt(1, None, sigma, -1),
        "df must be above": lambda: tm.MultivariateStudentTBox(0, [0, 0], sigma),
        "singular": lambda: tm.dmvt([0, 0], None, torch.ones(2, 2), 3),
        "row 0 has more": lambda: tm.pmvt(None, 1, None, torch.eye(7), 3, method="gassmann"),
    }.items():
        with pytest.raises(ValueError, match=message):
            call()
    (singular,) = leaves(torch.stack([sigma, torch.ones(2, 2).double()]))
    with pytest.raises(ValueError, match="singular in row 1, so the gradient"):
        tm.pmvt(None, [0.5, 1], None, singular, 3).sum().backward()
