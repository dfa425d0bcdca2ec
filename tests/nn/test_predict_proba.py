import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch.autograd import gradcheck, gradgradcheck

import torchmnorm as tm
from oracles import moment_losses, predictions
from tests.helpers import INF, NAN, close, covariance, equicorrelated, leaves, randn, tensor

predict = tm.nn.MultivariateProbitLoss().predict_proba
QUARTERS = (-INF, *stats.norm.ppf([0.25, 0.5, 0.75]), INF)
each_form = pytest.mark.parametrize("form", ["sigma", "low_rank"])


def assert_oracle(found, case, tolerance, labels=3):
    for row in range(len(found)):
        for label in case.unknown(row)[:labels]:
            assert abs(found[row, label] - case.probability(row, label)) < tolerance
    known = ~case.target.isnan()
    assert torch.equal(found[known], case.target[known])


@pytest.mark.kernels
@each_form
@pytest.mark.parametrize("known", range(5))
def test_few_known_labels_are_exact(known, form):
    case = predictions.factor(known, 2, 14, known)
    assert_oracle(predict(case.mean, getattr(case, form), case.target), case, 1e-6)


@pytest.mark.kernels
@pytest.mark.parametrize(
    "case",
    [
        predictions.factor(0, 2, 12, 6),
        predictions.factor(1, 2, 100, 50),
        predictions.factor(2, 2, 30, 15, strength=2),
        predictions.factor(3, 3, 30, 15, strength=3, rank=1),
        predictions.chain(4, 3, 25, 12),
        predictions.chain(5, 2, 30, 20, rho=0.95, noise=0.2),
    ],
)
def test_many_known_labels(case):
    assert_oracle(predict(case.mean, case.sigma, case.target), case, 2e-3)
    if case.low_rank is not None:
        assert_oracle(predict(case.mean, case.low_rank, case.target), case, 2e-3, labels=1)


@pytest.mark.kernels
@pytest.mark.parametrize("ones", [0, 3, 8])
def test_exchangeable_labels_follow_the_rule_of_succession(ones):
    # With correlations of 1/2 the labels are draws from a coin of uniform bias.
    target = [1] * ones + [0] * (8 - ones) + [NAN] * 3
    found = predict(torch.zeros(11), equicorrelated(11, 0.5), target)
    close(found[8:], (ones + 1) / 10, 1e-3)


@pytest.mark.kernels
@each_form
@pytest.mark.parametrize(("known", "tolerance"), [(2, 1e-6), (8, 2e-3)])
@pytest.mark.parametrize("strength", [0.7, 3])
def test_levels(strength, known, tolerance, form):
    case = predictions.factor(known, 2, 12, known, strength, rank=1, edges=QUARTERS)
    loss = tm.nn.OrdinalProbitLoss([4] * 12, dtype=torch.float64)
    found = loss.predict_proba(case.mean, getattr(case, form), case.target)
    close(found.sum(-1), 1)
    for row in range(2):
        label = case.unknown(row)[0]
        expected = [case.probability(row, label, QUARTERS[k : k + 2], QUARTERS) for k in range(4)]
        close(found[row, label], expected, tolerance)
    given = ~case.target.isnan()
    close(found[given], torch.nn.functional.one_hot(case.target[given].long(), 4), 0)


@each_form
def test_nothing_known_gives_the_margins_padded(form):
    case, loss = predictions.factor(0, 4, 3, 0), tm.nn.OrdinalProbitLoss([2, 4, 3]).double()
    sigma, sd = getattr(case, form), case.sigma.diagonal().sqrt()
    close(predict(case.mean, sigma), stats.norm.cdf(case.mean / sd))
    for target in (None, case.target):
        found = loss.predict_proba(case.mean, sigma, target)
        for j, cuts in enumerate(loss.thresholds):
            below = stats.norm.cdf((cuts.detach() - case.mean[:, j, None]) / sd[j])
            close(found[:, j, : len(cuts) + 1], np.diff(below, prepend=0, append=1), 1e-7)
            assert not found[:, j, len(cuts) + 1 :].any()


