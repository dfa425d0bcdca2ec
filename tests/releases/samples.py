"""The objects and the program that each release stores, and the calls that test them."""

import math

import torch

import torchmnorm as tm


def numbers(*shape, phase=0.0):
    """Arbitrary values that no random generator's version can change."""
    return (torch.arange(math.prod(shape), dtype=torch.float64) * 1.7 + phase).sin().view(shape)


def matrix(m, *batch):
    root = numbers(*batch, m, m + 2) + numbers(*batch, m, m + 2).square().flip(-2)
    return root @ root.mT / (m + 2) + 0.5 * torch.eye(m)


def trained(module):
    with torch.no_grad():
        for parameter in module.parameters():
            parameter.copy_(0.5 * numbers(*parameter.shape, phase=1.0))
    return module


def objects():
    box, laws = tm.MultivariateNormalBox, tm.marginals
    loc, sigma = numbers(2, 4), matrix(4)
    marginal = [laws.StudentT(5.0), laws.PGN([0.3, -0.1]), laws.Logistic(), laws.Normal()]
    normal, copula = box(loc, sigma), box(loc, sigma, marginal=marginal)
    factored = box(loc.float(), scale_tril=torch.linalg.cholesky(sigma).float())
    return {
        "gassmann": tm.Gassmann(),
        "ghk": tm.GHK(4096, "variance", seed=3, gradient="pathwise"),
        "ghk with points": tm.GHK(points=tm.halton(64, 4), tilt=False),
        "ghk with rtol": tm.GHK(rtol=1e-4),
        **{type(law).__name__: law for law in marginal},
        "correlation": trained(tm.nn.Correlation(4)),
        "covariance": trained(tm.nn.Covariance(4)),
        "probit": tm.nn.MultivariateProbitLoss("sum", method=tm.Gassmann()),
        "ordinal": trained(tm.nn.OrdinalProbitLoss([2, 3, 4, 5], "none")),
        "multinomial": tm.nn.MultinomialProbit(),
        "normal": normal,
        "normal from lists": box([0, 1], [[1, 0.5], [0.5, 2]], validate_args=False),
        "normal with ghk": box(loc, sigma, method=tm.GHK(4096)),
        "precision": box(loc, precision_matrix=sigma),
        "cholesky": factored,
        "expanded": normal.expand((3, 2)),
        "conditioned": normal.condition([2], [0.4]),
        "conditioned cholesky": factored.condition([0, 3], [0.4, -1]),
        "marginalized": normal.marginalize([3, 0]),
        "copula": copula,
        "conditioned copula": copula.condition([1], [0.4]),
        "marginalized copula": copula.marginalize([2, 0]),
        "twice derived copula": copula.condition([1], [0.4]).marginalize([0, 1]),
        "truncated": normal.truncate(-2, [1.5, 2, math.inf, 3]),
        "truncated directly": tm.TruncatedMultivariateNormal(
            loc, sigma, None, 2, method="gassmann"
        ),
        "density gradients": tm.dmnorm_grad(loc, None, sigma),
        "probability gradients": tm.pmnorm_grad(None, loc, None, sigma),
    }


def exercise(item):
    """The results of an object's members, as a list of tensors."""
    x, sigma = numbers(2, 4, phase=2.0), matrix(4)
    if isinstance(item, tuple):
        return [field for field in item if isinstance(field, torch.Tensor)]
    if isinstance(item, (tm.GHK, tm.Gassmann)):
        return [tm.pmnorm(None, x, None, sigma, method=item)]
    if isinstance(item, tm.marginals.Marginal):
        return [tm.pmnorm(None, x, None, sigma, marginal=[item] * 4)]
    if isinstance(item, tm.nn.Correlation):
        return [item().detach()]
    if isinstance(item, tm.nn.MultinomialProbit):
        return [item(x, sigma)]
    if isinstance(item, torch.nn.Module):
        return [item(x, sigma, x.flip(1) > 0).detach()]
    x = x[:, : item.event_shape[0]]
    results = [item.log_prob(x), item.cdf(x), torch.tensor(item.sample([2]).shape)]
    if isinstance(item, tm.MultivariateNormalBox):
        results += [item.censored_log_prob(x, x.clamp(min=0)), item.marginalize([1]).cdf(0.3)]
    try:
        return [*results, item.mean, item.covariance_matrix]
    except NotImplementedError:
        return results


def program_inputs():
    return numbers(2, 3), numbers(3, phase=1.0), matrix(3)


class Program(torch.nn.Module):
    """Calls each operator of format 1 as that release did."""

    def forward(self, x, mean, sigma):
        ops, names = torch.ops.torchmnorm, "upper mean sigma"
        rows, ones = (mean[None], sigma[None], None), torch.ones_like(x[:, 0])
        given = torch.tensor([[True, False, False]])
        ops.require(x.isfinite().all(1), "x is not finite in row {row}")
        ops.require_covariance(sigma, 52, names)
        results = []
        for rule, draws in ((0, 0), (1, 0), (2, 4096)):
            box = (None, x, *rows, [rule, draws, 1, 1, 0, 0, 52, 1, 1, 0, 0], 0.0, None, names)
            value = ops.box(*box)[0]
            results += [value, *ops.box_gradient(ones, value, [False, True, True, True], *box)[1:]]
        density = (x, *rows, False, 52, True, True, names)
        truncated = (x - 1, x + 1, *rows, 52, True, names)
        draws = ops.truncated_sample(*truncated, torch.arange(2), 5)
        left = -1 - x.abs()
        return [
            *results,
            ops.density(*density),
            *ops.density_gradient(ones, [True, True, True], *density),
            *ops.sweep(sigma[None], given, 52, True, names),
            *ops.square_root(sigma[None], 52, True, names),
            ops.matvec(sigma[None], x, None),
            ops.outer_sum(x, x, None, 1),
            ops.scaled_tail(-left),
            ops.log_cdf(left),
            ops.log_quantile(left),
            ops.student_log_cdf(left, 3 + mean.abs(), 1),
            ((draws - x[:, None]).abs() <= 1).double(),
            *ops.truncated_moments(*truncated, 4096, 0),
            tm.pmnorm(None, x[:, 1:], mean, sigma, given_ind=[0], given_x=x[:, :1]),
            tm.dmnorm(x, mean, sigma, marginal=[tm.marginals.StudentT(4.0), None, None]),
        ]


def schemas():
    names = sorted(torch._C._dispatch_get_all_op_names())
    operators = [name.split("::")[1] for name in names if name.startswith("torchmnorm::")]
    return {name: str(getattr(torch.ops.torchmnorm, name).default._schema) for name in operators}
