"""The way from a form of a covariance matrix to the kernels for boxes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from torch import Tensor
from torch.compiler import is_compiling

from torchmnorm._inputs.layout import Layout, call_on_batch
from torchmnorm._methods import SINGLE, BoxMethod
from torchmnorm._methods.base import Options
from torchmnorm._ops.box.arguments import FORMS, BoxFields, drawn_size
from torchmnorm._ops.box.early import EarlyBox
from torchmnorm._ops.box.probability import BoxProbability
from torchmnorm._ops.box.quantile import BoxQuantile
from torchmnorm._ops.labels.levels import LevelOperator
from torchmnorm._runtime.limits import AUTO_QUADRATURE
from torchmnorm._runtime.rows import TRUSTED
from torchmnorm._structures.tensors import BatchedTensors

if TYPE_CHECKING:
    from torchmnorm._structures.base import Structure
    from torchmnorm._structures.dense import Dense


class BoxRequest(NamedTuple):
    """What a caller wants of a box probability."""

    method: BoxMethod
    log: bool = True
    complement: bool = False
    name: str = "upper"  # what the caller knows the upper limits as
    error: bool = False  # asks for the second output of `BoxProbability`
    warn: bool = True
    # The value will only be added to others and rounded to float32, so it needs no more digits.
    single: bool = False
    summed: bool = False  # the rows will be added up, so each gets the same weight


class Packable(BatchedTensors):
    """The part of a `Structure` that the operators on boxes see.

    A form with a solver of its own gives `kind`, `for_boxes`, `packed`, `unpack` and `sensitivity`.
    """

    kind: ClassVar[int]
    is_written_out: ClassVar[bool] = False
    #: Whether its solver gives the same value and doubts when it is asked for gradients too.
    solves_in_one_pass: ClassVar[bool] = False
    bits = TRUSTED  # of the mantissa that the kernels are to judge it by

    @property
    def size(self) -> int:
        """The number of components."""
        raise NotImplementedError

    def dense(self) -> Dense:
        """The covariance matrices written out."""
        raise NotImplementedError

    def __init_subclass__(cls) -> None:
        if "kind" in cls.__dict__:
            FORMS[cls.kind] = cls

    def for_boxes(self, method: BoxMethod) -> Structure:
        """The form on which `method` is to work."""
        return self.dense()

    def packed(self) -> Tensor:
        """`(..., size, columns)`, as `Kind` in csrc/api/box.h describes it."""
        raise NotImplementedError

    @classmethod
    def unpack(cls, packed: Tensor) -> Structure:
        """The inverse of `packed`, for matrices that a kernel has checked."""
        raise NotImplementedError

    def written_out(self) -> Tensor:
        """The matrices, whether they are valid or not."""
        return self.dense().matrices

    def variances(self) -> Tensor:
        return self.dense().variances()

    def sensitivity(self, tangent: Tensor) -> tuple[Tensor, Tensor]:
        """For the step of a difference, roughly: 1 / each component's sd given the others, and how
        far a tangent of the packed form moves that component, in those sds."""
        raise NotImplementedError

    def dependent(self) -> Tensor | None:
        """Which matrices have derivatives in their packed form alone, and not written out."""
        return None

    @classmethod
    def points_size(cls, m: int, columns: int) -> int:
        """The size of a dense problem whose points have the axes that this form's draws need."""
        return drawn_size(columns)

    def options(self, method: BoxMethod, packed: Tensor) -> Options:
        return method._encode(self.points_size(*packed.shape[-2:]))

    def _box_fields(self, request: BoxRequest) -> BoxFields:
        method, log, complement, name, _, _, single, _ = request
        form, checks = self.for_boxes(method), self.checks
        packed = form.packed()
        options, rtol, points = form.options(method, packed)
        wishes = log, complement, checks.validate, checks.names(name)
        label = method._name + SINGLE if single else method._name
        return packed, None, form.kind, form.bits, label, options, rtol, points, *wishes

    def _takes_one_pass(self, request: BoxRequest, vectors: Sequence[Tensor | None]) -> bool:
        """Whether the gradient is to come with the value: see _ops/box/early.py."""
        if not self.solves_in_one_pass or self.size <= AUTO_QUADRATURE or is_compiling():
            return False
        if not request.log or request.complement or request.error:
            return False
        is_one_row = not self.batch and all(x is None or x.ndim == 1 for x in vectors)
        return request.summed or is_one_row

    def box(
        self,
        lower: Tensor | None,
        upper: Tensor | None,
        mean: Tensor | None,
        request: BoxRequest,
        delta: Tensor | None = None,
        df: Tensor | None = None,
    ) -> tuple[Tensor, Any]:
        """The outputs of `BoxProbability`, with None for the second unless it is requested."""
        vectors = lower, upper, mean, delta, df
        operator = EarlyBox if self._takes_one_pass(request, vectors) else BoxProbability
        box = operator(*self._box_fields(request), *vectors, request.error, request.warn)
        outputs = call_on_batch(box, *vectors)
        return outputs[0], outputs[1].detach() if request.error else None

    def quantile(
        self, p: Tensor, mean: Tensor, df: Tensor | None, request: BoxRequest, *, two_sided: bool
    ) -> Tensor:
        """See `BoxQuantile`. `p` and `df` are `(..., 1)`."""
        quantile = BoxQuantile(*self._box_fields(request), p, mean, df, two_sided)
        return call_on_batch(quantile, p, mean, df)[0]

    def _levels_by(
        self,
        operator: type[LevelOperator],
        box: Sequence[Tensor],
        edges: Tensor,
        method: BoxMethod,
    ) -> Tensor:
        packed, checks = self.packed(), self.checks
        layout = Layout(packed, *box)
        lower, upper, mean = (layout.rows(vector, every=True) for vector in box)
        rows = lower, upper, mean, edges.reshape(1, -1), layout.matrices, layout.index
        options, rtol, points = self.options(method, packed)
        wishes = self.bits, checks.validate, checks.names("upper")
        return layout.restore(
            operator(*rows, method._name, options, rtol, points, *wishes).call()[0]
        )
