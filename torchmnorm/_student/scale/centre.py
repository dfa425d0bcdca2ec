"""Where each row's integrand over t = log S has its mass.

One face of the box alone gives G(s) of about exp(-(z s - e)^2 / 2), whose mode is in closed form.
The face that matters most starts a search on G itself.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchmnorm._numerics.special import softplus
from torchmnorm._student.roots import find_roots
from torchmnorm._student.scale.integrand import Integrand, log_falloff


class Centre(NamedTuple):
    mode: Tensor  # NaN for a bad row, or one whose G is 0 everywhere
    power: Tensor  # left of the mode, the integrand falls about as S to this power
    leftmost: Tensor  # of the modes that matter: a complement with delta can have several
    rightmost: Tensor
    log_reach: Tensor  # G is nearly linear in S below exp(-log_reach)


def _asinh(x: Tensor) -> Tensor:
    size = x.abs()
    return x.sign() * (size + size * (size / (1 + (1 + size * size).sqrt()))).log1p()


def _faces(f: Integrand) -> tuple[Tensor, Tensor | None]:
    """z and e, (n, 2m): a face's own probability is Phi(e - z s)."""
    sd, sign = f.normals.sd, -1 if f.normals.complement else 1
    if f.delta is None:
        z = torch.cat([f.lower / sd, -f.upper / sd], 1).nan_to_num(-math.inf, math.inf, -math.inf)
        return sign * z, None
    delta = f.delta.detach()
    sd = torch.where(sd > 0, sd, 1e-6 * delta.abs() + 1e-100)  # a steep slope for a jump
    z = torch.cat([f.lower / sd, -f.upper / sd], 1)
    return sign * z, sign * torch.cat([delta / sd, -delta / sd], 1).expand_as(z)


def _face_modes(z: Tensor, e: Tensor | None, df: Tensor) -> Tensor:
    """The root of (df + z^2) s^2 - z e s - df, where the face binds at s = 1."""
    log_ratio = z.abs().log() - 0.5 * df.log()
    mode = -0.5 * softplus(2 * log_ratio)
    if e is not None:
        mode = mode + _asinh(z.sign() * (log_ratio + mode).exp() * e / (2 * df.sqrt()))
    return torch.where(z.isfinite() & (z > (0 if e is None else e)), mode, 0)


def _guess(f: Integrand, log_tolerance: Tensor) -> Centre:
    z, e = _faces(f)
    log_reach = z.abs().nan_to_num(0, 0).amax(1).log()
    if e is None:
        mode = _face_modes(z.amin(1) if f.normals.complement else z.amax(1), None, f.df)
        return Centre(mode, f.df, mode, mode, log_reach)
    df = f.df[:, None]
    modes = _face_modes(z, e, df)
    gap = (z * modes.exp() - e).clamp(min=0)
    heights = log_falloff(modes, df) - 0.5 * gap * gap
    log_reach = log_reach + e.abs().amax(1).log1p()
    if not f.normals.complement:
        mode = modes.gather(1, heights.argmin(1, keepdim=True))[:, 0]
        return Centre(mode, f.df, mode, mode, log_reach)
    top, place = heights.max(1, keepdim=True)
    mode = modes.gather(1, place)
    modes = torch.where(heights > top + 2 * log_tolerance[:, None], modes, mode)
    return Centre(mode[:, 0], f.df, modes.amin(1), modes.amax(1), log_reach)


def _find_support(f: Integrand, rows: Tensor, start: Tensor) -> Tensor:
    """With delta and a singular matrix, G is 0 outside an interval. Gives a point inside it."""
    assert f.delta is not None
    middles = (2 * f.delta.detach() / (f.lower + f.upper))[rows].log().nan_to_num(0, 0, 0)
    offsets = torch.linspace(-4, 4, 129, dtype=start.dtype, device=start.device).sinh()
    t = torch.cat([start[:, None] + offsets, middles], 1)
    log_g = f.log_g(rows.repeat_interleave(t.shape[1]), t.flatten())[0].view_as(t)
    place = (log_g + log_falloff(t, f.df[rows, None])).argmax(1, keepdim=True)
    return t.gather(1, place)[:, 0]


@torch.no_grad()
def find_centre(f: Integrand, chosen: Tensor, step: Tensor, log_tolerance: Tensor) -> Centre:
    """Locates the modes of the `chosen` rows to about one `step` of the rule."""
    guess = _guess(f, log_tolerance)
    best, best_height = guess.mode.clone(), torch.full_like(step, -math.inf)
    power, step = f.df.clone(), step.clamp(min=1e-7)
    shifted = torch.zeros_like(step, dtype=torch.bool)
    if f.delta is not None:
        shifted = (f.delta != 0).any(1).expand(f.n)
        rows = chosen[shifted[chosen]]
        rows = rows[f.log_g(rows, best[rows])[0] == -math.inf]
        best[rows] = _find_support(f, rows, best[rows])

    def residual(places: Tensor, t: Tensor) -> Tensor:
        """The slope of the log integrand is df - df s^2 + g'. This compares its two signs."""
        rows = chosen[places]
        df, h = f.df[rows], step[rows]
        pair = torch.stack([t, t + h])
        log_g = f.log_g(rows.repeat(2), pair.flatten())[0].view_as(pair)
        slope = (log_g[1] - log_g[0]) / h
        power[rows] = df + torch.minimum(slope.nan_to_num(0).clamp(min=0), f.bounded[rows])
        pull_left = softplus((-slope / df).clamp(min=0).log() - 2 * t - h)
        value = t + 0.5 * (h + pull_left - (slope / df).clamp(min=0).log1p())
        if f.delta is None:
            return value
        height, side = (log_g + log_falloff(pair, df)).max(0)
        best[rows] = torch.where(height > best_height[rows], t + side * h, best[rows])
        best_height[rows] = torch.maximum(height, best_height[rows])
        outside = shifted[rows] & (height == -math.inf) & (best_height[rows] > -math.inf)
        return torch.where(outside, (t - best[rows]) * math.inf, value)

    h = step[chosen]
    # A search that runs out of steps costs nodes only: the rule goes on until its terms are small.
    roots, _ = find_roots(residual, best[chosen], 2 * h, h)
    mode = torch.full_like(step, math.nan).index_put((chosen,), roots + 0.5 * h)
    # With delta the mode can lie at a jump, and the root beyond it.
    mode = torch.where(shifted & ~mode.isnan(), best, mode)
    several = shifted & (guess.leftmost < guess.rightmost)
    leftmost = torch.where(several, torch.minimum(guess.leftmost, mode), mode)
    rightmost = torch.where(several, torch.maximum(guess.rightmost, mode), mode)
    return Centre(mode, power, leftmost, rightmost, guess.log_reach)
