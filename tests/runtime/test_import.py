"""Importing changes nothing in torch, and validation follows torch's default."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.distributions import Distribution, Poisson

import torchmnorm as tm
from tests.helpers import tensor

# Registering operators, pytrees, divergences and bijections adds entries to torch's registries,
# and rebinds no name.
COMPARE = """
import sys, types, warnings
import torch

def bindings():
    found = {}
    for name, module in list(sys.modules.items()):
        if name.split(".")[0] == "torch" and type(module) is types.ModuleType:
            for key, value in vars(module).items():
                found[name, key] = value
                if type(value) is type or issubclass(type(value), type):
                    members = {(value, member): v for member, v in vars(value).items()}
                    found.update(members, **{f"{name}.{key}": len(members)})
    return found

def settings():
    return (
        torch.get_num_threads(), torch.get_default_dtype(), torch.get_default_device(),
        torch.is_grad_enabled(), torch.are_deterministic_algorithms_enabled(),
        torch.get_rng_state().tolist(), list(warnings.filters), torch.tensor(1e-40).item(),
    )

before, set_before = bindings(), settings()
import torchmnorm
after = bindings()
changed = [key for key, old in before.items() if after[key] is not old and after[key] != old]
assert not changed, changed
assert settings() == set_before
assert not {"pyro", "scipy", "pandas", "torch._dynamo"} & sys.modules.keys()

def raises(build, **options):
    try:
        build(torch.zeros(1), -torch.eye(1), **options)
    except ValueError:
        return True
    return False

ours, theirs = torchmnorm.MultivariateNormalBox, torch.distributions.Normal
assert raises(ours) and raises(theirs)
torch.compile(lambda x: x, backend="eager")
assert raises(ours) == raises(theirs) and raises(ours, validate_args=True)
"""
NOT_A_MATRIX = tensor([[1, 2], [2, 1]])
DISTRIBUTIONS = {
    "torch's": lambda: Poisson(tensor([-1, -1])),
    "normal": lambda: tm.MultivariateNormalBox(0, NOT_A_MATRIX),
    "student": lambda: tm.MultivariateStudentTBox(4, 0, NOT_A_MATRIX),
    "truncated": lambda: tm.TruncatedMultivariateNormal(0, NOT_A_MATRIX, 0),
    "copula": lambda: tm.GaussianCopula(NOT_A_MATRIX, [Poisson(1.0)] * 2),
}


def test_importing_changes_nothing_in_torch_and_compiling_changes_all_alike():
    folder = Path(tm.__file__).parent.parent
    subprocess.run([sys.executable, "-c", COMPARE], cwd=folder, check=True, timeout=300)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_validation_follows_torchs_default(name):
    build, x = DISTRIBUTIONS[name], tensor([1, 1])
    with pytest.raises(ValueError):
        build()
    Distribution.set_default_validate_args(False)
    built_without = build()
    assert built_without.log_prob(x).isnan().all()
    # As torch's own, one that was given no `validate_args` reads the default in each call.
    Distribution.set_default_validate_args(True)
    with pytest.raises(ValueError):
        built_without.log_prob(x * torch.nan)