@pytest.mark.kernels
@pytest.mark.parametrize(("known", "tolerance"), [(2, 1e-6), (12, 0.03)])
def test_the_logarithms_of_small_probabilities(known, tolerance):
    case = predictions.factor(0, 2, 16, known, rank=1)
    for row in range(2):
        case.mean[row, case.unknown(row)[:2]] = tensor([-6, -14])
    found = predict(case.mean, case.sigma, case.target)
    for row in range(2):
        for label in case.unknown(row)[:2]:
            close(found[row, label].log(), math.log(case.probability(row, label)), tolerance)


@pytest.mark.kernels
def test_known_labels_far_in_the_tail():
    case = predictions.factor(0, 1, 12, 8, strength=0.5, rank=1)
    case.mean[0] = torch.where(case.target[0].isnan(), 0, 30 * (1 - 2 * case.complete[0]))
    assert_oracle(predict(case.mean, case.sigma, case.target), case, 2e-3)


@pytest.mark.kernels
@pytest.mark.parametrize("m", [3, 9])
def test_singular_matrices(m):
    # The last three are a copy of the first, its negative, and a constant.
    mix = torch.cat([torch.eye(m), torch.eye(m)[:1], -torch.eye(m)[:1], torch.zeros(1, m)]).double()
    sigma, mean = mix @ equicorrelated(m, 0.5) @ mix.T, tensor([0] * (m + 2) + [2])
    target = tensor([[1] * (m - 1) + [NAN, copy, NAN, NAN] for copy in (NAN, 1, 0)])
    close(predict(mean, sigma, target[:2])[:, -4:], [[m / (m + 1), 1, 0, 1]] * 2, 1e-3)
    for method in ("auto", "ghk"):
        with pytest.raises(ValueError, match="known labels have probability 0 in row 2"):
            tm.nn.MultivariateProbitLoss(method=method).predict_proba(mean, sigma, target)


def test_another_method_takes_ratios_of_its_own_boxes():
    case, method = predictions.factor(0, 2, 9, 6), tm.GHK(2**15)
    found = tm.nn.MultivariateProbitLoss(method=method).predict_proba
    assert_oracle(found(case.mean, case.sigma, case.target), case, 1e-4)


@pytest.mark.kernels
def test_a_row_has_the_same_bits_in_any_batch():
    cases = [predictions.factor(0, 2, 12, known, strength=1.5) for known in (0, 3, 6, 11, 12)]
    mean, target = torch.cat([c.mean for c in cases]), torch.cat([c.target for c in cases])
    sigma = torch.stack([cases[0].sigma, covariance(12)])
    whole = predict(mean[:, None], sigma, target[:, None])
    for row, matrix in np.ndindex(10, 2):
        assert torch.equal(whole[row, matrix], predict(mean[row], sigma[matrix], target[row]))
    assert predict(mean[:0], sigma[0], target[:0]).shape == (0, 12)


def ordinal(mean, root, first, log_gaps, target):
    class Head(tm.nn.OrdinalProbitLoss):
        forward = tm.nn.OrdinalProbitLoss.predict_proba

    parameters = {"first_threshold": first, "log_gaps": log_gaps}
    return torch.func.functional_call(Head([2, 4, 3]), parameters, (mean, root @ root.mT, target))


@pytest.mark.parametrize("target", [None, tensor([[NAN, 2, 0], [1, NAN, NAN]])])
def test_every_order_of_derivative(target):
    inputs = leaves(0.5 * randn(2, 3), torch.eye(3) + 0.3 * randn(3, 3), -randn(3).abs(), randn(3))
    options = {"fast_mode": True, "atol": 1e-6}
    assert gradcheck(lambda *x: ordinal(*x, target), inputs, check_forward_ad=True, **options)
    assert gradgradcheck(lambda *x: ordinal(*x, target), inputs, check_fwd_over_rev=True, **options)


