"""What a user's type checker sees."""

import re
from pathlib import Path

import pytest

import torchmnorm as tm

api = pytest.importorskip("mypy.api")
RIGHT = """
import torch
import torchmnorm as tm
x = torch.zeros(2)
sigma = tm.LowRank(torch.ones(2, 1), 1.0)
p: torch.Tensor = tm.pmnorm(None, x, None, sigma, log=True, given_ind=None, method=tm.GHK())
pair: tuple[torch.Tensor, torch.Tensor] = tm.pmnorm(None, x, None, sigma, return_error=True)
pair = tm.pmvt(None, x, None, sigma + tm.Diagonal(1.0), 4, delta=x, return_error=True)
"""
WRONG = [
    "tm.pmnorm(None, x, None, sigma, logg=True)",
    "tm.pmnorm(None, x, None, sigma, return_error=True, compliment=True)",
    "tm.pmvt(None, x, None, sigma, 4, metod='ep')",
    "tm.pmnorm_grad(None, x, None, sigma, given=[0])",
    "tm.dmnorm(x, None, sigma, marginals=None)",
    "tm.qmvt(0.9, None, sigma, 4, tails='both')",
    "p = tm.pmnorm(None, x, None, sigma, return_error=True)",
]


def test_mypy_catches_misspelt_options(tmp_path, monkeypatch):
    # In the project's folder, mypy finds the cache that `make lint` has left.
    monkeypatch.chdir(Path(tm.__file__).parent.parent)
    script = tmp_path / "user.py"
    script.write_text(RIGHT + "\n".join(WRONG))
    report, _, _ = api.run([str(script)])
    lines = script.read_text().splitlines()
    faulted = {lines[int(n) - 1] for n in re.findall(r"user\.py:(\d+): error", report)}
    assert faulted == set(WRONG), report
