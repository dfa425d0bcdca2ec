"""GaussianCopula: its likelihood, draws, bad input, and torch's transforms."""

import copy
import itertools
import math
import pickle
import re

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats
from torch import distributions as D
from torch.utils.checkpoint import checkpoint

import torchmnorm as tm
from examples import visits
from oracles import margins as exact
from tests.helpers import INF, NAN, close, equicorrelated, leaves, randn, tensor

LISTED = {
    "Normal": ((1, 2), stats.norm(1, 2)),
    "LogNormal": ((0.3, 0.5), stats.lognorm(0.5, scale=math.exp(0.3))),
    "Exponential": ((2,), stats.expon(scale=0.5)),
    "Gamma": ((0.4, 2), stats.gamma(0.4, scale=0.5)),
    "Weibull": ((2, 1.5), stats.weibull_min(1.5, scale=2)),
    "StudentT": ((1.5, 1, 2), stats.t(1.5, 1, 2)),
    "Poisson": ((3,), stats.poisson(3)),
    "NegativeBinomial": ((1.5, 2), stats.nbinom(1.5, special.expit(-2))),
    "Binomial": ((7, 0.4), stats.binom(7, special.expit(0.4))),
    "Bernoulli": ((-0.3,), stats.bernoulli(special.expit(-0.3))),
}
LOADINGS = np.array([0.8, -0.5, 0.6, 0.9, 0.3, -0.7, 0.5, 0.7, -0.4, 0.6])


def one_factor(loadings):
    return tensor(np.outer(loadings, loadings) + np.diag(1 - loadings**2))


def listed():
    margins = [exact.build(name, parameters) for name, (parameters, _) in LISTED.items()]
    return tm.GaussianCopula(one_factor(LOADINGS), margins)


def by_scipy(row, peers, loadings, cdf=False):
    """Given the factor, the components are independent."""
    f = np.linspace(-9, 9, 721)
    total = stats.norm.pdf(f)
    for x, peer, loading in zip(row, peers, loadings, strict=True):
        if math.isnan(x):
            continue
        given, z = stats.norm(loading * f, math.sqrt(1 - loading**2)), special.ndtri(peer.cdf(x))
        if cdf:
            total *= given.cdf(z)
        elif hasattr(peer.dist, "pmf"):
            total *= given.cdf(z) - given.cdf(special.ndtri(peer.cdf(x - 1)))
        else:
            total *= given.pdf(z) * peer.pdf(x) / stats.norm.pdf(z)
    return math.log(integrate.trapezoid(total, f))


def test_mixed_and_missing_entries():
    d, peers = listed(), [peer for _, peer in LISTED.values()]
    x = d.sample([6])
    assert d.support.check(x).all()
    x[1:][torch.rand(5, 10) < 0.35] = NAN
    x[-1] = NAN
    close(d.log_prob(x), [by_scipy(row, peers, LOADINGS) for row in x.tolist()], 1e-9)
    y = tensor([[0.5, INF, NAN, 0.2, INF, INF, 2.7, INF, 9, 0]])
    close(d.log_cdf(y), [by_scipy(y[0].tolist(), peers, LOADINGS, cdf=True)], 1e-9)
    for i in (1, 2, 3, 4, 6, 7, 8, 9):
        assert d.cdf(y.index_fill(1, torch.tensor(i), -0.5)) == 0


def test_one_entry_has_its_margins_own_likelihood():
    d = listed()
    x = d.sample([4])
    for i, margin in enumerate(d.margins):
        close(
            d.log_prob(torch.where(torch.arange(10) == i, x, NAN)), margin.log_prob(x[:, i]), 1e-11
        )


def test_a_far_count_beside_another():
    """Summed over the other count, the likelihood is the far count's own mass."""
    margins = [exact.build("Poisson", (3,)), exact.build("NegativeBinomial", (20, -1))]
    x = torch.stack(torch.broadcast_tensors(tensor(90), torch.arange(200.0)), -1)
    found = tm.GaussianCopula(equicorrelated(2, 0.6), margins).log_prob(x)
    assert found.isfinite().all()
    close(found.logsumexp(0), stats.poisson.logpmf(90, 3), 1e-10)


