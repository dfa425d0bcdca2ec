"""Every public call that gives a differentiable tensor, as a function of (x, mean, sigma)."""

import math

import torch
from torch.distributions import MultivariateNormal, kl_divergence

import torchmnorm as tm
from tests.helpers import covariance, randn, some_marginals

Box = tm.MultivariateNormalBox
GIVEN = {"given_ind": [1]}


def inputs(dtype=torch.float64):
    return [t.to(dtype) for t in (randn(4, 3), randn(3), covariance(3))]


def _censored(d, x):
    return d.censored_log_prob(x, torch.where(x > 0, math.inf, x))


def _cut(mean, sigma):
    return Box(mean, sigma).truncate(-5, 6)


def _wide(x):
    """Enough components for the methods above quadrature."""
    return torch.cat([x, x.sin(), x.cos()], -1)


def _low_rank(mean, sigma):
    return tm.LowRank(_wide(sigma).transpose(0, 1) / 2, _wide(mean).exp())


def _copula(mean, sigma):
    laws, sd = torch.distributions, sigma.diagonal().sqrt()
    first, second, third = mean.exp().unbind()
    margins = [laws.Poisson(first), laws.Gamma(second, sd[0]), laws.Normal(third, sd[1])]
    return tm.GaussianCopula(sigma / sd / sd[:, None], margins)


