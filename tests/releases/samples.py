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
        **_objects_since_format_2(loc, sigma),
        **_objects_since_format_3(loc),
    }


def _objects_since_format_2(loc, sigma):
    box, laws = tm.MultivariateNormalBox, torch.distributions
    low_rank = tm.LowRank(numbers(4, 2), 1 + numbers(4).square())
    student = tm.MultivariateStudentTBox(4.5, loc, sigma)
    sd = sigma.diagonal().sqrt()
    margins = [laws.Normal(loc[:, 0], 2.0), laws.Laplace(0.5, 1.0), laws.StudentT(5.0)]
    counts = [laws.Poisson(2.0), laws.Bernoulli(0.3), laws.Binomial(3, 0.4), laws.Exponential(1.0)]
    copula = tm.GaussianCopula(sigma / sd / sd[:, None], [*margins, laws.Cauchy(0.0, 1.0)])
    truncated = box(loc, sigma).condition([0], [0.2]).truncate(-2, None)
    mixed = class_with_pyro(box)(loc, sigma)
    return {
        "ep": tm.EP(pairs=False),
        "low rank": low_rank,
        "low-rank correlation": trained(tm.nn.LowRankCorrelation(4, 2)),
        "low-rank covariance": trained(tm.nn.LowRankCovariance(4, 2)),
        "unchecked probit": tm.nn.MultivariateProbitLoss(method=tm.EP(), validate=False),
        "low-rank normal": box(loc, low_rank),
        "conditioned low-rank normal": box(loc, low_rank).condition([1], numbers(2, 1)),
        "twice conditioned": box(loc, sigma).condition([1], [0.4]).condition([0], numbers(1)),
        "conditioned with pyro": mixed.condition([1], [0.4]),
        "truncated with pyro": mixed.truncate(-2, None),
        "student": student,
        "student from a factor": tm.MultivariateStudentTBox(
            3 + numbers(2), loc, scale_tril=torch.linalg.cholesky(sigma)
        ),
        "low-rank student": tm.MultivariateStudentTBox(7, loc, low_rank),
        "conditioned student": student.condition([2], [0.4]).expand((3, 2)),
        "marginalized student": student.marginalize([3, 0]),
        "truncated after conditioning": truncated,
        "truncated low rank": tm.TruncatedMultivariateNormal(loc, low_rank, -2, 3),
        "truncated support": truncated.support,
        "truncated bijection": laws.biject_to(truncated.support),
        "gaussian copula": copula,
        "gaussian copula of counts": tm.GaussianCopula(copula.correlation, counts).expand((2,)),
        "copula support": copula.support,
        "copula bijection": laws.biject_to(copula.support),
        "low-rank gradients": tm.pmnorm_grad(None, loc, None, low_rank),
    }


def _objects_since_format_3(loc):
    diagonal, chain = tm.Diagonal(1 + numbers(4).square()), tm.Markov.ar1(4, 0.6)
    total, laws = tm.LowRank(numbers(4, 2), 0.5) + diagonal, torch.distributions
    zero_inflated = tm.ZeroInflated(laws.Poisson(2.0), 0.3)
    margins = [tm.Empirical([0, 1, 1, 2, 5]), zero_inflated, laws.Geometric(0.4), laws.Normal(0, 2)]
    return {
        "diagonal": diagonal,
        "chain": chain,
        "sum": total,
        "sparse terms": tm.Grouped([3, 1, 3, 1], 0.5)
        + tm.ARMA(4, [0.5], [0.2])
        + tm.Field(torch.eye(2), [0, 1, 1, 0])
        + tm.Field.nearest(numbers(4, 2), lambda x, y: (-torch.cdist(x, y)).exp()),
        "normal of a sum": tm.MultivariateNormalBox(loc, total),
        "conditioned noisy chain": tm.MultivariateNormalBox(
            loc, chain + tm.Diagonal(0.5)
        ).condition([1], [0.4]),
        "gradients of a sum": tm.pmnorm_grad(None, loc, None, total),
        "probability info": tm.pmnorm_info(None, loc, None, total),
        "student copula": tm.StudentCopula(5.0, tm.Markov.ar1(4, 0.6), margins),
        "copula of a series": tm.GaussianCopula(chain, laws.Poisson(2 + numbers(4))),
        "labels": tm.MultivariateProbit(loc, total, [0.0, 1.0]),
        "posterior": tm.MultivariateNormalBox(loc, total).posterior(0, None),
        "polytope": tm.MultivariateNormalBox(loc, total).truncate(-9, 9, linear=numbers(2, 4)),
        "fit": tm.fit(lambda mean: tm.dmnorm(numbers(9, 4), mean, total), {"mean": loc[0]}),
        "probit that ignores": tm.nn.MultivariateProbitLoss(ignore_index=0),
        "auto": tm.Auto(),
        "auto with rtol": tm.Auto(1e-10),
        "normal with rtol": tm.MultivariateNormalBox(loc, total, method=tm.Auto(1e-10)),
        "probit with rtol": tm.nn.MultivariateProbitLoss(method=tm.Auto(1e-10)),
    }


def class_with_pyro(base):
    from pyro.distributions.torch_distribution import TorchDistributionMixin

    return type(base.__name__, (base, TorchDistributionMixin), {})