def test_zero_amounts():
    margins = [exact.build("Exponential", (2,)), D.Gamma(tensor([0.5, 1, 2]), tensor(3))]
    d = tm.GaussianCopula(equicorrelated(2, 0.5), margins)
    with pytest.warns(RuntimeWarning, match="saturates in row 0"):
        close(d.log_prob([0, NAN]), math.log(2))
        close(d.log_prob([NAN, 0]), [INF, math.log(3), -INF])
    close(d.cdf([0, 1]), 0)


def others():
    mixture = D.MixtureSameFamily(D.Categorical(tensor([0.3, 0.7])), D.Normal(tensor([-2, 3]), 1))
    return [
        (D.Gumbel(tensor(1), tensor(2)), stats.gumbel_r(1, 2).cdf),
        (D.Uniform(tensor(-1), tensor(3)), stats.uniform(-1, 4).cdf),
        (D.Pareto(tensor(2), tensor(3)), stats.pareto(3, scale=2).cdf),
        (D.InverseGamma(tensor(3), tensor(2)), stats.invgamma(3, scale=2).cdf),
        (D.Chi2(tensor(3)), stats.chi2(3).cdf),
        (mixture, lambda x: 0.3 * stats.norm.cdf(x + 2) + 0.7 * stats.norm.cdf(x - 3)),
    ]


def test_six_other_margins_together():
    margins, cdfs = zip(*others(), strict=True)
    correlation = one_factor(LOADINGS[:6])
    d = tm.GaussianCopula(correlation, margins)
    x = d.sample([2000])
    z = np.stack([special.ndtri(cdf(c)) for cdf, c in zip(cdfs, x.T.numpy(), strict=True)], -1)
    close(z.T @ z / len(z), correlation, 0.08)
    own = torch.stack([margin.log_prob(c) for margin, c in zip(margins, x.T, strict=True)], -1)
    joint = stats.multivariate_normal(cov=correlation).logpdf(z) - stats.norm.logpdf(z).sum(1)
    close(d.log_prob(x), own.sum(1) + tensor(joint), 1e-8)
    for i, cdf in enumerate(cdfs):
        alone = torch.where(torch.arange(6) == i, x[:3], NAN)
        close(d.log_prob(alone), own[:3, i], 1e-10)
        close(d.cdf(alone), cdf(x[:3, i].numpy()), 1e-8)
    close(d.cdf([[INF, 5, INF, INF, INF, INF], [0, 0, 1, 1, 1, 0]]), [1, 0])


def test_draws_are_the_quantiles_of_normal_draws():
    d = listed()
    torch.manual_seed(1)
    x = d.sample([300])
    torch.manual_seed(1)
    u = special.ndtr(tm.rmnorm(300, None, d.correlation).numpy())
    for i, (_, peer) in enumerate(LISTED.values()):
        close(x[:, i], peer.ppf(u[:, i]), 1e-7)
    close(d.mean[6:], [peer.mean() for _, peer in LISTED.values()][6:])


def small(theta, rho, validate=True):
    margins = [
        D.NegativeBinomial(theta[..., 0].exp(), logits=theta[..., 1], validate_args=False),
        D.Gamma(theta[..., 2].exp(), theta[..., 3].exp(), validate_args=False),
        D.Poisson(theta[..., 4].exp(), validate_args=False),
    ]
    correlation = rho + (1 - rho) * torch.eye(3, dtype=rho.dtype, device=rho.device)
    return tm.GaussianCopula(correlation, margins, validate)


THETA, RHO = tensor([0.7, 0.4, 0.9, -0.3, 1.1]), tensor(0.5)
X = tensor([[0, 1.5, 4], [7, NAN, 0], [2, 9, NAN]])