CALLS = {
    "complement": lambda x, mean, sigma: tm.pmnorm(None, x, mean, sigma, complement=True),
    "ep": lambda x, mean, sigma: tm.pmnorm(
        None, _wide(x), None, _low_rank(mean, sigma).dense(), log=True, method="ep"
    ),
    "ghk": lambda x, mean, sigma: tm.pmnorm(
        None, _wide(x), None, _low_rank(mean, sigma).dense(), log=True, method=tm.GHK(64)
    ),
    "low rank dmnorm": lambda x, mean, sigma: tm.dmnorm(
        _wide(x), 0, _low_rank(mean, sigma), log=True
    ),
    "low rank pmnorm_grad": lambda x, mean, sigma: (
        tm.pmnorm_grad(None, _wide(x)[:1], 0, _low_rank(mean, sigma), log=True).value
    ),
    "low rank censored": lambda x, mean, sigma: _censored(Box(0, _low_rank(mean, sigma)), _wide(x)),
    "low rank cmnorm": lambda x, mean, sigma: (
        tm.cmnorm(None, _low_rank(mean, sigma), [0, 4, 5], x)[1].cov_factor
    ),
    "dmnorm": lambda x, mean, sigma: tm.dmnorm(x, mean, sigma, **GIVEN),
    "pmnorm": lambda x, mean, sigma: tm.pmnorm(x - 2, x, mean, sigma, log=True),
    "pmnorm with error": lambda x, mean, sigma: sum(
        tm.pmnorm(None, x, mean, sigma, return_error=True)
    ),
    "pmnorm given": lambda x, mean, sigma: tm.pmnorm(
        None, x[:, 1:], mean, sigma, given_x=x[:, :1], **GIVEN
    ),
    "pmnorm smooth ghk": lambda x, mean, sigma: tm.pmnorm(
        None, x, mean, sigma, method=tm.GHK(16, "none", tilt=False, gradient="pathwise")
    ),
    "pmnorm marginals": lambda x, mean, sigma: tm.pmnorm(
        None, x, mean, sigma, marginal=some_marginals(3)
    ),
    "cmnorm": lambda x, mean, sigma: tm.cmnorm(mean, sigma, [1], x[:, :1])[0],
    "rmnorm": lambda x, mean, sigma: tm.rmnorm(2, x, sigma, generator=torch.Generator()),
    "dmnorm_grad": lambda x, mean, sigma: tm.dmnorm_grad(x, mean, sigma).sigma,
    "pmnorm_grad": lambda x, mean, sigma: tm.pmnorm_grad(None, x, mean, sigma).mean,
    "log_cdf_lower": tm.bounds.log_cdf_lower,
    "log_cdf_grad_upper": lambda x, mean, sigma: tm.bounds.log_cdf_grad_upper(
        x, mean, 9 * sigma
    ).log(),
    "log_prob": lambda x, mean, sigma: Box(mean, precision_matrix=sigma).log_prob(x),
    "log_cdf": lambda x, mean, sigma: Box(mean, scale_tril=sigma.tril()).log_cdf(x),
    "censored_log_prob": lambda x, mean, sigma: _censored(Box(mean, sigma), x),
    "entropy": lambda x, mean, sigma: Box(x, sigma).entropy(),
    "derived": lambda x, mean, sigma: (
        Box(mean, sigma).condition([0], x[:, :1]).marginalize([1]).mean
    ),
    "kl_divergence": lambda x, mean, sigma: kl_divergence(Box(x, sigma), Box(mean, 2 * sigma)),
    "kl_divergence from torch's": lambda x, mean, sigma: kl_divergence(
        MultivariateNormal(x, scale_tril=sigma.tril(), validate_args=False), Box(mean, sigma)
    ),
    "truncated log_prob": lambda x, mean, sigma: _cut(mean, sigma).log_prob(x),
    "truncated mean": lambda x, mean, sigma: _cut(x, sigma).mean,
    "truncated variance": lambda x, mean, sigma: _cut(mean, sigma).variance,
    "truncated entropy": lambda x, mean, sigma: Box(x, sigma).truncate(0, None).entropy(),
    "truncated mode": lambda x, mean, sigma: Box(x, sigma).truncate(0, None).mode,
    "truncated box_prob": lambda x, mean, sigma: _cut(mean, sigma).box_prob(x, None),
    "truncated kl_divergence": lambda x, mean, sigma: kl_divergence(_cut(x, sigma), Box(0, sigma)),
    "truncated rsample": lambda x, mean, sigma: _cut(x, sigma).rsample(),
    "rsample": lambda x, mean, sigma: Box(x, sigma).rsample(),
    "rmvt": lambda x, mean, sigma: tm.rmvt(2, x, sigma, 5, generator=torch.Generator()),
    "copula log_prob": lambda x, mean, sigma: _copula(mean, sigma).log_prob(x.abs().ceil()),
    "copula log_cdf": lambda x, mean, sigma: _copula(mean, sigma).log_cdf(x.abs()),
    "dmvt": lambda x, mean, sigma: tm.dmvt(x, mean, sigma, 2 + mean[0].exp()),
    "pmvt": lambda x, mean, sigma: tm.pmvt(None, x[:1, :2], 0, sigma[:2, :2], 2 + mean[0].exp()),
    "qmnorm": lambda x, mean, sigma: tm.qmnorm(0.9, mean, sigma),
    "qmvt": lambda x, mean, sigma: tm.qmvt(0.9, mean[:1], sigma[:1, :1], 4),
    "student censored": lambda x, mean, sigma: _censored(
        tm.MultivariateStudentTBox(4, mean, sigma).condition([2], [0.5]), x[:2, :2]
    ),
    "predict_proba": lambda x, mean, sigma: tm.nn.MultivariateProbitLoss().predict_proba(
        x, sigma, [1, math.nan, math.nan]
    ),
    "ordinal": lambda x, mean, sigma: tm.nn.OrdinalProbitLoss([2, 3, 4]).to(x.device)(
        x, sigma, [1, 2, math.nan]
    ),
    "learnable correlation": lambda x, mean, sigma: torch.func.functional_call(
        tm.nn.Correlation(3), {"below_diagonal": mean}
    ),
    "multinomial choice": lambda x, mean, sigma: tm.nn.MultinomialProbit()(x, sigma, [0, 2, 1, 1]),
    "probit": lambda x, mean, sigma: tm.nn.MultivariateProbitLoss()(x + mean, sigma, x > 0),
    "multinomial": lambda x, mean, sigma: tm.nn.MultinomialProbit()(x, sigma),
}
FIRST_ORDER_ONLY = {"truncated rsample"}
