"""Oracles for what oracle.py cannot reach. They share no method with the library."""

import itertools
import math

import numpy as np
from flint import arb, ctx
from scipy import optimize, stats

from oracles import oracle

FAR = 1e12  # stands in for infinity


def one_factor(lower, upper, loadings, diag):
    """log P and its gradients for sigma = loadings loadings' + diag(diag), in 200-bit arithmetic.

    Given the factor the components are independent. Panels shrink geometrically towards the
    integrand's mode and towards every place where a component's limit cuts in.
    """
    ctx.prec = 200
    m, root2, root2pi = len(diag), arb(2).sqrt(), (2 * arb.pi()).sqrt()
    low, high = ([arb(float(np.clip(v, -FAR, FAR))) for v in side] for side in (lower, upper))
    slope, sd = [arb(float(v)) for v in loadings], [arb(float(v)).sqrt() for v in diag]

    def section(i, f):
        a, b = (((limit[i] - slope[i] * f) / sd[i]).mid() for limit in (low, high))
        near, far = (a, b) if a + b > 0 else (-b, -a)
        return a, b, (((near / root2).erfc() - (far / root2).erfc()) / 2).mid()

    def log_integrand(f):
        return (math.prod(section(i, f)[2] for i in range(m)).log() - f * f / 2).mid()

    left, right = arb(-1e7), arb(1e7)
    for _ in range(130):
        p, q = ((2 * left + right) / 3).mid(), ((left + 2 * right) / 3).mid()
        left, right = (p, right) if log_integrand(p) < log_integrand(q) else (left, q)
    mode, peak = left, log_integrand(left)
    kinks = [mode, *((limit[i] / slope[i]).mid() for limit in (low, high) for i in range(m))]
    steps = [sign * arb(2) ** e for sign in (-1, 1) for e in range(-44, 5)]
    sharpest = min(float(s) for s in sd) / 8
    cuts = [mode + step for step in steps]
    cuts += [k + s for k in kinks[1:] for s in [0, *steps] if not 0 < abs(float(s)) < sharpest]
    cuts = sorted({cut.mid() for cut in cuts if abs(cut - mode) < 17})
    heights = [float(log_integrand(cut) - peak) for cut in cuts]

    rule = [arb.legendre_p_root(16, k, weight=True) for k in range(16)]
    total, sums = arb(0), np.zeros((m + 2, m))
    for (x0, h0), (x1, h1) in itertools.pairwise(zip(cuts, heights, strict=True)):
        for node, node_weight in rule if max(h0, h1) > -70 else ():
            f = ((x0 + x1) / 2 + (x1 - x0) / 2 * node).mid()
            sections = [section(i, f) for i in range(m)]
            height = math.prod(mass for _, _, mass in sections) * (-f * f / 2 - peak).exp()
            weight = node_weight * (x1 - x0) / 2 * height.mid()
            terms = np.zeros((4, m))
            for i, (a, b, mass) in enumerate(sections):
                at_a, at_b = ((-z * z / 2).exp() / (root2pi * mass * sd[i]) for z in (a, b))
                terms[:, i] = [
                    float(v) for v in (-at_a, at_b, at_a - at_b, (a * at_a - b * at_b) / sd[i])
                ]
            second = np.outer(terms[2], terms[2])
            np.fill_diagonal(second, terms[3])
            total += weight
            sums += float(weight) * np.vstack([terms[:2], second / 2])
    sums /= float(total)
    log_p = float(total.log() + peak - root2pi.log())
    return {"log_p": log_p, "d_lower": sums[0], "d_upper": sums[1], "d_sigma": sums[2:]}


def markov_chain(lower, upper, links, nodes=200):
    """log P and its gradient in the limits, for unit variances and corr(X[i], X[i + 1]) = links[i].

    A forward and a backward filter. Each interval holds its nodes, and its two ends with no weight.
    """
    t, w = np.polynomial.legendre.leggauss(nodes)
    low, high = (np.clip(limit, -10, 10)[:, None] for limit in (lower, upper))
    x, weight = low + (high - low) * np.r_[0, (1 + t) / 2, 1], (high - low) * np.r_[0, w / 2, 0]
    moves, ahead, log_p, previous, mass = [], [], 0.0, np.zeros(1), np.ones(1)
    for i, link in enumerate([0.0, *links]):
        moves.append(stats.norm.pdf(x[i, :, None], link * previous, np.sqrt(1 - link**2)))
        ahead.append(moves[i] @ mass)
        total = weight[i] @ ahead[i]
        log_p, previous, mass = log_p + np.log(total), x[i], weight[i] * ahead[i] / total
    behind, ends = np.ones(nodes + 2), np.empty((len(x), 2))
    for i in reversed(range(len(x))):
        behind = behind / (weight[i] @ (ahead[i] * behind))
        ends[i] = (ahead[i] * behind)[[0, -1]]
        behind = (weight[i] * behind) @ moves[i]
    return {"log_p": log_p, "d_lower": -ends[:, 0], "d_upper": ends[:, 1]}


def bracket(lower, upper, mean, sigma):
    """Bounds on log P for any box, from its point that is nearest to the mean.

    Above: the half-space that holds the box, or one component's interval. Below: Jensen's
    inequality for the uniform law on a small box about that point.
    """
    a, b, whiten = lower - mean, upper - mean, np.linalg.inv(np.linalg.cholesky(sigma))
    nearest = optimize.lsq_linear(whiten, 0 * mean, (a, b), "bvls", 1e-15, max_iter=1000).x
    sd, curvature = np.sqrt(np.diag(sigma)), (whiten**2).sum(0)
    most = oracle.log_interval(a / sd, b / sd).min()
    if ((a > 0) | (b < 0)).any():
        most = min(most, stats.norm.logsf(np.linalg.norm(whiten @ nearest)))
    step = 1 / (np.abs(whiten.T @ whiten @ nearest) + np.sqrt(curvature))
    left, right = np.maximum(a, nearest - step), np.minimum(b, nearest + step)
    density = stats.norm.logpdf(whiten @ (left + right) / 2) + np.log(np.diag(whiten))
    return (density - curvature * (right - left) ** 2 / 24 + np.log(right - left)).sum(), most
