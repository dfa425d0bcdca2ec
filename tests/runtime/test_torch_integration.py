"""The compiler, export, and life inside a model."""

import copy
import io
import pickle

import pytest
import torch

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, leaves, mixed_box, randn, some_marginals


def samples():
    """Arguments for every operator."""
    lower, upper, mean, sigma = leaves(*mixed_box(4, 3), randn(1, 3), covariance(3, 2))
    index, weight = torch.tensor([0, 1, 1, 0]), randn(4).requires_grad_()
    rows, wanted = (lower, upper, mean, sigma, index), [False, True, True, True]
    options = ("auto", [], 0.0, None, 52, True, True, True, False, False, "a b c")
    known = torch.ops.torchmnorm.probability(*rows, *options)[0].detach()
    format_1 = (*rows, [0, 0, 1, 1, 0, 0, 52, 1, 1, 1, 0], 0.0, None, "a b c")
    own_rows = (*mixed_box(2, 2), randn(2, 2), covariance(2, 2), None)
    along_mean = (None, None, *leaves(randn(2, 2)), None)
    density = (*leaves(randn(4, 3)), mean, sigma, index, False, 52, True, True, "a b c")
    truncated = (*(t.detach() for t in rows[:4]), index, 52, True, "a b c")
    (left,) = leaves(-1 - randn(4, 3).abs())
    dense = (sigma, index, 0, 52, "auto", [], 0.0, None, True, False, True, "a b c")
    box = (*dense, lower, upper, mean, None, None, True, True, False)
    student = (*dense, lower, upper, mean, *leaves(0.1 * randn(4, 3), 5 + randn(4, 1)), *box[-3:])
    no_directions = ([*wanted[:3], False, False, True], 0, *[None] * 6)
    return {
        "box_probability": box,
        "box_probability student": student,
        "box_probability_backward": (weight, known, *no_directions, *box),
        "box_quantile": (*dense, *leaves(-0.2 - randn(4, 1).abs()), mean, None, False),
        "density_backward": (weight, None, [True, False, True], 0, None, None, None, *density),
        "label_limits": ((left > -1.5).double(), None, True),
        "probability": (*rows, *options),
        "probability_gradient": (weight, known, wanted, *rows, *options),
        "probability_curvature": (*along_mean, wanted, *own_rows, *options),
        "box": format_1,
        "box_gradient": (weight, known, wanted, *format_1),
        "density": density,
        "density_gradient": (weight, [True, False, True], *density),
        "sweep": (
            sigma,
            torch.tensor([[True, False, True], [False, True, False]]),
            52,
            True,
            "a b c",
        ),
        "square_root": (sigma, 52, True, "a b c"),
        "matvec": (sigma, left, index),
        "outer_sum": (left, mean, index, 2),
        "scaled_tail": leaves(-left),
        "log_cdf": (left,),
        "log_quantile": (left,),
        "student_log_cdf": (left, *leaves(3 + mean.abs()), 0),
        "truncated_sample": (*truncated, torch.arange(4), 5),
        "truncated_moments": (*truncated, 256, 0),
        "require_covariance": (sigma.detach(), 52, "a b c"),
        "require": (torch.ones(3, dtype=torch.bool), ""),
    }


# A feature's operators are checked in its own file.
@pytest.mark.parametrize("name", samples())
def test_opcheck(name):
    results = torch.library.opcheck(
        getattr(torch.ops.torchmnorm, name.split()[0]).default, tuple(samples()[name])
    )
    assert set(results.values()) == {"SUCCESS"}


def functions(x, mean, sigma):
    conditional = tm.pmnorm(None, x[:, 1:], mean, sigma, given_ind=[0], given_x=x[:, :1], log=True)
    simulated = tm.pmnorm(x - 2, x, None, sigma, method=tm.GHK(64, gradient="pathwise"))
    return conditional + simulated + tm.dmnorm(x, mean, sigma, log=True)


def distribution(x, mean, sigma):
    d = tm.MultivariateNormalBox(mean, sigma)
    censored = d.censored_log_prob(x, torch.where(x > 0, INF, x))
    return d.log_cdf(x) + d.log_prob(x) + d.condition([1], x[:, :1]).cdf(x[:, 1:]) + censored


def copula(x, mean, sigma):
    marginal = [tm.marginals.StudentT(3 + mean[0].exp()), tm.marginals.Logistic(), None]
    return tm.pmnorm(None, x, mean, sigma, marginal=marginal, log=True)


def layers(x, mean, sigma):
    loss = tm.nn.MultivariateProbitLoss("none")(x + mean, sigma, x.flip(1) > 0)
    return loss + tm.nn.MultinomialProbit()(x, sigma)[:, 0]


@pytest.mark.parametrize("f", [functions, distribution, copula, layers])
def test_compile_with_dynamic_batches(f):
    torch.compiler.reset()
    compiled = torch.compile(f, fullgraph=True)
    for n in (5, 9, 33):
        inputs = leaves(randn(n, 3), randn(3), covariance(3))
        torch._dynamo.mark_dynamic(inputs[0], 0)
        with torch.compiler.set_stance("default" if n == 5 else "fail_on_recompile"):
            found = compiled(*inputs)
        expected = f(*inputs)
        close(found, expected, 1e-10)
        for a, b in zip(
            *(torch.autograd.grad(v.sum(), inputs) for v in (found, expected)), strict=True
        ):
            close(a, b, 1e-9)
    with pytest.raises(ValueError, match="NaN"):
        compiled(*leaves(randn(5, 3) * NAN, randn(3), covariance(3)))


