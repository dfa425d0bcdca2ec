"""Losses of truncated moments with exact gradients, for any number of components.

Each family is a latent vector plus independent noise. The latent one is summed over a grid, and
given it the components are independent. No answer uses torchmnorm, and torch differentiates all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from oracles import truncated as one_factor
from oracles.clusters import FAINT_LINK

LOSSES = "mean", "variance", "covariance"


class Model(NamedTuple):
    parameters: dict[str, Tensor]  # leaves: `loc`, `lower`, `upper`, and what makes the matrix
    sigma: Tensor
    # From a contrast: log P, the means, the variances, and the variance of that contrast.
    exact: Callable[[Tensor], tuple[Tensor, ...]]

    def truncated(self, distribution):
        loc, lower, upper = (self.parameters[name] for name in ("loc", "lower", "upper"))
        return distribution(loc, self.sigma, lower, upper)


def _leaves(**values):
    return {k: torch.as_tensor(v, dtype=torch.float64).requires_grad_() for k, v in values.items()}


def _normals(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def _limits(sigma, box, seed):
    """`box` is "labels" or "mixed", for intervals that hold a draw, or a common lower limit."""
    m = len(sigma)
    noise = _normals(seed + 100, 3, m)
    draw, endless = torch.linalg.cholesky(sigma.detach()) @ noise[0], math.inf + 0 * noise[0]
    if not isinstance(box, str):
        return _leaves(loc=0.1 * noise[1], lower=box + 0 * draw, upper=endless)
    cut = 0.5 * noise[2]
    lower, upper = cut.where(draw > cut, -endless), cut.where(draw <= cut, endless)
    if box == "mixed":
        width = torch.tensor([math.inf, 1.0, 0.05])[torch.arange(m) % 3]
        lower = lower.where(width.isinf(), draw - 0.3 * width)
        upper = upper.where(width.isinf(), draw + 0.7 * width)
    return _leaves(loc=0.1 * noise[1], lower=lower, upper=upper)


def _given(latent, noise, p):
    """The log mass, mean and variance of each component, which is the last axis."""
    centre, sd = p["loc"] + latent, noise.sqrt()
    low, high = ((p[end].clamp(-1e3, 1e3) - centre) / sd for end in ("lower", "upper"))
    sign = torch.where(low + high > 0, -1, 1)
    low, high = (sign * low).minimum(sign * high), (sign * low).maximum(sign * high)
    log_mass = log_ndtr(high) + (-(log_ndtr(low) - log_ndtr(high)).expm1()).log()
    at_low, at_high = (
        (-0.5 * z * z - log_mass).exp() / math.sqrt(2 * math.pi) for z in (low, high)
    )
    mean = at_low - at_high
    return (
        log_mass,
        centre + sign * sd * mean,
        noise * (1 + low * at_low - high * at_high - mean**2),
    )


def _mixture(log_weights, means, variances, contrast):
    """Over the first axis."""
    shares = log_weights.softmax(0)
    mean = shares @ means
    spread = means - mean
    along = shares @ ((spread @ contrast).square() + variances @ contrast.square())
    return log_weights.logsumexp(0), mean, shares @ (spread.square() + variances), along


def _factor_grid(log_density, rank, reach=8.0, step=0.5):
    """Nodes about the mode, in steps of its curvature's sds, and the log of a cell's volume."""
    mode = torch.zeros(rank, dtype=torch.float64)
    for _ in range(12):
        curvature = -torch.autograd.functional.hessian(log_density, mode)
        mode = mode + curvature.inverse() @ torch.autograd.functional.jacobian(log_density, mode)
    root, axis = torch.linalg.cholesky(curvature.inverse()), torch.arange(-reach, reach, step)
    nodes = torch.cartesian_prod(*[axis.double()] * rank).view(-1, rank)
    return mode + nodes @ root.T, (step * root.diag() / math.sqrt(2 * math.pi)).log().sum()


def factors(m, rank, noise, box="labels", seed=0):
    """Loadings of both signs, and a common variance of the noise."""
    p = _leaves(loadings=(0.4 + 0.7 * _normals(seed, m, rank)) / rank**0.5, noise=noise)
    sigma = p["loadings"] @ p["loadings"].T + p["noise"] * torch.eye(m)
    p |= _limits(sigma, box, seed)

    def given(f):
        log_mass, *moments = _given(f @ p["loadings"].T, p["noise"], p)
        return log_mass.sum(-1) - 0.5 * f.square().sum(-1), *moments

    def exact(contrast):
        nodes, log_cell = _factor_grid(lambda f: given(f)[0], rank)
        logs, *moments = given(nodes)
        return _mixture(logs + log_cell, *moments, contrast)

    return Model(p, sigma, exact)


def clusters(m, size, rho, box="labels", seed=0):
    """Blocks with a common variance, which a faint link keeps from being integrated apart."""
    p = _leaves(variance=rho, noise=1 - rho)
    block = torch.arange(m) // size
    sigma = p["variance"] * (block[:, None] == block) + p["noise"] * torch.eye(m) + FAINT_LINK
    p |= _limits(sigma, box, seed)

    def exact(contrast):
        step = min(0.25, 0.7 * math.sqrt((1 - rho) / rho / size))
        f = torch.arange(-7, 9, step, dtype=torch.float64)
        prior = math.log(step / math.sqrt(2 * math.pi)) - 0.5 * f * f
        given = *_given(p["variance"].sqrt() * f[:, None], p["noise"], p), contrast
        pieces = zip(*(x.split(size, -1) for x in given), strict=True)
        found = [_mixture(prior + log_mass.sum(1), *rest) for log_mass, *rest in pieces]
        log_p, mean, variance, along = zip(*found, strict=True)
        return sum(log_p), torch.cat(mean), torch.cat(variance), sum(along)

    return Model(p, sigma, exact)


def chain(m, rho, noise, box="labels", seed=0):
    """A noisy autoregression, by the two passes of a hidden Markov model."""
    p = _leaves(rho=rho, noise=noise)
    lags = (torch.arange(m)[:, None] - torch.arange(m)).abs()
    sigma = p["rho"] ** lags + p["noise"] * torch.eye(m)
    p |= _limits(sigma, box, seed)

    def exact(contrast):
        jump = 1 - p["rho"].square()
        step = 0.6 * min(jump.item(), noise) ** 0.5
        state = torch.arange(-7, 8, step, dtype=torch.float64)
        move = (-0.5 * (state[:, None] - p["rho"] * state).square() / jump).exp()
        move = move * step / (2 * math.pi * jump).sqrt()
        log_mass, means, variances = (x.T.unbind() for x in _given(state[:, None], p["noise"], p))
        behind = [torch.ones_like(state)]
        for logs in log_mass[:0:-1]:
            message = (behind[-1] * logs.exp()) @ move
            behind.append(message / message.sum())
        # The forward message, and its products with the contrast so far and with its square.
        ahead = (-0.5 * state**2).exp() * step / math.sqrt(2 * math.pi)
        first, second, log_p, found = 0, 0, 0, []
        for k, later in enumerate(reversed(behind)):
            total = ahead @ log_mass[k].exp()
            seen, log_p = log_mass[k].exp() / total, log_p + total.log()
            shares = ahead * seen * later / (ahead * seen @ later)
            deviation = means[k] - shares @ means[k]
            square = deviation.square() + variances[k]
            found.append(torch.stack([shares @ means[k], shares @ square]))
            second = second + contrast[k] * (2 * first * deviation + contrast[k] * ahead * square)
            messages = seen * torch.stack([ahead, first + contrast[k] * ahead * deviation, second])
            ahead, first, second = messages @ move.T
        return log_p, *torch.stack(found).T, messages[2].sum()

    return Model(p, sigma, exact)


def narrow(m, seed=0):
    """Widths of 1e-2 to 1e-8 under one factor."""
    names = "loc", "loadings", "noise", "lower", "upper"
    p = _leaves(**dict(zip(names, one_factor.problem(m, "narrow", seed), strict=True)))

    def exact(contrast):
        log_p, mean, covariance = one_factor.integrals(*p.values(), panels=4)
        return log_p, mean, covariance.diag(), contrast @ covariance @ contrast

    return Model(p, one_factor.covariance_of(p["loadings"], p["noise"]), exact)


def entropy(model):
    """The mean squared distance follows from the slopes of log P in the limits (Tallis 1961)."""
    p, m = model.parameters, len(model.sigma)
    log_p, limits = model.exact(torch.zeros(m).double())[0], (p["lower"], p["upper"])
    slopes = zip(torch.autograd.grad(log_p, limits), limits, strict=True)
    distance = m - sum(slope @ (limit - p["loc"]).nan_to_num(0, 0, 0) for slope, limit in slopes)
    return (log_p + 0.5 * (distance + (2 * math.pi * model.sigma).logdet())).item()


def _gradients(loss, parameters):
    found = torch.autograd.grad(loss, list(parameters.values()), retain_graph=True)
    found = dict(zip(parameters, found, strict=True))
    found["limits"] = torch.cat([found.pop("lower"), found.pop("upper")])
    return found


def errors(distribution, model, losses=LOSSES):
    """The worst errors of a mean and of a variance, in truncated sds. Then for each loss and
    parameter, the worst error of the gradient over its largest entry.

    The losses are weighted sums of the means and of the variances, and the variance of such a sum.
    """
    weights = 1 + 0.5 * _normals(7, len(model.sigma))
    _, mean, variance, along = model.exact(weights)
    d = model.truncated(distribution)
    our_mean, covariance = d.mean, d.covariance_matrix
    pairs = {
        "mean": (our_mean @ weights, mean @ weights),
        "variance": (covariance.diag() @ weights, variance @ weights),
        "covariance": (weights @ covariance @ weights, along),
    }
    slopes = {}
    for loss in losses:
        ours, theirs = (_gradients(value, model.parameters) for value in pairs[loss])
        for name, wanted in theirs.items():
            slopes[loss, name] = ((ours[name] - wanted).abs().max() / wanted.abs().max()).item()
    misses = (our_mean - mean) / variance.sqrt(), covariance.diag() / variance - 1
    return *(miss.abs().max().item() for miss in misses), slopes
