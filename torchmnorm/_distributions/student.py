"""The multivariate Student's t distribution with box probabilities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.distributions import constraints

from torchmnorm._distributions.box import BoxDistribution
from torchmnorm._distributions.source import Parameters, Source
from torchmnorm._functions.call import standard_noise
from torchmnorm._inputs.arguments import Reader, TensorLike, snapshot
from torchmnorm._methods import Method
from torchmnorm._models.normal import Model
from torchmnorm._models.student import StudentModel
from torchmnorm._structures import MatrixLike, one_matrix


class StudentParameters(Source):
    """The distribution's own arguments."""

    def __init__(self, df: Any, normal: Parameters) -> None:
        self.df = snapshot(df)
        self.normal = normal

    def read(self, *, validate: bool) -> tuple[Reader, StudentModel]:
        reader, model = self.normal.read(validate=validate)
        df = reader.tensor("df", self.df)
        model = Model(reader.settle(model.full_mean()), model.matrix.settled(reader))
        return reader, StudentModel(model, reader.settle(df))


def _scaled(values: Tensor, model: StudentModel, *, power: int, axes: int) -> Tensor:
    """Takes a quantity of the model's normal to the units of the distribution."""
    return values if model.unit is None else values * model.unit[(..., *[None] * axes)] ** power


def _second_moments(values: Tensor, model: StudentModel, *, axes: int) -> Tensor:
    df = model.finite_df()[(..., *[None] * axes)]
    finite = _scaled(values, model, power=2, axes=axes) / (1 - 2 / torch.where(df > 2, df, 3))
    # A covariance of components whose variances are infinite does not exist.
    own = True if axes == 1 else torch.eye(model.size, dtype=torch.bool, device=values.device)
    return torch.where(df > 2, finite, torch.where((df > 1) & own, math.inf, math.nan))


class MultivariateStudentTBox(BoxDistribution):
    """The multivariate Student's t, with box probabilities, conditioning and censoring.

    ``X = loc + Z / S``, where Z is normal with covariance ``scale_matrix`` and ``df * S**2`` is
    chi-squared. What `condition` and `marginalize` give is of this class again.

    Args:
        df: The degrees of freedom, ``(...)``: any number above 0, and ``inf`` for the normal.
        loc: The location, ``(..., m)``.
        scale_matrix: ``(..., m, m)``, or a `LowRank`. It may be singular, though then there is no
            density.
        scale_tril: Its lower Cholesky factor, in its place.
        validate_args: Raise ``ValueError`` for a bad row. If ``False``, that row is NaN.
        method: For the normal probabilities at each scale, as in `pmnorm`.

    Example:
        >>> d = tm.MultivariateStudentTBox(4, torch.zeros(2), 0.5 + 0.5 * torch.eye(2))
        >>> d.cdf(torch.zeros(2))
        tensor(0.3333)
        >>> given = d.condition([0], [2.0])
        >>> given.df, given.loc, given.scale_matrix
        (tensor(5.), tensor([1.]), tensor([[1.2000]]))
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {  # type: ignore[misc]
        "df": constraints.positive,
        "loc": constraints.real_vector,
        "scale_matrix": constraints.positive_semidefinite,
        "scale_tril": constraints.lower_cholesky,
    }

    def __init__(
        self,
        df: TensorLike,
        loc: TensorLike,
        scale_matrix: MatrixLike | None = None,
        scale_tril: TensorLike | None = None,
        validate_args: bool | None = None,
        *,
        method: Method = "auto",
    ) -> None:
        normal = Parameters(loc, one_matrix(scale_matrix=scale_matrix, scale_tril=scale_tril))
        self._open(StudentParameters(df, normal), method, validate_args).check()

    def _derived_class(self) -> type[Any]:
        # A subclass may need attributes that only its own constructor sets.
        return MultivariateStudentTBox

    @property
    def df(self) -> Tensor:
        """The degrees of freedom, ``(...)``."""
        reader, model = self._model()
        return self._expanded(reader, model.df, 0)

    @property
    def loc(self) -> Tensor:
        """The location, ``(..., m)``."""
        reader, model = self._model()
        return self._expanded(reader, model.normal.full_mean(), 1)

    @property
    def scale_matrix(self) -> Tensor:
        """``(..., m, m)``."""
        reader, model = self._model()
        matrices = model.normal.matrix.dense().matrices
        return self._expanded(reader, _scaled(matrices, model, power=2, axes=2), 2)

    @property
    def scale_tril(self) -> Tensor:
        """The lower Cholesky factor of `scale_matrix`."""
        reader, model = self._model()
        root = model.normal.matrix.cholesky("scale_tril")
        return self._expanded(reader, _scaled(root, model, power=1, axes=2), 2)

    @property
    def mode(self) -> Tensor:
        """``(..., m)``."""
        return self.loc

    @property
    def mean(self) -> Tensor:
        """``(..., m)``; NaN where ``df <= 1``."""
        reader, model = self._model()
        mean = torch.where(model.df[..., None] > 1, model.normal.full_mean(), math.nan)
        return self._expanded(reader, mean, 1)

    @property
    def variance(self) -> Tensor:
        """``(..., m)``; infinite where ``df <= 2``, and NaN where ``df <= 1``."""
        reader, model = self._model()
        variances = model.normal.matrix.variances()
        return self._expanded(reader, _second_moments(variances, model, axes=1), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        """``(..., m, m)``. Where ``df <= 2`` it holds `variance`, and NaN off the diagonal."""
        reader, model = self._model()
        matrices = model.normal.matrix.dense().matrices
        return self._expanded(reader, _second_moments(matrices, model, axes=2), 2)

    def entropy(self) -> Tensor:
        """``(...)``."""
        reader, model = self._model()
        return self._expanded(reader, model.entropy(), 0)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, ``(*sample_shape, ..., m)``, differentiable in every parameter, ``df`` too."""
        reader, model = self._model()
        noise = standard_noise(reader, (*sample_shape, *self.batch_shape, model.noise_size))
        return reader.result(model.sample(noise))