@pytest.mark.parametrize("f", [functions, distribution, copula, layers])
def test_compile_with_every_size_dynamic(f):
    torch.compiler.reset()
    inputs = randn(5, 3), randn(3), covariance(3)
    close(torch.compile(f, fullgraph=True, dynamic=True, backend="aot_eager")(*inputs), f(*inputs))


def test_a_check_survives_compiling():
    f = torch.compile(
        lambda x, y: tm.nn.MultivariateProbitLoss()(x, torch.eye(2), y), fullgraph=True
    )
    with pytest.raises(ValueError, match="target is invalid in row 1"):
        f(torch.zeros(2, 2), torch.tensor([[0, 1], [0, 0.5]]))


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, torch.func.hessian])
def test_compile_over_transforms(transform):
    torch.compiler.reset()
    sigma, x = covariance(2), randn(4, 2)
    f = torch.func.vmap(transform(lambda upper: tm.pmnorm(None, upper, None, sigma, log=True)))
    close(torch.compile(f, fullgraph=True, backend="aot_eager")(x), f(x))


class Wrapped(torch.nn.Module):
    def __init__(self, f):
        super().__init__()
        self.f = f

    def forward(self, x, mean, sigma):
        return self.f(x, mean, sigma)


@pytest.mark.parametrize("f", [functions, distribution, copula, layers])
@pytest.mark.parametrize("strict", [False, True])
def test_export(f, strict):
    shapes = ({0: torch.export.Dim("n")}, None, None)
    example = randn(5, 3), randn(3), covariance(3)
    stored = io.BytesIO()
    torch.export.save(
        torch.export.export(Wrapped(f), example, dynamic_shapes=shapes, strict=strict), stored
    )
    program, inputs = torch.export.load(stored).module(), leaves(randn(8, 3), *example[1:])
    found, expected = program(*inputs), f(*inputs)
    close(found, expected)
    close(*(torch.autograd.grad(v.sum(), inputs[2])[0] for v in (found, expected)))
    with pytest.raises(ValueError, match="not positive semidefinite"):
        program(*example[:2], -example[2])


@pytest.mark.parametrize("f", [functions, distribution, copula, layers])
def test_meta_device_and_inference_mode(f):
    inputs = randn(5, 3).float(), randn(3).float(), covariance(3).float()
    with torch.inference_mode():
        found = f(*inputs)
    assert torch.equal(found, f(*inputs))
    on_meta = leaves(*(t.to("meta") for t in inputs))
    value = f(*on_meta)
    value.sum().backward()
    assert value.is_meta and value.shape == (5,) and value.dtype == torch.float32
    assert all(t.grad.is_meta and t.grad.shape == t.shape for t in on_meta)


def test_lists_follow_a_tensor_to_its_device():
    options = {"given_ind": [0], "given_x": [1.0], "marginal": some_marginals(3)}
    assert tm.pmnorm(-1, [0, 1], None, torch.eye(3, device="meta"), **options).is_meta
    assert tm.rmnorm(4, torch.zeros(3, device="meta"), torch.eye(3).tolist(), **options).is_meta


def test_autocast():
    head, matrix = torch.nn.Linear(4, 3), tm.nn.Correlation(3)
    torch.nn.init.normal_(matrix.below_diagonal)
    features, labels = torch.randn(16, 4), torch.randint(2, (16, 3))
    with torch.autocast("cpu", torch.bfloat16):
        latent = head(features)
        loss = tm.nn.MultivariateProbitLoss()(latent, matrix(), labels)
    assert latent.dtype == torch.bfloat16
    assert loss == tm.nn.MultivariateProbitLoss()(latent.float(), matrix(), labels)
    loss.backward()
    assert head.weight.grad.isfinite().all() and matrix.below_diagonal.grad.all()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda d: pickle.loads(pickle.dumps(d))])
def test_distributions_can_be_copied(clone):
    mean, sigma = randn(3), covariance(3)
    plain = tm.MultivariateNormalBox(*leaves(mean, sigma), method=tm.GHK(points=tm.halton(64, 3)))
    joined = tm.MultivariateNormalBox(mean, sigma, marginal=some_marginals(3))
    for d in (
        plain,
        joined,
        joined.condition([2], [0.1]),
        tm.MultivariateNormalBox(mean, sigma).truncate(-1, 3),
    ):
        x = torch.rand(d.event_shape)
        assert clone(d).cdf(x) == d.cdf(x) and clone(d).log_prob(x) == d.log_prob(x)


class Probabilities(torch.utils.data.Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, i):
        return tm.pmnorm(None, torch.full((200, 7), float(i)), None, 0.5 + 0.5 * torch.eye(7))


@pytest.mark.parametrize("start", ["fork", "spawn"])
def test_data_loader_workers(start):
    expected = torch.stack([Probabilities()[i] for i in range(4)])
    loader = torch.utils.data.DataLoader(
        Probabilities(), 2, num_workers=2, multiprocessing_context=start, timeout=120
    )
    assert torch.equal(torch.cat(list(loader)), expected)
