"""A form that gives only what `Structure` asks for conforms, through the dense one."""

import dataclasses
from typing import Any, ClassVar

import pytest
import torch

import torchmnorm as tm
from tests.helpers import randn
from tests.structures.conformance import Conformance
from torchmnorm._runtime.private import register_fields_as_pytree
from torchmnorm._structures import Dense, Structure, Term


class Spread(Structure):
    AXES: ClassVar = {"sd": 1}

    def __init__(self, sd, checks):
        self.sd, self.checks = sd, checks

    @property
    def size(self):
        return self.sd.shape[-1]

    def dense(self):
        good = self.sd.isfinite().all(-1)[..., None]
        sd = torch.where(good, self.sd.double(), 1)
        matrices = 0.3 * sd[..., None] * sd[..., None, :] + 0.7 * sd.square().diag_embed()
        return Dense(torch.where(good[..., None], matrices, torch.nan), 52, self.checks)

    def result(self, reader):
        return Exchangeable(reader.result(self.sd))


@dataclasses.dataclass(frozen=True, eq=False)
class Exchangeable(Term):
    """Correlations of 0.3."""

    sd: Any

    def _read(self, reader, checks, size):
        return Spread(reader.tensor("sd", self.sd), checks)


register_fields_as_pytree(Exchangeable, "tests.Exchangeable")


class TestLeastForm(Conformance):
    def parameters(self, m, *batch):
        return ((0.3 * randn(*batch, m)).exp(),)

    def build(self, sd):
        return Exchangeable(sd)

    def written_out(self, sd):
        return 0.3 * sd[..., None] * sd[..., None, :] + 0.7 * sd.square().diag_embed()

    def standardised(self, scale, sd):
        return (sd / scale,)


def test_a_form_is_no_root():
    with pytest.raises(TypeError, match="scale_tril must be a tensor"):
        tm.MultivariateNormalBox(0, scale_tril=Exchangeable(torch.ones(3)))