@each_form
def test_gradient_with_many_known_labels(form):
    case = predictions.factor(0, 1, 14, 9, rank=1)
    label, (mean,) = case.unknown(0)[0], leaves(case.mean)
    predict(mean, getattr(case, form), case.target)[0, label].backward()
    direction, values = randn(1, 14), []
    for step in (1e-4, -1e-4):
        case.mean = mean.detach() + step * direction
        values.append(case.probability(0, label))
    close((mean.grad * direction).sum(), (values[0] - values[1]) / 2e-4, 3e-3)


def test_pieces_change_no_derivative(monkeypatch):
    mean, sigma, target = randn(5, 3), covariance(3, 5), tensor([1, NAN, NAN])
    jacobians = torch.func.jacrev(predict, (0, 1)), torch.func.jacfwd(predict, (0, 1))
    expected = jacobians[0](mean, sigma, target)
    monkeypatch.setattr("torchmnorm._ops.labels.levels._PIECE_ENTRIES", 20)
    for jacobian in jacobians:
        for a, b in zip(jacobian(mean, sigma, target), expected, strict=True):
            close(a, b, 1e-9)


def test_vmap_over_an_ensemble():
    inputs = randn(4, 2, 3), randn(4, 3, 3), randn(4, 3), randn(4, 3)
    target = tensor([[NAN, 2, 0], [1, NAN, NAN]])
    expected = torch.stack([ordinal(*member, target) for member in zip(*inputs, strict=True)])
    close(torch.func.vmap(lambda *member: ordinal(*member, target))(*inputs), expected)


@each_form
def test_a_bad_row_is_nan_and_spoils_no_shared_gradient(form):
    loss = tm.nn.OrdinalProbitLoss([2, 3, 2], validate=False).double()
    mean, target = randn(3, 3), tensor([[1, NAN, NAN], [1, 7, NAN], [1, NAN, 0]])
    mean[2, 1], (factor,) = NAN, leaves(randn(3, 1))
    sigma = tm.LowRank(factor, 1.0)
    sigma, shared = sigma.dense() if form == "sigma" else sigma, [factor, *loss.parameters()]
    found = loss.predict_proba(mean, sigma, target)
    assert found[1:].isnan().all()
    alone = loss.predict_proba(mean[0], sigma, target[0])
    gradients = [torch.autograd.grad(p[1, 0], shared, retain_graph=True) for p in (found[0], alone)]
    for a, b in zip(*gradients, strict=True):
        close(a, b)
    assert loss.predict_proba(mean[0], -torch.eye(3)).isnan().all()
    with pytest.raises(ValueError, match="not positive semidefinite"):
        predict(mean[0], equicorrelated(3, -0.9))
    with pytest.raises(ValueError, match="latent_mean is NaN or infinite in row 2"):
        predict(mean, sigma, target[0])


def test_compile_meta_and_dtype():
    torch.compiler.reset()
    loss = tm.nn.OrdinalProbitLoss([2, 4, 3])
    inputs = *leaves(randn(2, 3).float(), covariance(3).float()), tensor([[NAN, 2, 0], [1, NAN, 1]])
    results = torch.compile(loss.predict_proba, fullgraph=True, backend="aot_eager")(*inputs)
    results = results, loss.predict_proba(*inputs)
    assert torch.equal(*results) and results[0].dtype == torch.float32
    wrt = [*inputs[:2], *loss.parameters()]
    for a, b in zip(*(torch.autograd.grad(p.square().sum(), wrt) for p in results), strict=True):
        close(a, b, 1e-6)
    (mean,) = leaves(inputs[0].to("meta"))
    for target in (None, inputs[2]):
        found = loss.predict_proba(mean, inputs[1].detach(), target)
        assert found.is_meta and found.shape == (2, 3, 4)
    predict(mean, inputs[1].detach(), inputs[2]).sum().backward()
    assert mean.grad.is_meta


def test_the_operators_keep_torchs_rules():
    target, edges = tensor([[0, NAN], [NAN, 1]]), tensor([[-INF, 0.3, INF]] * 2)
    checks = {"test_utils": ("test_schema", "test_autograd_registration", "test_faketensor")}
    torch.library.opcheck(
        torch.ops.torchmnorm.label_limits, (target, *leaves(edges), True), **checks
    )
    rows = *torch.ops.torchmnorm.label_limits(target, None, True), *leaves(randn(2, 2))
    options = None, "auto", [], 0.0, None, 52, True, "upper mean sigma"
    arguments = *rows, edges.view(1, 6), covariance(2, 1), *options
    torch.library.opcheck(torch.ops.torchmnorm.predict, arguments, **checks)


