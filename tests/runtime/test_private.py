"""Each private name of torch does what the package needs, and stands in one file alone."""

import ast
import dataclasses
import functools
import inspect
from pathlib import Path

import pytest
import torch
from torch.autograd import forward_ad
from torch.distributions import Bernoulli, LowRankMultivariateNormal, MultivariateNormal
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.flop_counter import FlopCounterMode

import torchmnorm as tm
from torchmnorm._runtime import private

PACKAGE = Path(tm.__file__).parent
ONE = torch.ones(1)


def seen_inside(transform, probe):
    seen = []
    transform(lambda x: (seen.append(probe(x)), x.sum())[1])(ONE)
    return seen[0]


def test_under_transform():
    assert not private.under_transform()
    assert seen_inside(torch.func.vmap, lambda x: private.under_transform())


def test_under_dispatch_mode():
    assert not private.under_dispatch_mode()
    with FlopCounterMode(display=False):
        assert private.under_dispatch_mode()


def test_is_wrapped():
    assert not private.is_wrapped(ONE)
    assert private.is_wrapped(seen_inside(torch.func.grad, lambda x: x))
    x, seen = torch.ones(1, requires_grad=True), []
    x.register_hook(lambda g: seen.append(private.is_wrapped(g)))
    torch.autograd.grad(2 * x, x, torch.ones(3, 1), is_grads_batched=True)
    assert seen == [True]


def test_differentiating_transforms():
    func, count = torch.func, private.differentiating_transforms
    assert count(ONE) == seen_inside(func.vmap, count) == 0
    assert seen_inside(func.grad, count) == 1
    assert seen_inside(lambda f: func.jacrev(func.grad(f)), count) == 2


def test_under_forward_mode():
    assert not private.under_forward_mode()
    with forward_ad.dual_level():
        assert private.under_forward_mode()


def test_forward_mode_enabled():
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(ONE, ONE)
        with forward_ad._set_fwd_grad_enabled(False), private.forward_mode_enabled():
            doubled = 2 * dual
        assert forward_ad.unpack_dual(doubled).tangent == 2


def test_below_autograd():
    x = torch.ones(1, requires_grad=True)
    with private.below_autograd():
        assert not (2 * x).requires_grad


def test_goes_to_cpu():
    keys = [torch._C._dispatch_keys(t) for t in (ONE, ONE.to("meta"))]
    assert [private.goes_to_cpu(k) for k in keys] == [True, False]


def test_is_watched():
    assert not private.is_watched()
    assert seen_inside(torch.func.vmap, lambda x: private.is_watched())
    assert seen_inside(lambda f: make_fx(f, pre_dispatch=True), lambda x: private.is_watched())
    with pytest.deprecated_call():
        trace = functools.partial(torch.jit.trace, example_inputs=ONE, check_trace=False)
        assert seen_inside(trace, lambda x: private.is_watched())
    for context in (FlopCounterMode(display=False), forward_ad.dual_level()):
        with context:
            assert private.is_watched()


def test_plain_tensors():
    def probe(x):
        with private.plain_tensors():
            return torch.ones(2).numpy().sum()

    assert seen_inside(torch.func.grad, probe) == 2
    with torch._subclasses.FakeTensorMode():
        assert probe(None) == 2


def test_saved_tensor_hooks_suspended():
    x, packed = torch.ones(1, requires_grad=True), []

    def hooks(name):
        return torch.autograd.graph.saved_tensors_hooks(lambda t: packed.append(name), lambda t: t)

    with hooks("outer"):
        with hooks("inner"):
            with pytest.raises(ZeroDivisionError), private.saved_tensor_hooks_suspended():
                x.sin()
                raise ZeroDivisionError
            x.sin()
        x.sin()
    assert packed == ["inner", "outer"]


def test_unexpanded_matrix():
    loc = torch.zeros(5, 2)
    for d in (
        MultivariateNormal(loc, 4 * torch.eye(2)),
        LowRankMultivariateNormal(loc, torch.ones(2, 1), torch.ones(2)),
    ):
        matrix = private.unexpanded_matrix(d)
        assert all(t.shape[0] == 2 for t in matrix.values())
        assert torch.equal(type(d)(loc, **matrix).covariance_matrix, d.covariance_matrix)


def test_is_given_logits():
    for keyword in ("probs", "logits"):
        d = Bernoulli(**{keyword: 0.3})
        assert d.probs != d.logits  # both are now cached
        assert private.is_given_logits(d) == (keyword == "logits")
        assert private.is_given_logits(d.expand([2])) is None


def test_is_inverse():
    exp = torch.distributions.ExpTransform()
    assert private.is_inverse(exp.inv) and not private.is_inverse(exp.inv.inv)


def test_register_fields_as_pytree():
    pair = dataclasses.make_dataclass("Pair", ["first", "second"])
    private.register_fields_as_pytree(pair, "tests.Pair")
    f = torch.func.vmap(lambda p: p.first + p.second, in_dims=(pair(0, None),))
    assert f(pair(torch.arange(2), ONE)).tolist() == [[1], [2]]


def test_set_shapes():
    d = Bernoulli(0.5)
    private.set_shapes(d, [2, 3], [4])
    assert (d.batch_shape.numel(), d.event_shape.numel()) == (6, 4)


def test_set_validation():
    d = Bernoulli(0.5, validate_args=False)
    assert d.log_prob(2 * ONE).isfinite()
    private.set_validation(d, True)
    with pytest.raises(ValueError, match="support"):
        d.log_prob(2 * ONE)


def test_own_validation():
    for given in (None, True, False):
        assert private.own_validation(Bernoulli(0.5, validate_args=given)) is given


def test_validates():
    follower, checked = Bernoulli(0.5), Bernoulli(0.5, validate_args=True)
    assert private.validates(follower)
    Bernoulli.set_default_validate_args(False)
    assert not private.validates(follower) and private.validates(checked)


def test_state_metadata():
    seen, layer = [], torch.nn.Linear(1, 1)
    model = torch.nn.Sequential(layer)
    layer.register_load_state_dict_pre_hook(lambda _, __, ___, own, *rest: seen.append(own))
    state = model.state_dict()
    private.state_metadata(state, "0.")["note"] = 7
    model.load_state_dict(state)
    assert seen[0]["note"] == 7 and private.state_metadata({}, "0.") == {}


def test_every_function_has_a_test():
    for name, function in inspect.getmembers(private, inspect.isfunction):
        assert function.__module__ != private.__name__ or f"test_{name}" in globals()


def private_torch_names(tree):
    """Dotted names with a private part, which begin at something imported from torch."""
    roots = {"torch"}
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and (node.module or "").split(".")[0] == "torch":
            roots |= {alias.asname or alias.name for alias in node.names}
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and "(" not in ast.unparse(node):
            names.append(ast.unparse(node))
        elif isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {
        name
        for name in names
        if name.split(".")[0] in roots
        and any(part.startswith("_") and not part.endswith("__") for part in name.split("."))
    }


def test_no_private_name_stands_elsewhere():
    found = {
        path: private_torch_names(ast.parse(path.read_text())) for path in PACKAGE.rglob("*.py")
    }
    assert found.pop(Path(private.__file__))
    assert not {path.name: names for path, names in found.items() if names}
