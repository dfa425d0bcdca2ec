"""Each model's posterior. They stand apart, since a posterior is built from the models."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchmnorm._models.base import Model
from torchmnorm._models.normal import Normal
from torchmnorm._models.posterior import Given, Mapped, NormalPosterior
from torchmnorm._models.student import Student
from torchmnorm._models.student_posterior import StudentPosterior
from torchmnorm._structures import BoxRequest


def posterior_of(model: Model, lower: Tensor, upper: Tensor, request: BoxRequest) -> Given:
    missing = lower.isnan() & upper.isnan()
    lower, upper = torch.where(missing, -math.inf, lower), torch.where(missing, math.inf, upper)
    if (scores := model.in_scores(lower, upper)) is not None:
        latent, low, high, values = scores
        return Mapped(posterior_of(latent, low, high, request), values, lower, upper)
    kinds = {Normal: NormalPosterior, Student: StudentPosterior}
    return kinds[type(model)](model, lower, upper, request)
