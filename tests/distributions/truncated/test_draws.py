import pytest
import torch
from scipy import stats

import torchmnorm as tm
from oracles import truncated as oracle
from tests.helpers import INF, NAN, close, covariance, equicorrelated, leaves, randn, tensor

Cut = tm.TruncatedMultivariateNormal
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize(
    ("m", "kind", "free"),
    [
        (1, 6, []),
        pytest.param(3, 0, [], marks=pytest.mark.kernels),
        (3, 6, []),
        (3, 1e3, []),
        (3, "narrow", []),
        (4, "mixed", []),
        (4, "correlated", []),
        pytest.param(5, 0, [1], marks=pytest.mark.kernels),
        (8, 0, []),
        (8, 6, []),
        (7, 2, [0, 2, 3, 5, 6]),
    ],
)
def test_gradients_are_unbiased(m, kind, free):
    """Each draw has its own parameters, which gives the standard error of their mean."""
    n, problem = 1500, oracle.problem(m, kind, seed=m)
    problem[3][free], problem[4][free] = -INF, INF
    inputs = leaves(*problem)
    mean, spread = oracle.moments(*inputs, panels=16 if kind == "correlated" else 4)
    centre, weight = mean.detach(), torch.linspace(1, 2, m) / spread.detach().diag().sqrt()
    expected = (mean - centre) @ weight + 0.2 * weight @ spread @ weight
    wanted = torch.autograd.grad(expected, inputs)

    loc, loading, noise, lower, upper = rows = leaves(*(t.expand(n, m) for t in inputs))
    sigma = loading[:, :, None] * loading[:, None] + noise.diag_embed()
    y = (Cut(loc, sigma, lower, upper).rsample() - centre) @ weight
    found = torch.autograd.grad((y + 0.2 * y**2).sum(), rows)
    # The gradient for a limit that draws all but never come near shows in no sample.
    unseen = 1e-3 * torch.cat(wanted[3:]).norm()
    for draws, exact, slack in zip(found, wanted, [1e-9] * 3 + [unseen] * 2, strict=True):
        assert ((draws.mean(0) - exact).abs() <= 4.5 * draws.std(0) / n**0.5 + slack).all()
    assert found[0].std(0).norm() < 3 * wanted[0].norm()


def test_one_component_moves_with_its_quantile():
    def quantile(u, loc, sd, lower, upper):
        return tensor(stats.truncnorm((lower - loc) / sd, (upper - loc) / sd, loc, sd).ppf(u))

    point = tensor([0.3, 1.2, 2, 4])
    loc, sd, lower, upper = inputs = leaves(*point[:, None, None].expand(4, 5, 1))
    x = Cut(loc, scale_tril=sd[..., None], lower=lower, upper=upper).rsample()
    u = stats.truncnorm(1.7 / 1.2, 3.7 / 1.2, 0.3, 1.2).cdf(x.detach())
    for found, step in zip(torch.autograd.grad(x.sum(), inputs), 1e-5 * torch.eye(4), strict=True):
        ahead, behind = (quantile(u, *(point + s).tolist()) for s in (step, -step))
        close(found, (ahead - behind) / 2e-5, 1e-6)


@pytest.mark.parametrize("m", [3, 6])
def test_shared_parameters_get_the_sum_over_draws(m):
    inputs = leaves(randn(2, m), covariance(m), -randn(m).abs(), tensor([INF] * m))
    d = Cut(*inputs)
    found = torch.autograd.grad(d.rsample([20, 50]).mean((0, 1)).sum(), inputs)
    for ours, theirs in zip(found, torch.autograd.grad(d.mean.sum(), inputs), strict=True):
        assert (ours - theirs).norm() <= 0.1 * theirs.norm()


@pytest.mark.parametrize("shape", [(), (3, 2), (0,)])
def test_rsample_gives_the_draws_of_sample(shape):
    d, draws = Cut(randn(4, 3).float(), covariance(3).float(), [0, -INF, 1]).expand([2, 4]), []
    for member in (d.sample, d.rsample):
        torch.manual_seed(1)
        draws.append(member(shape))
    assert d.has_rsample and draws[0].shape == (*shape, 2, 4, 3) and torch.equal(*draws)


@pytest.mark.kernels
@pytest.mark.parametrize("shift", [0, 3])
def test_one_draw_a_row_is_exact(shift):
    """It comes from untilted proposals first, and from tilted ones if those all fail."""
    problem = oracle.problem(3, shift)
    d, n = Cut(problem[0], oracle.covariance_of(*problem[1:3]), *problem[3:]), 10_000
    mean, spread = oracle.moments(*problem, panels=4)
    z = torch.linalg.solve_triangular(
        torch.linalg.cholesky(spread), (d.expand([n]).sample() - mean).T, upper=False
    )
    close(z.mean(1), 0, 4.5 / n**0.5)
    close(z @ z.T / n, torch.eye(3), 0.1)


def test_a_pair_that_the_correlation_opposes_can_be_sampled():
    d = Cut(0, equicorrelated(2, -0.9999), 0.05)
    close(d.sample([20_000]).mean(), 0.051894, 1e-4)
    close(d.mean, 0.051894, 1e-6)


@pytest.mark.parametrize("m", [3, 6])
def test_forward_mode_agrees_with_reverse_mode(m):
    def draw(loc, sigma):
        torch.manual_seed(0)
        return Cut(loc, sigma, [0] * (m - 1) + [-INF]).rsample([2])

    inputs, tangents = (randn(m), covariance(m)), (randn(m), covariance(m))
    jacobians = torch.func.jacrev(draw, (0, 1))(*inputs)
    wanted = sum(j.flatten(2) @ t.flatten() for j, t in zip(jacobians, tangents, strict=True))
    # A Gibbs chain ends when 1e-7 of its cotangent is left, and the two have different ones.
    close(torch.func.jvp(draw, inputs, tangents)[1], wanted, 1e-10 if m == 3 else 1e-6)


def test_a_second_derivative_is_refused():
    (loc,) = leaves(randn(2))
    x = Cut(loc, covariance(2), 0).rsample()
    (slope,) = torch.autograd.grad(x.square().sum(), loc, create_graph=True)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        slope.sum().backward()


def test_chains_that_are_cut_short_warn():
    (loc,) = leaves(tensor([0] * 6))
    x = Cut(loc, equicorrelated(6, 1 - 1e-7), -3).rsample()
    with pytest.warns(RuntimeWarning, match="biased in 1 of 1 draws"):
        x.sum().backward()


@pytest.mark.parametrize("bad", ["loc", "lower", "sigma"])
def test_a_bad_row_spoils_no_other(bad):
    shared = leaves(randn(3), covariance(3), tensor([0, 0.5, -INF]))
    loc, sigma, lower = shared
    spoiler = tensor([[0], [NAN], [0]])
    loc = loc + spoiler if bad == "loc" else loc
    lower = lower + spoiler if bad == "lower" else lower
    sigma = sigma + spoiler[..., None] if bad == "sigma" else sigma
    d, good = Cut(loc, sigma, lower, validate_args=False), Cut(*shared)
    for member in ("mean", "covariance_matrix", "mode", "entropy", "rsample"):
        found, wanted = (getattr(each, member) for each in (d, good))
        found = found() if callable(found) else found
        assert found[1].isnan().all() and found[::2].isfinite().all(), member
        slopes = torch.autograd.grad(found[2].sum(), shared, retain_graph=True)
        assert all(slope.isfinite().all() for slope in slopes), member
        if member != "rsample":
            close(found[2], wanted() if callable(wanted) else wanted)
