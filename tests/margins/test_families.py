"""Every class of torch's as a margin, and the transforms, mixtures and subclasses of those."""

import math
import pickle

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as D

import torchmnorm as tm
from oracles import margins as exact
from tests.helpers import INF, NAN, close, equicorrelated, leaves, tensor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

OFF = {"validate_args": False}
RHO = 0.4


def pair(margin, **options):
    return tm.GaussianCopula(equicorrelated(2, RHO), [margin, D.Normal(0.0, 1.0)], **options)


def alone(margin, **options):
    return tm.GaussianCopula([[1.0]], [margin], **options)


def through(base, *transforms):
    return D.TransformedDistribution(base, list(transforms), **OFF)


def mixed(weights, components):
    return D.MixtureSameFamily(D.Categorical(weights, **OFF), components, **OFF)


def draws_and_scores(margin, n=200):
    d = pair(margin)
    torch.manual_seed(1)
    x = d.sample([n])[:, 0]
    torch.manual_seed(1)
    return x, tm.rmnorm(n, None, d.correlation)[:, 0]


def assert_right(margin, tails, points):
    """The likelihood beside a normal holds the score, so it tests the nearer tail."""
    found = pair(margin).log_prob([[x, 0.5] for x in points])
    with mp.workdps(exact.DIGITS):
        for x, value in zip(map(mp.mpf, points), found, strict=True):
            side, step = int(tails(x)[1] < 0.5), abs(x) * mp.mpf(10) ** -30
            density = abs(tails(x + step)[side] - tails(x)[side]) / step
            z = (1 - 2 * side) * special.ndtri_exp(float(mp.log(tails(x)[side])))
            given = stats.norm(RHO * z, math.sqrt(1 - RHO**2))
            close(value, float(mp.log(density)) + given.logpdf(0.5), 1e-9)
        x, z = draws_and_scores(margin, 12)
        close(special.ndtri([float(tails(mp.mpf(v))[0]) for v in x.tolist()]), z, 1e-8)


ORDINARY = {
    "Beta": (2.5, 0.7),
    "Cauchy": (1, 2),
    "Chi2": (3,),
    "ContinuousBernoulli": (-3,),
    "FisherSnedecor": (3, 7.5),
    "GeneralizedPareto": (1, 2, -0.3),
    "Gumbel": (1, 2),
    "HalfCauchy": (2,),
    "HalfNormal": (2,),
    "InverseGamma": (2.5, 3),
    "Kumaraswamy": (2.5, 0.7),
    "Laplace": (1, 2),
    "Pareto": (3, 2.5),
    "RelaxedBernoulli": (3, 0.4),
    "Uniform": (-3, 2),
}
ONE, TWO = tensor(1), tensor([0.5, 0.5])
REFUSED = [
    D.Dirichlet(TWO),
    D.Independent(D.Normal(TWO, 1), 1),
    D.LKJCholesky(2),
    D.LogisticNormal(TWO, 1),
    D.LowRankMultivariateNormal(TWO, TWO[:, None], TWO),
    D.Multinomial(2, TWO),
    D.MultivariateNormal(TWO, TWO.diag()),
    D.OneHotCategorical(TWO),
    D.OneHotCategoricalStraightThrough(TWO),
    D.RelaxedOneHotCategorical(ONE, TWO),
    D.VonMises(0.0, 1.0),
    D.Wishart(3 * ONE, TWO.diag()),
]


def test_every_class_of_torchs_is_tested_or_refused_by_name():
    for margin in REFUSED:
        with pytest.raises(TypeError, match=rf"margins\[0\] is {type(margin).__name__}: "):
            alone(margin, **OFF)
    classes = {n for n in D.__all__ if D.Distribution in getattr(getattr(D, n), "__mro__", ())}
    others = {
        "Categorical",
        "Distribution",
        "ExponentialFamily",
        "MixtureSameFamily",
        "TransformedDistribution",
    }
    assert classes == {*exact.MARGINS, *(type(d).__name__ for d in REFUSED), *others}


@pytest.mark.parametrize(("name", "parameters"), ORDINARY.items())
def test_draws_support_and_derivatives(name, parameters):
    margin = exact.build(name, parameters)
    x, _ = draws_and_scores(margin, 2)
    assert_right(margin, lambda v: exact.MARGINS[name][0](v, *map(mp.mpf, parameters)), x.tolist())

    def f(values):
        d = pair(exact.build(name, values[2:]))
        return d.log_prob(torch.stack([values[:2], tensor([0.3, NAN])], -1))

    inputs = leaves(tensor([*x, *parameters]))
    assert torch.autograd.gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(f, inputs, fast_mode=True)
    d = pair(exact.build(name, [torch.tensor(float(p)) for p in parameters]))
    assert d.support.check(D.biject_to(d.support)(3 * torch.randn(9, 2))).all()


