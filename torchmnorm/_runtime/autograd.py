"""The two `torch.autograd.Function`s through which autograd reaches an operator's rules."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchmnorm._runtime import private

if TYPE_CHECKING:
    from torchmnorm._runtime.operator import Gradients, Operator, Outputs


def as_tuple(result: Any) -> Any:
    return result if isinstance(result, tuple) else (result,)


def as_result(outputs: Sequence[Any]) -> Any:
    return tuple(outputs) if len(outputs) > 1 else outputs[0]


def _save(rules: type[Operator], ctx: Any, values: Sequence[Any], outputs: Outputs) -> list[Tensor]:
    """Keeps what `_restore` needs for a backward pass, and gives the tensors among `values`."""
    places = [place for place in rules.tensor_places if values[place] is not None]
    tensors, constants = [values[place] for place in places], list(values)
    for place in places:
        constants[place] = None
    ctx.places, ctx.constants = places, constants
    if any(ctx.needs_input_grad):
        ctx.save_for_backward(*tensors, *rules.saved(outputs))
    ctx.set_materialize_grads(False)
    return tensors


def _restore(rules: type[Operator], ctx: Any, saved: Sequence[Any]) -> tuple[Operator, Outputs]:
    values = list(ctx.constants)
    for place, tensor in zip(ctx.places, saved, strict=False):
        values[place] = tensor
    return rules.bind(values), tuple(saved[len(ctx.places) :])


def _for_curvature(operator: Operator, recorded: bool) -> tuple[Operator, Outputs] | None:
    """A more accurate call with its outputs, if a derivative of this one is differentiated in turn.

    The chain rule puts the error of a gradient into the Hessian, and can magnify it many times.
    `recorded` says whether plain autograd would differentiate it.
    """
    # Compiled autograd has no second derivatives, and cannot look into a tensor's wrappers.
    tight = None if torch.compiler.is_dynamo_compiling() else operator.tightened()
    if tight is None:
        return None
    tensors = {name: x for name, x in tight.arguments().items() if isinstance(x, Tensor)}
    depth = max(map(private.differentiating_transforms, tensors.values()))
    if depth == 1 or (depth == 0 and not recorded):
        return None
    return tight, tight.changed({name: x.detach() for name, x in tensors.items()}).call()


def pull_back(
    operator: Operator, saved: Any, cotangents: Sequence[Any], needed: list[str]
) -> Gradients:
    if tight := _for_curvature(operator, torch.is_grad_enabled() or private.under_forward_mode()):
        operator, saved = tight[0], operator.saved(tight[1])
    return operator.vjp(saved, cotangents, needed)


def _backward(rules: type[Operator], ctx: Any, cotangents: Sequence[Any]) -> Any:
    wishes, names = ctx.needs_input_grad, rules.fields
    places = [k for k in ctx.places if wishes[k] and names[k] in rules.differentiable]
    found: list[Tensor | None] = [None] * len(names)
    if places and any(c is not None for c in cotangents):
        needed = [names[place] for place in places]
        gradients = pull_back(*_restore(rules, ctx, ctx.saved_tensors), cotangents, needed)
        for place in places:
            found[place] = gradients.get(names[place])
    return tuple(found)


def _jvp(rules: type[Operator], ctx: Any, tangents: Sequence[Any]) -> Any:
    # torch runs this with forward mode off, which would hide it from an outer jacfwd and give
    # silent zeros. Turn it on again, and strip this level's tangents to end the recursion.
    with private.forward_mode_enabled():
        saved = [forward_ad.unpack_dual(t, level=0).primal for t in ctx.saved_tensors]
        operator, outputs = _restore(rules, ctx, saved)
        operator, outputs = _for_curvature(operator, recorded=False) or (operator, outputs)
        moved = {
            name: tangent.double()
            for name, tangent in zip(rules.fields, tangents, strict=True)
            if tangent is not None and name in rules.differentiable
        }
        found = operator.jvp(outputs, moved) if moved else [None] * len(outputs)
        return as_result(
            [
                torch.zeros_like(output) if t is None else t.expand_as(output).contiguous()
                for output, t in zip(outputs, found, strict=True)
            ]
        )


def _vmap(rules: type[Operator], size: int, in_dims: Sequence[Any], values: Sequence[Any]) -> Any:
    batched = {name for name, d in zip(rules.fields, in_dims, strict=True) if isinstance(d, int)}
    leading = [
        value.movedim(d, 0) if isinstance(d, int) else value
        for value, d in zip(values, in_dims, strict=True)
    ]
    outputs = rules.bind(leading).vmap(size, batched)
    return as_result(outputs), as_result([0] * len(outputs))


def _function(rules: type[Operator], **methods: Any) -> Any:
    """Its name shows in `grad_fn`. Compiled autograd takes static methods only."""
    methods["backward"] = lambda ctx, *cotangents: _backward(rules, ctx, cotangents)
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type(rules.__name__, (torch.autograd.Function,), members)


def general_function(rules: type[Operator]) -> Any:
    """For every mode and transform. Its forward pass goes back to the dispatcher."""

    def forward(*values: Any) -> Any:
        with private.below_autograd():
            return rules.overload(*values)

    def setup_context(ctx: Any, inputs: Sequence[Any], output: Any) -> None:
        outputs = as_tuple(output)
        ctx.save_for_forward(*_save(rules, ctx, inputs, outputs), *outputs)

    return _function(
        rules,
        forward=forward,
        setup_context=setup_context,
        jvp=lambda ctx, *tangents: _jvp(rules, ctx, tangents),
        vmap=lambda info, in_dims, *values: _vmap(rules, info.batch_size, in_dims, values),
    )


def plain_function(rules: type[Operator]) -> Any:
    """For reverse mode alone. Its forward pass is the kernel itself."""

    def forward(ctx: Any, *values: Any) -> Any:
        outputs = rules.bind(values).evaluate()
        _save(rules, ctx, values, outputs)
        return as_result(outputs)

    return _function(rules, forward=forward)
