"""Every private name of torch that the package uses. Each one has a test."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import _C, Tensor
from torch.autograd import forward_ad
from torch.distributions import Distribution, LowRankMultivariateNormal, MultivariateNormal
from torch.utils import _pytree

_BELOW_AUTOGRAD = _C._after_ADInplaceOrView_keyset
_is_wrapper = _C._functorch.is_functorch_wrapped_tensor
_is_legacy_batched = _C._functorch.is_legacy_batchedtensor
_CPU, _PRE_DISPATCH = torch.DispatchKey.CPU, torch.DispatchKey.PreDispatch


def under_transform() -> bool:
    """Whether one of `torch.func`'s transforms is running."""
    return _C._are_functorch_transforms_active()


def under_dispatch_mode() -> bool:
    before_dispatch = _C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH)
    return before_dispatch or _C._len_torch_dispatch_stack() > 0


def is_watched() -> bool:
    """Whether a tracer, a transform, a dispatch mode or forward-mode autograd sees operators."""
    if _C._is_tracing() or forward_ad._current_level >= 0 or _C._len_torch_dispatch_stack():
        return True
    before_dispatch = _C._dispatch_tls_is_dispatch_key_included(_PRE_DISPATCH)
    return before_dispatch or _C._are_functorch_transforms_active()


def is_wrapped(tensor: Tensor) -> bool:
    """Whether it comes from a transform, finished or not, or from `is_grads_batched=True`."""
    return _is_wrapper(tensor) or _is_legacy_batched(tensor)


def differentiating_transforms(tensor: Tensor) -> int:
    """How many of `torch.func`'s nested transforms differentiate through it, finished or not."""
    count = 0
    while _is_wrapper(tensor):
        count += _C._functorch.is_gradtrackingtensor(tensor)
        tensor = _C._functorch.get_unwrapped(tensor)
    return count


def under_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def forward_mode_enabled() -> contextlib.AbstractContextManager[Any]:
    return forward_ad._set_fwd_grad_enabled(True)


def below_autograd() -> contextlib.AbstractContextManager[Any]:
    """Operators called in here skip their autograd kernels."""
    return _C._AutoDispatchBelowAutograd()


def goes_to_cpu(keys: Any) -> bool:
    """Whether nothing lies between autograd and the CPU kernel, for a call's dispatch keys."""
    return (keys & _BELOW_AUTOGRAD).highestPriorityTypeId() == _CPU


@contextlib.contextmanager
def plain_tensors() -> Iterator[None]:
    """Tensors made in here are real and unwrapped, under any transform or mode."""
    with _C._DisableFuncTorch(), _C._DisableTorchDispatch():
        yield


@contextlib.contextmanager
def saved_tensor_hooks_suspended() -> Iterator[None]:
    """Sets aside the hooks of checkpointing and `save_on_cpu`."""
    autograd, suspended = _C._autograd, []
    while (hooks := autograd._top_saved_tensors_default_hooks(True)) is not None:
        autograd._pop_saved_tensors_default_hooks()
        suspended.append(hooks)
    try:
        yield
    finally:
        for hooks in reversed(suspended):
            autograd._push_saved_tensors_default_hooks(*hooks)


def unexpanded_matrix(d: MultivariateNormal | LowRankMultivariateNormal) -> dict[str, Tensor]:
    """The keywords that give one of torch's normals its matrix, before any broadcasting."""
    if isinstance(d, LowRankMultivariateNormal):
        return {"cov_factor": d._unbroadcasted_cov_factor, "cov_diag": d._unbroadcasted_cov_diag}
    return {"scale_tril": d._unbroadcasted_scale_tril}


def register_fields_as_pytree(kind: type[Any], name: str, static: int = 0) -> None:
    """Makes a dataclass's fields its children. `torch.export.register_dataclass` leaves out those
    that are None, which `vmap` needs for its `in_dims`. The first `static` fields are fixed."""
    names = [field.name for field in dataclasses.fields(kind)]
    fields = names[static:]

    def context(node: Any) -> Any:
        return [getattr(node, field) for field in names[:static]] or None

    _pytree.register_pytree_node(
        kind,
        lambda node: ([getattr(node, field) for field in fields], context(node)),
        lambda children, fixed: kind(*(fixed or ()), *children),
        serialized_type_name=name,
        flatten_with_keys_fn=lambda node: (
            [(_pytree.GetAttrKey(field), getattr(node, field)) for field in fields],
            context(node),
        ),
    )


def is_given_logits(d: Any) -> bool | None:
    """Whether a distribution was given `logits`, and not `probs`. None if it had worked out the
    other when it was expanded, which loses the answer."""
    if next(key for key in d.__dict__ if key in ("probs", "logits")) == "logits":
        return True
    return False if "logits" not in d.__dict__ or getattr(d, "_param", None) is d.probs else None


def is_inverse(transform: Any) -> bool:
    """Whether it is the `inv` of a transform that has no class for that."""
    return isinstance(transform, torch.distributions.transforms._InverseTransform)


def set_shapes(d: Distribution, batch_shape: Sequence[int], event_shape: Sequence[int]) -> None:
    """What `Distribution.__init__` does, without its checks, which a compiler cannot trace."""
    d._batch_shape, d._event_shape = torch.Size(batch_shape), torch.Size(event_shape)


def set_validation(d: Distribution, validate_args: bool) -> None:
    d._validate_args = validate_args


def own_validation(d: Distribution) -> bool | None:
    """None for a distribution that follows torch's default."""
    return d.__dict__.get("_validate_args")


def validates(d: Distribution) -> bool:
    return d._validate_args


def state_metadata(state: Any, prefix: str) -> dict[str, Any]:
    """What a `state_dict` holds for one module beside its tensors. Loading hands it back."""
    return getattr(state, "_metadata", {}).get(prefix[:-1], {})
