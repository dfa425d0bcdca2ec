"""The names under which release 0.1 pickled the per-row gradients."""

from torchmnorm._row_gradients import (
    DensityGradients,
    ProbabilityGradients,
    dmnorm_grad,
    pmnorm_grad,
)

__all__ = ["DensityGradients", "ProbabilityGradients", "dmnorm_grad", "pmnorm_grad"]
