"""What users stored with a release opens, whole, and gives the results that it gave then."""

import json
import pickle
import re
import zipfile
from pathlib import Path

import pytest
import torch

from tests.helpers import close
from tests.releases import samples

RELEASES = sorted(path.parent for path in Path(samples.__file__).parent.glob("*/schemas.json"))
PICKLES = [
    pytest.param(folder, name, content, id=f"{folder.name}-{name}")
    for folder in RELEASES
    for name, content in torch.load(folder / "pickles.pt", weights_only=False).items()
]
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


def assert_same(found, expected, tolerance):
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype
        close(a, b, max(tolerance, 1e-6 if b.dtype == torch.float32 else 0))


@pytest.mark.parametrize(("folder", "name", "content"), PICKLES)
def test_pickle(folder, name, content):
    item = pickle.loads(content)
    expected = torch.load(folder / "results.pt")[name]
    # A simulated estimate may move within its error.
    tolerance = 1e-4 if "ghk" in name else 1e-8
    assert_same(samples.exercise(item), expected, tolerance)
    assert_same(samples.exercise(pickle.loads(pickle.dumps(item))), expected, tolerance)


@each_release
def test_exported_program(folder):
    program = torch.export.load(folder / "program.pt2")
    targets = {str(node.target) for node in program.graph.nodes}
    for name in json.loads((folder / "schemas.json").read_text()):
        assert f"torchmnorm.{name}.default" in targets
    found = program.module()(*samples.program_inputs())
    assert_same(found, torch.load(folder / "results.pt")["program"], 1e-4)


@each_release
def test_schemas(folder):
    assert json.loads((folder / "schemas.json").read_text()).items() <= samples.schemas().items()


@each_release
def test_no_local_path_is_stored(folder):
    for path in folder.glob("*.pt*"):
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                assert not re.search(rb"site-packages|/\w+/\w+\.py", archive.read(name)), name
