"""The fixtures of the conformance suite."""

import torch

import torchmnorm as tm
from tests.helpers import covariance, randn
from tests.structures.conformance import Conformance


def variances(*shape):
    return 0.4 + torch.rand(shape, dtype=torch.float64)


class TestLowRank(Conformance):
    faults = ((1, 0, "positive"), (1, -1, "positive"))

    def parameters(self, m, *batch):
        return 0.6 * randn(*batch, m, 2), variances(*batch, m)

    def build(self, factor, diag):
        return tm.LowRank(factor, diag)

    def written_out(self, factor, diag):
        return factor @ factor.mT + diag.diag_embed()

    def standardised(self, sd, factor, diag):
        return factor / sd[..., None], diag / sd**2


class TestScaleTril(Conformance):
    keyword = "scale_tril"
    faults = ((0, -1, "negative|positive"),)

    def parameters(self, m, *batch):
        return (torch.linalg.cholesky(covariance(m, *batch)).contiguous(),)

    def build(self, root):
        return root

    def written_out(self, root):
        return root.tril() @ root.tril().mT


class TestPrecision(Conformance):
    keyword = "precision_matrix"
    faults = ((0, -1, "negative|definite"),)

    def parameters(self, m, *batch):
        return (covariance(m, *batch),)

    def build(self, precision):
        return precision

    def written_out(self, precision):
        return torch.linalg.inv((precision + precision.mT) / 2)
