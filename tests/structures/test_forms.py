"""The fixtures of the conformance suite."""

import torch

import torchmnorm as tm
from tests.helpers import covariance, randn
from tests.structures.conformance import Conformance


def variances(*shape):
    return 0.4 + torch.rand(shape, dtype=torch.float64)


class TestLowRank(Conformance):
    faults = ((1, -1, "negative"),)

    def parameters(self, m, *batch):
        return 0.6 * randn(*batch, m, 2), variances(*batch, m)

    def build(self, factor, diag):
        return tm.LowRank(factor, diag)

    def written_out(self, factor, diag):
        return factor @ factor.mT + diag.diag_embed()

    def standardised(self, sd, factor, diag):
        return factor / sd[..., None], diag / sd**2


class TestDiagonal(Conformance):
    faults = ((0, -1, "negative|positive"),)

    def parameters(self, m, *batch):
        return (variances(*batch, m),)

    def build(self, variance):
        return tm.Diagonal(variance)

    def written_out(self, variance):
        return variance.diag_embed()

    def standardised(self, sd, variance):
        return (variance / sd**2,)


class TestDiagonalPlusDiagonal(Conformance):
    def parameters(self, m, *batch):
        return variances(*batch, m), variances(*batch, m)

    def build(self, first, second):
        return tm.Diagonal(first) + tm.Diagonal(second)

    def written_out(self, first, second):
        return (first + second).diag_embed()

    def standardised(self, sd, first, second):
        return first / sd**2, second / sd**2


class TestLowRankPlusDiagonal(Conformance):
    faults = ((0, -0.1, "negative"),)

    def parameters(self, m, *batch):
        return variances(*batch, m), 0.8 * randn(*batch, m, 1), variances(*batch, m)

    def build(self, variance, factor, diag):
        return tm.LowRank(factor, diag) + tm.Diagonal(variance)

    def written_out(self, variance, factor, diag):
        return factor @ factor.mT + (diag + variance).diag_embed()

    def standardised(self, sd, variance, factor, diag):
        return variance / sd**2, factor / sd[..., None], diag / sd**2


class TestScalarPlusLowRank(Conformance):
    def parameters(self, m, *batch):
        return 0.8 * randn(*batch, m, 1), variances(*batch, m)

    def build(self, factor, diag):
        return tm.Diagonal(0.5) + tm.LowRank(factor, diag)

    def written_out(self, factor, diag):
        return factor @ factor.mT + (diag + 0.5).diag_embed()


class TestLowRankPlusLowRank(Conformance):
    """Four factors, which take EP and draws where two take quadrature."""

    prediction_tolerance = 1e-4

    def parameters(self, m, *batch):
        return 0.6 * randn(*batch, m, 1), 0.5 * randn(*batch, m, 3), variances(*batch, m)

    def build(self, first, second, diag):
        return tm.LowRank(first, diag) + tm.LowRank(second, diag)

    def written_out(self, first, second, diag):
        return first @ first.mT + second @ second.mT + 2 * diag.diag_embed()

    def standardised(self, sd, first, second, diag):
        return first / sd[..., None], second / sd[..., None], diag / sd**2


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