@pytest.mark.parametrize(("name", "parameters"), ORDINARY.items())
def test_a_bad_parameter_is_named_and_spares_the_other_rows(name, parameters, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", False)  # some wrap another distribution
    keys, (x,) = (
        exact.MARGINS[name][1].split(),
        draws_and_scores(exact.build(name, parameters), 1)[0],
    )
    shared = leaves(*map(tensor, parameters))
    good = pair(exact.build(name, shared)).log_prob([x.item(), 0])
    values = dict(zip(keys, shared, strict=True))
    values[keys[0]] = shared[0] + tensor([0, NAN])
    margin = getattr(D, name)(**values, **OFF)
    with pytest.raises(ValueError, match=r"margins\[0\] is invalid in row 1"):
        pair(margin, validate_args=True)
    found = pair(margin, **OFF).log_prob([x.item(), 0])
    assert found[1].isnan() and pair(margin, **OFF).sample()[1].isnan().all()
    close(*(torch.stack(torch.autograd.grad(v, shared)) for v in (found[0], good)))


def test_higher_derivatives_of_a_beta():
    def log_cdf(x, a, b):
        return mp.log(mp.betainc(a, b, 0, x, regularized=True))

    for order in ((0, 0, 0, 0), (0, 0, 1, 2), (1, 2, 2)):
        inputs = leaves(tensor(0.6), tensor(2.5), tensor(1.5))
        found = alone(D.Beta(*inputs[1:])).log_cdf(inputs[0][None])
        for k in order:
            (found,) = torch.autograd.grad(found, inputs[k], create_graph=True)
        close(found, float(mp.diff(log_cdf, (0.6, 2.5, 1.5), [*map(order.count, range(3))])), 1e-8)


@pytest.mark.parametrize("name", ["Beta", "Kumaraswamy", "FisherSnedecor", "InverseGamma"])
def test_draws_for_wild_shapes_have_a_likelihood(name):
    torch.manual_seed(0)
    shapes = leaves(*10 ** (6 * torch.rand(2, 500).double() - 3))
    d = pair(getattr(D, name)(*shapes))
    found = d.log_prob(d.sample())
    assert torch.stack([found, *torch.autograd.grad(found.sum(), shapes)]).isfinite().all()


def test_the_centre_of_a_laplace():
    loc = tensor(0, grad=True)
    pair(D.Laplace(loc, ONE)).log_prob([0, 3]).backward()
    close(loc.grad, -RHO * 3 / (1 - RHO**2) * math.sqrt(math.pi / 2))


def test_the_ends_of_a_support():
    parameters = leaves(tensor(1), tensor(2), tensor(0.3))
    with pytest.warns(tm.AccuracyWarning, match=r"margins\[0\] saturates in row 0"):
        found = alone(D.GeneralizedPareto(*parameters)).log_prob([1])
    close(torch.stack(torch.autograd.grad(found, parameters)), [1.3 / 2, -1 / 2, 0], 1e-10)
    shapes = tensor([0.5, 1, 2])
    for margin, end, expected in (
        (D.GeneralizedPareto(0 * ONE, 2, -shapes), 2 / shapes, [-INF, -math.log(2), INF]),
        (D.Beta(shapes, 3), 0, [INF, math.log(3), -INF]),
        (D.Kumaraswamy(3, shapes), 1, [INF, math.log(3), -INF]),
        (D.Uniform(0, shapes), shapes, -shapes.log()),
        (D.HalfCauchy(shapes), 0, (2 / math.pi / shapes).log()),
    ):
        d, x = alone(margin), torch.as_tensor(end)[..., None]
        with pytest.warns(tm.AccuracyWarning, match="saturates"):
            close(d.log_prob(x), expected, 1e-10)
        close(d.cdf(x), float(x.any()))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_draws_beside_an_end_stay_inside(dtype):
    small = torch.tensor(0.002, dtype=dtype)
    for margin in (D.Beta(small, small), through(D.Gamma(small, 1), D.AffineTransform(3, -1))):
        d = alone(margin)
        x = d.sample([100])
        assert x.dtype == dtype and d.support.check(x).all() and d.log_prob(x).isfinite().all()


class Sinh(D.Transform):
    domain = codomain = D.constraints.real
    bijective, sign = True, 1

    def _call(self, x):
        return x.sinh()

    def _inverse(self, y):
        return y.asinh()

    def log_abs_det_jacobian(self, x, y):
        return x.cosh().log()


def _blend(weights, *tails):
    return [sum(w * t[side] for w, t in zip(weights, tails, strict=True)) for side in (0, 1)]


def _pareto(x, scale):
    return exact.MARGINS["Pareto"][0](x, scale, 2) if x > scale else (0, 1)


GAMMA, NORMAL = D.Gamma(3 * ONE, 1), D.Normal(0 * ONE, 1)
COMPOSED = {
    "shifted": (
        through(GAMMA, D.AffineTransform(2.0, 1.0)),
        lambda x: exact.gamma(x - 2, 3, 1),
        [2 + 1e-12, 5, 900],
    ),
    "mirrored": (
        through(GAMMA, D.ComposeTransform([D.AffineTransform(0, 2), D.AffineTransform(0, -ONE)])),
        lambda x: exact.gamma(-x / 2, 3, 1)[::-1],
        [-900, -5, -1e-90],
    ),
    "logged": (
        through(GAMMA, D.ExpTransform().inv),
        lambda x: exact.gamma(mp.exp(x), 3, 1),
        [-2000, 1, 7],
    ),
    "power": (
        through(GAMMA, D.PowerTransform(-ONE / 2).inv),
        lambda x: exact.gamma(x**-0.5, 3, 1)[::-1],
        [1e-6, 0.1, 1e200],
    ),
    "logistic": (
        through(D.Uniform(0, ONE), D.SigmoidTransform().inv, D.AffineTransform(1, 2)),
        lambda x: exact.logistic((x - 1) / 2),
        [-3000, 2, 3000],
    ),
    "tanh": (
        through(NORMAL, D.TanhTransform()),
        lambda x: exact.normal(mp.atanh(x), 0, 1),
        [-1 + 1e-15, 0.2, 1 - 1e-12],
    ),
    "softplus": (
        through(NORMAL, D.SoftplusTransform()),
        lambda x: exact.normal(mp.log(mp.expm1(x)), 0, 1),
        [1e-100, 1, 21, 900],
    ),
    "own transform": (
        through(GAMMA, Sinh()),
        lambda x: exact.gamma(mp.asinh(x), 3, 1),
        [1e-50, 3, 1e100],
    ),
    "far modes": (
        mixed(tensor([1 - 2**-40, 2**-40]), D.Normal(tensor([0, 1e3]), tensor([1, 1e-3]))),
        lambda x: _blend(
            [1 - 2**-40, 2**-40], exact.normal(x, 0, 1), exact.normal(x, 1000, mp.mpf(1e-3))
        ),
        [-50, 0.3, 1000.001, 2000],
    ),
    "other supports": (
        mixed(TWO, D.Pareto(tensor([1, 4]), 2)),
        lambda x: _blend([0.5, 0.5], _pareto(x, 1), _pareto(x, 4)),
        [1 + 1e-12, 3, 5, 1e100],
    ),
    "nested": (
        through(mixed(TWO, D.Gamma(tensor([0.02, 50]), 1)), D.AffineTransform(0, -1)),
        lambda x: _blend([0.5, 0.5], exact.gamma(-x, mp.mpf(0.02), 1), exact.gamma(-x, 50, 1))[
            ::-1
        ],
        [-900, -1, -1e-200],
    ),
}


@pytest.mark.parametrize("name", COMPOSED)
def test_transforms_and_mixtures_are_followed_to_their_bases(name):
    margin, tails, points = COMPOSED[name]
    assert_right(margin, tails, points)
    d = pair(margin)
    inside = D.biject_to(d.support)(torch.randn(20, 2).double())
    assert d.log_prob(inside).isfinite().all()
    close(d.cdf([[-1e300, INF], [1e300, INF]]), [0, 1])
    close(d.log_prob([NAN, 0]), stats.norm.logpdf(0))


def test_a_mixture_with_a_gap_and_an_idle_component():
    low, weights = leaves(tensor([0, 2, 5]), tensor([0.25, 0.75, 0]))
    d = alone(mixed(weights, D.Uniform(low, low + 1)))
    x = tensor([[0.5], [1.5], [2.5], [5.5]])
    close(d.cdf(x), [0.125, 0.25, 0.625, 1])
    found = d.log_prob(x)
    close(found, tensor([0.25, 0, 0.75, 0]).log())
    close(torch.autograd.grad(found[0], weights)[0][:2], [3, -1])
    assert d.log_prob(d.sample([200])).isfinite().all()


def test_a_mixture_of_counts():
    margin = mixed(tensor([0.3, 0.7]), D.Binomial(tensor([3, 40]), tensor([0.5, 0.1])))
    k = np.arange(41)
    masses = 0.3 * stats.binom.pmf(k, 3, 0.5) + 0.7 * stats.binom.pmf(k, 40, 0.1)
    close(alone(margin).log_prob(k[:, None]), np.log(masses), 1e-10)
    x, z = draws_and_scores(margin)
    close(x, np.searchsorted(masses.cumsum(), special.ndtr(z.numpy())))
    assert alone(margin).support.check(tensor([[40], [41]])).tolist() == [True, False]


class OnAllIntegers(D.Distribution):
    support = type("Integer", (D.constraints.Constraint,), {"is_discrete": True})()


def test_what_cannot_work_is_refused():
    for margin, name in (
        (OnAllIntegers(**OFF), "support of OnAllIntegers reaches below 0"),
        (through(NORMAL, D.AbsTransform()), "AbsTransform is not monotone"),
        (through(D.Poisson(ONE), D.ExpTransform()), "Poisson is discrete"),
        (mixed(TWO, D.VonMises(TWO, 1)), "VonMises has no cdf"),
    ):
        with pytest.raises(TypeError, match=name):
            alone(margin, **OFF)
    for margin, name in (
        (through(NORMAL, D.PowerTransform(2)), "row 0: PowerTransform is given values outside"),
        (through(NORMAL, D.ExpTransform().inv), "row 0: ExpTransform.inv is given"),
        (through(NORMAL, D.AffineTransform(0, 0)), "row 0: scale must be"),
        (D.Uniform(ONE, tensor([2, 1]), **OFF), "row 1: high must be above low"),
        (mixed(TWO, D.Normal(0, tensor([[1, 1], [-1, 1]]), **OFF)), "row 1: scale must be"),
    ):
        with pytest.raises(ValueError, match=name):
            alone(margin)
        assert alone(margin, **OFF).log_prob([1.5]).isnan().any()


class Rayleigh(D.Distribution):
    """Its `cdf` is NaN over half of the support that it claims."""

    arg_constraints = {"scale": D.constraints.positive}  # noqa: RUF012
    support = D.constraints.real

    def __init__(self, loc, scale):
        self.loc, self.scale = loc, scale
        super().__init__(scale.shape, **OFF)

    def _log_ratio(self, x):
        return ((x - self.loc) / self.scale).log()

    def cdf(self, x):
        return 1 - (-0.5 * (2 * self._log_ratio(x)).exp()).exp()

    def log_prob(self, x):
        return self._log_ratio(x) - 0.5 * (2 * self._log_ratio(x)).exp() - self.scale.log()


def test_a_margin_with_its_own_cdf():
    for loc in (-3, 5):
        x, z = draws_and_scores(Rayleigh(loc, 2 * ONE))
        close(x, stats.rayleigh(loc, 2).ppf(special.ndtr(z.numpy())), 1e-8)
    d = pair(Rayleigh(0, ONE))
    assert d.log_prob([[6, 0], [1e-4, 0]]).isfinite().all()
    for x in (8, 30, 1e-7):
        with pytest.warns(tm.AccuracyWarning, match=r"margins\[0\] saturates in row 1"):
            assert d.log_prob([[1, 0], [x, 0]]).isfinite().all()
    with pytest.warns(tm.AccuracyWarning, match="no quantile"):
        assert alone(Rayleigh(NAN, ONE)).sample().isnan()
    (loc,) = leaves(-ONE)
    margin = Rayleigh(loc, tensor([1, -1]))
    with pytest.raises(ValueError, match="row 1: scale"):
        alone(margin)
    close(torch.autograd.grad(alone(margin, **OFF).log_prob([1])[0], loc)[0], 2 - 1 / 2)
    assert margin.scale[1] == -1


def test_a_transform_that_loses_the_tail_warns():
    d = pair(through(D.Uniform(0, ONE), D.CumulativeDistributionTransform(NORMAL).inv))
    close(d.log_prob([3, 0]), pair(NORMAL).log_prob([3, 0]), 1e-10)
    for x in (7.8, 20):
        with pytest.warns(tm.AccuracyWarning, match="saturates"):
            d.log_prob([x, 0])


def test_a_subclass_keeps_its_overrides():
    class Normal(D.Normal):
        def log_prob(self, value):
            return super().log_prob(value - 5)

    with pytest.warns(tm.AccuracyWarning, match="define its cdf too"):
        alone(Normal(ONE, 2))
    Normal.cdf = lambda self, value: D.Normal.cdf(self, value - 5)
    assert_right(Normal(ONE, 2), lambda x: exact.normal(x, 6, 2), [1, 9])


def test_pyros_classes_are_torchs():
    laws = pytest.importorskip("pyro.distributions")
    close(alone(laws.Poisson(3 * ONE)).log_prob([90]), stats.poisson.logpmf(90, 3))
    close(alone(laws.Binomial(9, ONE / 4)).log_prob([2]), stats.binom.logpmf(2, 9, 0.25))


def test_an_expanded_margin_keeps_its_digits():
    for keywords, x, expected in (
        ({"probs": 1e-10}, 1, math.log(1e-10)),
        ({"logits": -200.0}, 1, -200),
        ({"logits": 14.0}, 0, -14 - math.exp(-14)),
    ):
        margin = D.Bernoulli(**keywords)
        assert margin.probs != margin.logits  # both are now cached
        close(alone(margin.expand([2])).log_prob([x]), expected, 1e-7)
    margin = D.Geometric(1e-10)
    assert margin.probs != margin.logits
    close(alone(margin.expand([2])).log_prob([1e9]), math.log(1e-10) - 0.1, 1e-7)


def test_a_transforms_tensors_set_the_dtype():
    d = alone(through(D.Gamma(3.0, 1.0), D.AffineTransform(tensor(1e9), 1)))
    assert d.sample().dtype == torch.float64
    close(d.log_prob([1e9 + 0.5]), stats.gamma.logpdf(0.5, 3))


def test_composed_margins_under_torchs_transforms():
    def f(theta, x):
        a, b = theta[..., 0], theta[..., 1]
        margins = [
            through(D.Beta(a, b, **OFF), D.AffineTransform(-a, 9.0)),
            mixed(theta, D.Gumbel(theta, 1.0, **OFF)),
            Rayleigh(-3, b),
        ]
        return tm.GaussianCopula(equicorrelated(3, RHO), margins).log_prob(x)

    thetas, x = tensor([[1.5, 2], [0.7, 3]]), tensor([[0.5, 30, 1], [NAN, -1, 2]])
    (theta,) = leaves(thetas)
    expected = f(theta, x)
    (slopes,) = torch.autograd.grad(expected.sum(), theta)
    close(torch.vmap(torch.func.grad(f))(thetas, x), slopes, 1e-10)
    close(torch.compile(f, fullgraph=True, backend="eager")(thetas, x), expected)
    assert torch.equal(f(thetas[1], x[1]), expected[1])
    assert f(thetas.to("meta"), x.to("meta")).shape == (2,)
    assert torch.autograd.gradcheck(lambda theta: f(theta, x), theta, fast_mode=True)


def test_the_bijection_sums_its_jacobian_and_broadcasts():
    margins = [D.Uniform(tensor([0, 1, 2]), 3), D.Exponential(ONE)]
    support = tm.GaussianCopula(torch.eye(2), margins).support
    plain, free = D.biject_to(support), tensor([0, 0.5])
    for onto in (
        plain,
        plain.with_cache(),
        plain.inv.with_cache().inv,
        pickle.loads(pickle.dumps(plain)),
    ):
        y = onto(free)
        close(y, [[middle, math.exp(0.5)] for middle in (1.5, 2, 2.5)])
        close(onto.log_abs_det_jacobian(free, y), tensor([3 / 4, 2 / 4, 1 / 4]).log() + 0.5)
        close(onto.inv(y.clone()), free.expand(3, 2))
        assert onto.forward_shape((2,)) == onto.inverse_shape((1, 2)) == (3, 2)
        assert onto.codomain.check(y).shape == (3,)


def test_supports_print_their_names():
    assert repr(pair(GAMMA).support) == "EachComponent(GreaterThanEq(lower_bound=0.0), Real())"
    cut = tm.TruncatedMultivariateNormal(TWO, torch.eye(2), 0)
    assert "(AnyInterval(lower_bound=" in repr(cut.support)