def test_samples_recover_the_parameters():
    x, found = small(THETA, RHO).sample([3000]), torch.cat([THETA, RHO[None]]) + 0.03

    def log_likelihood(p):
        return small(p[:5], p[5]).log_prob(x).sum()

    information = -torch.autograd.functional.hessian(log_likelihood, found)
    for _ in range(6):
        found = found + torch.linalg.solve(information, torch.func.grad(log_likelihood)(found))
    errors = information.inverse().diagonal().sqrt()
    assert ((found - torch.cat([THETA, RHO[None]])).abs() < 3.5 * errors).all()
    assert errors.max() < 0.06


@pytest.mark.parametrize("name", LISTED)
def test_gradients_of_two_orders(name):
    parameters, peer = LISTED[name]
    x, free = (
        tensor([[peer.ppf(0.2), 0.4], [peer.ppf(0.97), NAN]]),
        exact.continuous_parameters(name),
    )

    def f(values):
        margins = [exact.build(name, [*parameters[: free[0]], *values[1:]]), D.Normal(0, 1)]
        d = tm.GaussianCopula(equicorrelated(2, values[0]), margins)
        return d.log_prob(x) + d.log_cdf(x)

    inputs = leaves(tensor([0.4, *parameters[free[0] :]]))
    assert torch.autograd.gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(f, inputs, fast_mode=True)


def test_probs_keep_their_digits():
    probs = torch.tensor(1e-30, requires_grad=True)
    margin = D.Bernoulli(probs=probs)
    assert margin.logits > -20  # torch's own are clamped
    found = tm.GaussianCopula(torch.eye(1), [margin]).log_prob([1])
    close(found, math.log(1e-30), 1e-6)
    close(torch.autograd.grad(found, probs)[0], 1e30, 1e-6)


def test_transforms():
    def f(theta, x):
        return small(theta, RHO).log_prob(x)

    thetas = THETA + 0.1 * randn(3, 5)
    (theta,) = leaves(thetas)
    expected = f(theta, X)
    (slopes,) = torch.autograd.grad(expected.sum(), theta)
    close(torch.vmap(f)(thetas, X), expected)
    close(torch.vmap(torch.func.grad(f))(thetas, X), slopes)
    close(torch.func.jacfwd(f)(thetas[0], X[0]), slopes[0], 1e-10)
    for wrapped in (
        torch.compile(f, fullgraph=True, backend="aot_eager"),
        lambda *inputs: checkpoint(f, *inputs, use_reentrant=False),
    ):
        found = wrapped(theta, X)
        close(found, expected)
        close(torch.autograd.grad(found.sum(), theta)[0], slopes)


def test_shapes_dtypes_and_devices():
    d = small(THETA + 0.1 * randn(4, 1, 5), RHO)
    assert (d.batch_shape, d.event_shape) == ((4, 1), (3,))
    assert d.sample([2]).shape == (2, 4, 1, 3) and d.expand([4, 5]).sample().shape == (4, 5, 3)
    assert d.log_prob(X).shape == d.cdf(X).shape == (4, 3) and d.log_prob(X[:0]).shape == (4, 0)
    assert torch.equal(d.log_prob(X[1:2]), d.log_prob(X)[:, 1:2])
    for twin in (pickle.loads(pickle.dumps(d)), copy.deepcopy(d)):
        assert torch.equal(twin.log_prob(X), d.log_prob(X))
    for dtype in (torch.float32, torch.float16, torch.bfloat16):
        low = small(THETA.to(dtype), RHO.to(dtype))
        assert low.log_prob(X.to(dtype)).dtype == low.sample().dtype == dtype
        close(
            low.log_prob(X.long().clamp(min=1)),
            small(THETA, RHO).log_prob(X.long().clamp(min=1)),
            0.03,
        )
    for places in itertools.product(["cpu", "meta"], repeat=3):
        theta, rho, x = (t.to(place) for t, place in zip((THETA, RHO, X), places, strict=True))
        found = small(theta, rho).log_prob(x)
        assert found.shape == (3,) and found.is_meta == ("meta" in places)


