"""The layers and distributions behave as torch's own do."""

import copy
import inspect
import io
import math
import pickle

import numpy as np
import pytest
import torch

import torchmnorm as tm


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_losses_are_float32_under_autocast(dtype):
    mean, sigma = torch.zeros(100_000, 2, dtype=dtype), torch.eye(2, dtype=dtype)
    with torch.autocast("cpu", dtype):
        losses = tm.nn.MultivariateProbitLoss("sum"), tm.nn.OrdinalProbitLoss([2, 2], "sum")
        totals = [loss(mean, sigma, torch.ones(2)) for loss in losses]
        totals.append(-2 * tm.nn.MultinomialProbit()(mean, sigma, 0).sum())
    for total in totals:
        assert total.dtype == torch.float32 and abs(total / (200_000 * math.log(2)) - 1) < 1e-5
    assert tm.nn.MultivariateProbitLoss()(mean[0], sigma, torch.ones(2)).dtype == dtype


def test_thresholds_of_other_levels_do_not_load():
    file = io.BytesIO()
    torch.save(torch.nn.Sequential(tm.nn.OrdinalProbitLoss([2, 4])).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()))
    other = tm.nn.OrdinalProbitLoss([4, 2])
    before = other.first_threshold.detach().clone()
    with pytest.raises(RuntimeError, match=r"0\.log_gaps is for n_levels=\(2, 4\)"):
        torch.nn.Sequential(other).load_state_dict(state)
    assert torch.equal(other.first_threshold, before)
    for stored in (state, dict(state)):
        torch.nn.Sequential(tm.nn.OrdinalProbitLoss([2, 4])).load_state_dict(stored)


def assigned(layer):
    layer.load_state_dict(copy.deepcopy(layer.state_dict()), assign=True)
    return layer


def from_meta(layer):
    layer.to("meta").to_empty(device="cpu").reset_parameters()
    return layer


each_way_to_get_parameters = pytest.mark.parametrize(
    "again",
    [
        lambda x: x,
        copy.deepcopy,
        lambda x: pickle.loads(pickle.dumps(x)),
        lambda x: copy.deepcopy(x.requires_grad_(False)).requires_grad_(),
        assigned,
        from_meta,
    ],
)


@each_way_to_get_parameters
def test_the_gradient_of_one_variance_can_be_clipped(again):
    layer = again(tm.nn.Covariance(1))
    layer().sum().backward()
    largest = torch.nn.utils.clip_grad_norm_(layer.parameters(), 0.1, norm_type=math.inf)
    assert abs(largest - 2) < 1e-5


@each_way_to_get_parameters
def test_gradients_of_binary_outcomes_can_be_clipped(again):
    loss = again(tm.nn.OrdinalProbitLoss([2, 2])).double()
    loss(torch.zeros(2), torch.eye(2), torch.ones(2)).backward()
    largest = torch.nn.utils.clip_grad_norm_(loss.parameters(), 0.1, norm_type=math.inf)
    assert abs(largest - math.sqrt(2 / math.pi)) < 1e-6


def test_a_file_opens_as_weights_only():
    sigma, file = tm.LowRank(torch.ones(2, 1), 0.5) + tm.Diagonal(0.5), io.BytesIO()
    torch.save(tm.MultivariateNormalBox(0, sigma, method=tm.Gassmann()), file)
    with torch.serialization.safe_globals([tm.restore, tm.MultivariateNormalBox]):
        loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert abs(loaded.cdf([0, 0]) - 1 / 3) < 1e-6


def test_public_classes_show_their_source():
    for module in (tm, tm.nn, tm.marginals):
        for name in set(module.__all__) - {"Rule"}:
            if inspect.isclass(item := getattr(module, name)):
                assert f"class {name}" in inspect.getsource(item)


def test_an_expanded_log_prob_can_be_added_to():
    log_p = tm.MultivariateNormalBox(torch.zeros(1), torch.eye(1)).expand([3]).log_prob([0])
    log_p += torch.arange(3.0)
    torch.testing.assert_close(log_p, torch.arange(3.0) - 0.5 * math.log(2 * math.pi))


def test_a_distribution_copies_every_array():
    loc, sigma, lower, variance = np.zeros(2), np.eye(2), np.zeros(2), np.ones(2)
    made = [
        tm.TruncatedMultivariateNormal(loc, sigma, lower),
        tm.MultivariateNormalBox(loc, tm.LowRank(sigma, variance) + tm.Diagonal(variance)),
        tm.MultivariateStudentTBox(4, loc, sigma),
        tm.GaussianCopula(sigma, [torch.distributions.Normal(0, 1)] * 2),
    ]
    before = [d.log_prob([1, 1]) for d in made]
    for array in (loc, sigma, lower, variance):
        array += 0.5
    assert before == [d.log_prob([1, 1]) for d in made]


def test_a_pickled_function_has_a_public_name():
    for function in (tm.pmnorm, tm.qmvt, tm.bounds.log_cdf_lower):
        assert b"torchmnorm._" not in pickle.dumps(function)
        assert pickle.loads(pickle.dumps(function)) is function
