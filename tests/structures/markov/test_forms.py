"""The fixtures of the conformance suite for a Markov covariance."""

import torch

import torchmnorm as tm
from oracles.markov import written_out
from tests.helpers import randn
from tests.structures.conformance import Conformance


def variances(*shape):
    return 0.4 + torch.rand(shape, dtype=torch.float64)


class TestMarkov(Conformance):
    faults = ((0, -1, "negative"),)
    # That bound overflows at the partial correlations of distant steps, which are nearly 0.
    infinite = ("log_cdf_grad_upper",)

    def parameters(self, m, *batch):
        return variances(*batch, m), 0.6 * randn(*batch, m - 1).tanh()

    def build(self, innovation, transition):
        return tm.Markov(transition, innovation)

    def written_out(self, innovation, transition):
        return written_out(transition.nan_to_num(), innovation.nan_to_num())

    def standardised(self, sd, innovation, transition):
        ratios = torch.where(transition.isnan(), 1, sd[..., :-1] / sd[..., 1:])
        return innovation / torch.where(innovation.isnan(), 1, sd**2), transition * ratios


class TestMarkovPlusLowRank(TestMarkov):
    faults = ((0, -1, "negative"), (3, -1, "negative"))
    tolerance = 1e-7  # the factor's lattice stops at 3e-8

    def parameters(self, m, *batch):
        return *super().parameters(m, *batch), 0.4 * randn(*batch, m, 1), variances(*batch, m)

    def build(self, innovation, transition, factor, diag):
        return super().build(innovation, transition) + tm.LowRank(factor, diag)

    def written_out(self, innovation, transition, factor, diag):
        return super().written_out(innovation, transition) + factor @ factor.mT + diag.diag_embed()

    def standardised(self, sd, innovation, transition, factor, diag):
        chain = super().standardised(sd, innovation, transition)
        return *chain, factor / sd[..., None], diag / sd**2