def test_many_labels_of_low_rank():
    # Exchangeable again: F = 1 and D = 1 make every correlation 1/2.
    m = 20_000
    target = torch.full((m,), NAN)
    target[:30], target[30:98] = 1, 0
    found = predict(torch.zeros(m), tm.LowRank(torch.ones(m, 1), 1.0), target)
    close(found[98:], 31 / 100, 1e-4)
    assert math.isclose(found[:98].sum(), 30)


@pytest.mark.kernels
@pytest.mark.parametrize("noise", [1e-8, 1e-3])
def test_labels_with_hardly_any_noise(noise):
    """The known labels confine the factors to a cone, through which a Markov chain walks."""
    generator = torch.Generator().manual_seed(2)
    factor, truth = torch.randn(81, 25, generator=generator, dtype=torch.float64).split(80)
    signs = (factor @ truth.T).sign()
    prior = tm.MultivariateNormalBox(torch.zeros(25).double(), torch.eye(25).double())
    draws = prior.truncate(0, None, linear=(signs * factor)[4:]).sample_chain([4000])
    target = torch.where(torch.arange(80) < 4, torch.nan, (signs[:, 0] > 0).double())
    sigma = factor @ factor.T + noise * torch.eye(80)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "predict_proba ran out of draws")
        found = tm.nn.MultivariateProbitLoss().predict_proba(0 * target.nan_to_num(), sigma, target)
    assert (found[:4] - (draws @ factor[:4].T > 0).double().mean(0)).abs().max() < 0.05


@pytest.mark.parametrize("label", [0, 1, 2])
def test_one_label_under_many_strong_factors(label):
    """Each draw all but settles it, so two short runs may agree by chance."""
    generator = torch.Generator().manual_seed(2)
    factor, truth = torch.randn(81, 25, generator=generator, dtype=torch.float64).split(80)
    factor = torch.cat([factor[label, None], factor[4:]])
    sigma, ones = factor @ factor.T + 0.1 * torch.eye(77), (factor @ truth.T)[:, 0] > 0
    limits = torch.where(ones, 0, -INF)[1:], torch.where(ones, INF, 0)[1:]
    draws = tm.TruncatedMultivariateNormal(0, sigma[1:, 1:], *limits).sample_chain([20000])
    slopes = torch.linalg.solve(sigma[1:, 1:], sigma[1:, 0])
    wanted = torch.special.ndtr(draws @ slopes / (sigma[0, 0] - slopes @ sigma[1:, 0]).sqrt())
    target = torch.where(torch.arange(77) == 0, NAN, ones.double())
    close(predict(0 * sigma[0], sigma, target)[0], wanted.mean(), 0.01)


def test_the_gradient_of_a_likely_label():
    """It is far smaller than those of the two boxes whose ratio it is."""
    model, unknown = moment_losses.clusters(80, 5, 0.9), [1, 40]
    p = model.parameters
    with torch.no_grad():
        target = p["lower"].isfinite().double().index_fill(0, torch.tensor(unknown), NAN)
        p["lower"].copy_(torch.where(target == 1, 0, -INF))
        p["upper"].copy_(torch.where(target == 0, 0, INF))
    log_known, lower, wanted = model.exact(0 * p["loc"])[0], p["lower"].detach(), 0
    for label in unknown:
        p["lower"] = lower.index_fill(0, torch.tensor(label), 0)
        wanted = wanted + (model.exact(0 * p["loc"])[0] - log_known).exp()
    found, inputs = predict(p["loc"], model.sigma, target)[unknown].sum(), [p["loc"], p["variance"]]
    for ours, theirs in zip(
        *(torch.autograd.grad(v, inputs) for v in (found, wanted)), strict=True
    ):
        assert (ours - theirs).abs().max() < 0.02 * theirs.abs().max()