def exercise(item):
    """The results of an object's members, as a list of tensors."""
    x, sigma = numbers(2, 4, phase=2.0), matrix(4)
    if isinstance(item, tuple):
        return [field for field in item if isinstance(field, torch.Tensor)]
    if isinstance(item, (tm.Auto, tm.GHK, tm.Gassmann, tm.EP)):
        return [tm.pmnorm(None, x, None, sigma, method=item)]
    if hasattr(item, "dense"):
        return [item.dense()]
    if isinstance(item, torch.distributions.constraints.Constraint):
        width = len(item.supports) if hasattr(item, "supports") else 3
        return [item.check(3 * x[:, :width]).double()]
    if isinstance(item, torch.distributions.Transform):
        x = x[:, : 4 if hasattr(item, "transforms") else 3]
        return [item(x), item.log_abs_det_jacobian(x, item(x))]
    if isinstance(item, tm.nn.LowRankCorrelation):
        return [item().dense().detach()]
    if isinstance(item, (tm.GaussianCopula, tm.StudentCopula)):
        correlation = item.correlation
        correlation = correlation if torch.is_tensor(correlation) else correlation.dense()
        return [item.log_prob(x.abs().round()), item.cdf(x.abs()), correlation]
    if isinstance(item, tm.MultivariateProbit):
        return [item.log_prob(x.abs().round()), item.mean]
    if isinstance(item, tm.Posterior):
        return [item.mean]
    if isinstance(item, tm.FitResult):
        return [item.estimate["mean"], item.covariance()]
    if isinstance(item, tm.marginals.Marginal):
        return [tm.pmnorm(None, x, None, sigma, marginal=[item] * 4)]
    if isinstance(item, tm.nn.Correlation):
        return [item().detach()]
    if isinstance(item, tm.nn.MultinomialProbit):
        return [item(x, sigma)]
    if isinstance(item, torch.nn.Module):
        return [item(x, sigma, x.flip(1) > 0).detach()]
    x = x[:, : item.event_shape[0]]
    if getattr(item, "linear", None) is not None:
        return [item.log_prob(x)]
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
    """Calls each released operator as its release did."""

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
            *_operators_since_format_2(x, mean, sigma),
            *_public_calls(x, mean, sigma),
        ]


def _operators_since_format_2(x, mean, sigma):
    ops, names, ones = torch.ops.torchmnorm, "upper mean sigma", torch.ones_like(x[:, 0])
    auto, request = ("auto", [], 0.0, None), (52, True, True, False, False, False, names)
    wide = torch.cat([x, x.sin(), x.cos()], 1)
    packed = torch.stack([wide[0], 1 + wide[1].square()], 1)[None]
    dense, low_rank = (None, x, mean[None], sigma[None], None), (None, wide, None, packed, None)
    wanted, results = [False, True, False, True], []
    for name, rows in (("probability", dense), ("low_rank_probability", low_rank)):
        value = getattr(ops, name)(*rows, *auto, *request)[0]
        gradient = getattr(ops, f"{name}_gradient")(ones, value, wanted, *rows, *auto, *request)
        results += [value, *gradient]
    every_row = (x - 2, x, mean.expand(2, 3), sigma.expand(2, 3, 3), None)
    results += ops.probability_curvature(None, x, None, None, wanted, *every_row, *auto, *request)
    density = (wide, None, packed, None, True, True, names)
    results += ops.low_rank_density_gradient(ones, [True, False, True], *density)

    df, shared = 4 + x[:, :1], (sigma[None], None, False, 52, *auto, True, False, True, names)
    student = (None, x, mean[None], 0.3 * x, df, *shared, False)
    wanted = [False, True, True, True, True, True]
    results += ops.student_box_derivative(ones, wanted, 0, *[None] * 6, *student)
    results += ops.student_box_derivative(ones, wanted, 1, None, x, None, None, df, None, *student)
    quantile = (-x[:, :1].abs(), mean[None], df, *shared, True)
    known = ops.equicoordinate_quantile(*quantile)[0]
    results += ops.equicoordinate_quantile_derivative(
        ones, known, [True] * 4, 0, *[None] * 4, *quantile
    )
    boxes = (x - 1, x + 1, mean[None], sigma[None], None, 52, True, names)
    seeds = torch.arange(2)
    return [
        *results,
        ops.truncated_reparameterize(x, seeds, *boxes),
        ops.truncated_draw_gradient(x, [False, False, True, False], x, seeds, *boxes)[2],
    ]


def _public_calls(x, mean, sigma):
    wide = torch.cat([x, x.sin(), x.cos()], 1)
    low_rank = tm.LowRank(wide[:1].mT, 1 + wide[1].square())
    labels = torch.where(wide > 0.5, math.nan, wide > 0)
    loss, cut = tm.nn.MultivariateProbitLoss(), tm.TruncatedMultivariateNormal(mean, sigma, 0)
    margins = [torch.distributions.Poisson(rate.exp(), validate_args=False) for rate in mean]
    sd = sigma.diagonal().sqrt()
    return [
        tm.pmnorm(None, wide, None, low_rank.dense(), method="ep", log=True),
        *tm.pmnorm(-3, wide, None, low_rank, complement=True, return_error=True),
        tm.pmnorm(None, wide, None, low_rank.dense(), method=tm.Auto(1e-5), log=True),
        tm.dmnorm(wide, None, low_rank),
        tm.pmvt(None, x, mean, sigma, 4),
        tm.pmvt(None, wide, None, low_rank, 4),
        tm.qmnorm(0.9, mean, sigma),
        tm.qmvt(0.9, None, low_rank, 5, tail="both"),
        loss.predict_proba(x, sigma, labels[:, :3]),
        loss.predict_proba(wide, low_rank, labels),
        cut.mean,
        cut.entropy(),
        tm.GaussianCopula(sigma / sd / sd[:, None], margins).log_prob(x.abs().round()),
    ]


def schemas():
    names = sorted(torch._C._dispatch_get_all_op_names())
    operators = [name.split("::")[1] for name in names if name.startswith("torchmnorm::")]
    return {name: str(getattr(torch.ops.torchmnorm, name).default._schema) for name in operators}
