"""The folders of csrc/ depend on each other one way."""

import re
from pathlib import Path

import pytest

CSRC = Path(__file__).parents[2] / "csrc"
# Each uses only itself and those before it. docs/architecture.md says what they hold.
LAYERS = [
    "api",
    "tables",
    "simd",
    "runtime",
    "math",
    "linalg",
    "problem",
    "density",
    "ep",
    "ghk",
    "quadrature",
    "complement",
    "lowrank",
    "diagonal",
    "sparse",
    "markov",
    "polytope",
    "truncated",
    "prediction",
    "solvers",
    "box",
    "student",
    "kernels",
]
FILES = sorted(path.relative_to(CSRC) for path in CSRC.rglob("*") if path.is_file())


def includes(path):
    return re.findall(r'#include "(.*)"', (CSRC / path).read_text())


@pytest.mark.parametrize("folder", sorted({path.parts[0] for path in FILES}))
def test_dependencies_go_one_way(folder):
    allowed = ["api", "binding"] if folder == "binding" else LAYERS[: LAYERS.index(folder) + 1]
    for path in FILES:
        for name in includes(path) if path.parts[0] == folder else []:
            assert name.split("/")[0] in allowed and (CSRC / name).exists(), f"{path}: {name}"


def test_every_header_is_used():
    used = {name for path in FILES for name in includes(path)}
    assert [path for path in FILES if path.suffix == ".h" and path.as_posix() not in used] == []


def test_kernels_share_no_library_code_between_targets():
    """See Note [One copy per target] in csrc/api/core.h."""
    for path in FILES:
        code = re.sub(r"//.*", "", (CSRC / path).read_text())
        assert path.parts[0] == "binding" or "std::" not in code, path


def test_no_two_types_share_a_name():
    """The linker would merge their inline functions, and say nothing."""
    homes = {}
    for path in FILES:
        code = re.sub(r"(?s)\nnamespace \{.*?\}  // namespace\n", "", (CSRC / path).read_text())
        space = tuple(re.findall(r"(?m)^namespace ([\w:]+) \{", code)[:1])
        for name in re.findall(r"(?m)^(?:struct|class) (\w+)(?: final)?(?: : [^{]*)? \{", code):
            assert homes.setdefault((space, name), path) == path, name
