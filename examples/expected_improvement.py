"""The log expected improvement of a batch of points, exactly, beside BoTorch's Monte Carlo.

It needs `pip install botorch`.
"""

from __future__ import annotations

import torch
from torch import Tensor

import torchmnorm as tm


def log_qei(mean: Tensor, sigma: Tensor, best: Tensor | float) -> Tensor:
    """log E[max(Y) - best, or 0] for Y with a `mean` (..., q), differentiable in all three.

    Point k is the greatest and improves within a polytope. Given that, the mean of Y is
    mean + sigma g, where g is the gradient of the polytope's log P in the mean.
    """
    each = torch.eye(mean.shape[-1], dtype=mean.dtype)
    linear = each[:, None, :] - each * (1 - each[:, :, None])  # Y[k] - Y[j], and Y[k] for j = k
    gain = mean - best
    wins = tm.pmnorm_grad(
        0, None, gain[..., None, :], sigma[..., None, :, :], linear=linear, log=True, wrt="mean"
    )
    return (wins.value + (gain + (sigma * wins.mean).sum(-1)).log()).logsumexp(-1)


def main() -> None:
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.sampling import SobolQMCNormalSampler
    from botorch.test_functions import Hartmann
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(0)
    x = torch.rand(60, 6, dtype=torch.float64)
    y = Hartmann(negate=True)(x)[:, None]
    model = SingleTaskGP(x, y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    batches = torch.rand(6, 4, 6, dtype=torch.float64)
    batches[:3] = (x[y.argmax()] + 0.4 * (batches[:3] - 0.5)).clamp(0, 1)
    with torch.no_grad():
        posterior = model.posterior(batches).distribution
        found = {"exact": log_qei(posterior.mean, posterior.covariance_matrix, y.max())}
        for draws in (512, 2**18):
            sampler = SobolQMCNormalSampler(torch.Size([draws]))
            found[f"{draws} draws"] = qLogExpectedImprovement(model, y.max(), sampler)(batches)
    print("Three batches of four points near the best so far, and three anywhere:")
    for name, values in found.items():
        print(f"{name:13}", *(f"{value:9.4f}" for value in values))


if __name__ == "__main__":
    main()
