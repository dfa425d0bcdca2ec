import math

import pytest
import torch
from scipy import integrate, stats
from torch.autograd import gradcheck, gradgradcheck

import torchmnorm as tm
from tests.helpers import INF, NAN, close, covariance, leaves, randn, tensor

layer = tm.nn.MultinomialProbit()


def independent(utility, sd, choice):
    """The log-probability of a choice under independent noise, as one integral."""
    others = [j for j in range(len(utility)) if j != choice]

    def integrand(z):
        rivals = stats.norm.cdf(utility[choice] + sd[choice] * z, utility[others], sd[others])
        return stats.norm.pdf(z) * rivals.prod()

    return math.log(integrate.fixed_quad(lambda zs: [integrand(z) for z in zs], -9, 9, n=100)[0])


@pytest.mark.parametrize(("k", "tolerance"), [(1, 0), (2, 1e-12), (6, 1e-10), (9, 1e-3)])
def test_choice_probabilities_sum_to_one(k, tolerance):
    close(layer(randn(4, 2, k), covariance(k, 2)).exp().sum(-1), 1, tolerance)


def test_a_masked_alternative_drops_out():
    sigma, utility = covariance(3), tensor([0.5, -INF, -0.2], grad=True)
    found = layer(utility, sigma)
    z = 0.7 / math.sqrt(sigma[0, 0] + sigma[2, 2] - 2 * sigma[0, 2])
    close(found, [stats.norm.logcdf(z), -INF, stats.norm.logcdf(-z)])
    assert torch.autograd.grad(found[0], utility)[0].isfinite().all()
    assert layer(utility, sigma, 1) == -INF


def test_choice_picks_from_all_and_broadcasts():
    utility, sigma, choice = randn(5, 1, 4), covariance(4, 3), torch.randint(4, (2, 1, 1))
    utility[0, 0, 1] = -INF
    every = layer(utility, sigma).expand(2, 5, 3, 4)
    close(layer(utility, sigma, choice), every.take_along_dim(choice[..., None], -1)[..., 0])
    assert layer(utility[:0], sigma, 0).shape == (0, 3)


@pytest.mark.parametrize(("k", "tolerance"), [(4, 1e-8), (30, 1e-3), (5000, 1e-3)])
def test_low_rank_noise(k, tolerance):
    # A factor that all alternatives share alike cancels.
    utility, sd = randn(k), 0.7 + torch.rand(k).double()
    sigma = tm.LowRank(torch.ones(k, 1).double(), sd**2)
    expected = independent(utility.numpy(), sd.numpy(), 2)
    close(layer(utility, sigma, 2), expected, tolerance)
    if k < 100:
        close(layer(utility, sigma)[2], expected, tolerance)
        close(layer(utility, sigma.dense(), 2), expected, tolerance)


def test_low_rank_agrees_with_its_dense_form():
    utility, sigma = randn(3, 4), tm.LowRank(randn(3, 4, 2), 0.5 + torch.rand(4).double())
    close(layer(utility, sigma), layer(utility, sigma.dense()), 1e-8)


def test_identical_alternatives_share_their_probability():
    # A car, and two or three buses that differ in nothing.
    for buses in (2, 3):
        sigma = torch.block_diag(torch.ones(1, 1), torch.ones(buses, buses)).double()
        shares = [0.5] + [0.5 / buses] * buses
        close(layer(torch.zeros(buses + 1), sigma).exp(), shares)
        close(layer(torch.zeros(buses + 1), sigma, torch.arange(buses + 1)).exp(), shares)
    utility = tensor([[0, 0, 0, -1], [0, -INF, 0, 0], [0, -1, -1, 0]])
    expected = [[0.5, 0.25, 0.25, 0], [0.5, 0, 0.25, 0.25], [0.5, 0, 0, 0.5]]
    close(layer(utility, sigma).exp(), expected)
    close(torch.func.vmap(lambda u: layer(u, sigma))(utility).exp(), expected)
    close(layer([1, 1, 0], torch.zeros(3, 3)).exp(), [0.5, 0.5, 0])


@pytest.mark.parametrize("choice", [None, [0, 2, 3, 1]])
def test_derivatives_where_twins_move_together(choice):
    def f(utility, root):
        twice = [0, 1, 1, 2]
        return layer(utility[twice], (root @ root.mT)[twice][:, twice], choice)

    inputs = leaves(randn(3), torch.eye(3) + 0.3 * randn(3, 3))
    assert gradcheck(f, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(f, inputs, fast_mode=True)


@pytest.mark.parametrize("choice", [None, torch.tensor([[0], [3], [1]])])
@pytest.mark.parametrize("batch", [(), (2,)])
def test_pieces_change_nothing_and_keep_no_contrasts(batch, choice, monkeypatch):
    inputs, saved = leaves(randn(3, 1, 4), covariance(4, *batch)), []
    whole = layer(*inputs, choice)
    for module in ("_models.multinomial", "_structures.tensors"):
        monkeypatch.setattr(f"torchmnorm.{module}.PIECE_ENTRIES", 5)
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t) or t, lambda t: t):
        pieces = layer(*inputs, choice)
    assert torch.equal(pieces, whole)
    assert max(t.numel() for t in saved) <= inputs[1].numel()
    for a, b in zip(*(torch.autograd.grad(v.sum(), inputs) for v in (pieces, whole)), strict=True):
        close(a, b)


def test_a_transform_refuses_too_many_alternatives_at_once():
    with pytest.raises(
        ValueError, match="at most 512 alternatives, and there are 513; pass choice"
    ):
        torch.func.vmap(lambda u: layer(u, torch.eye(513)))(torch.zeros(1, 513))


@pytest.mark.parametrize("choice", [3, -1, 0.5, NAN])
def test_bad_choices(choice):
    with pytest.raises(ValueError, match="choice is invalid in row 1"):
        layer(torch.zeros(3), torch.eye(3), [0, choice])


def test_bad_rows_are_nan_without_validation():
    lenient, (sigma,) = tm.nn.MultinomialProbit(validate=False), leaves(covariance(3))
    utility = tensor([[0, 1, 2], [0, NAN, 0], [INF, 0, 0], [-INF] * 3, [0, 0, 0]])
    with pytest.raises(ValueError, match="utility has a NaN or inf, or is all -inf, in row 1"):
        layer(utility, sigma)
    assert lenient(utility, sigma)[1:4].isnan().all()
    found = lenient(utility, sigma, [0, 0, 1, 0, 9])
    assert found[1:].isnan().all()
    close(*(torch.autograd.grad(v, sigma)[0] for v in (found[0], layer(utility[0], sigma, 0))))
    both = torch.stack([sigma, -sigma])
    assert lenient(utility[0], both).isnan().tolist() == [[False] * 3, [True] * 3]


def test_choice_compiles():
    torch.compiler.reset()
    inputs = randn(5, 3), covariance(3), torch.randint(3, (5,))
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="aot_eager")
    close(compiled(*inputs), layer(*inputs))