def test_the_support():
    margins = [D.Uniform(tensor([0, 1]), tensor(3)), exact.build("Gamma", (2, 1))]
    support = tm.GaussianCopula(torch.eye(2), margins).support
    assert support.check(tensor([0.5, 1])).tolist() == [True, False] and not support.is_discrete
    onto, free = D.biject_to(support), torch.zeros(2, 2).double()
    close(onto(free), [[1.5, 1], [2, 1]])
    close(onto.log_abs_det_jacobian(free, onto(free)), tensor([3 / 4, 2 / 4]).log())
    assert onto.domain.event_dim == onto.codomain.event_dim == 1


def test_an_optimisers_step_is_seen():
    rate = tensor(2, grad=True)
    d = tm.GaussianCopula([[1.0]], [D.Poisson(rate)])
    for _ in range(2):
        d.log_prob([0]).backward()
        close(d.log_prob([0]), -rate)
        rate.data += 1


def test_low_rank():
    d, loadings = listed(), tensor(LOADINGS)
    low = tm.GaussianCopula(tm.LowRank(loadings[:, None], 1 - loadings**2), d.margins)
    x = low.sample([5])
    x[torch.rand(5, 10) < 0.2] = NAN
    close(low.log_prob(x), d.log_prob(x), 1e-7)


@pytest.mark.parametrize(("i", "bad"), [(0, -1), (0, 2.5), (0, INF), (1, -0.1), (1, INF)])
def test_a_value_outside_the_support(i, bad):
    x = X.clone()
    x[1, i] = bad
    with pytest.raises(ValueError, match=rf"support of margins\[{i}\] in row 1"):
        small(THETA, RHO).log_prob(x)
    (theta,) = leaves(THETA)
    found, sound = small(theta, RHO, False).log_prob(x), small(theta, RHO).log_prob(X)
    assert found[1] == -INF and torch.equal(found[::2], sound[::2])
    close(*(torch.autograd.grad(v[::2].sum(), theta)[0] for v in (found, sound)))


def test_bad_parameters():
    thetas, (rho,) = THETA.repeat(3, 1), leaves(RHO)
    thetas[1, 2] = NAN
    with pytest.raises(ValueError, match=r"margins\[1\] is invalid in row 1: concentration"):
        small(thetas, rho)
    d = small(thetas, rho, False)
    for found in (d.log_prob(X), d.cdf(X), d.sample().sum(-1)):
        assert found.isnan().tolist() == [False, True, False]
    assert torch.autograd.grad(d.log_prob(X)[0], rho)[0].isfinite()
    margins = small(THETA, RHO).margins
    for matrix, message in (
        (2 * torch.eye(3), "diagonal"),
        (equicorrelated(3, -0.8), "correlation"),
    ):
        with pytest.raises(ValueError, match=message):
            tm.GaussianCopula(matrix, margins)
        d = tm.GaussianCopula(matrix, margins, False)
        assert d.log_prob(X).isnan().all() and d.sample().isnan().all()


def test_margins_that_cannot_serve():
    class Signed(D.Poisson):
        support = D.constraints.integer_interval(-1, 9)

        def log_prob(self, value):
            return super().log_prob(value + 1)

    logged = D.TransformedDistribution(D.VonMises(1.0, 2.0), D.ExpTransform())
    for margin in (
        D.VonMises(1.0, 2.0),
        Signed(2.0),
        logged,
        None,
        D.Dirichlet(X[0] + 1),
    ):
        with pytest.raises(TypeError, match=r"margins\[0\].*Poisson, NegativeBinomial"):
            tm.GaussianCopula([[1.0]], [margin])
    with pytest.raises(TypeError, match="list of 2"):
        tm.GaussianCopula(torch.eye(2), "Poisson")
    with pytest.raises(ValueError, match="2 entries"):
        tm.GaussianCopula(torch.eye(2), [D.Poisson(1.0)])
    with pytest.raises(ValueError, match="do not broadcast"):
        tm.GaussianCopula(torch.eye(2), [D.Poisson(torch.ones(n)) for n in (2, 3)])


def test_visits_example(capsys):
    visits.main()
    apart, together = (float(n) for n in re.findall(r"-?\d+\.\d+", capsys.readouterr().out)[-2:])
    # The sum of three fits with SciPy's nbinom and BFGS.
    assert apart == pytest.approx(-17774.893, abs=5e-3)
    assert together > apart + 400
