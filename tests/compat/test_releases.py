"""What users stored with a release opens, whole, and gives the results that it gave then."""

import functools
import io
import json
import pickle
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

from tests.helpers import close
from tests.releases import calls, samples

STORE = Path(samples.__file__).parent
RELEASES = sorted(path.parent for path in STORE.glob("*/schemas.json"))
PICKLES = [
    pytest.param(folder, name, content, id=f"{folder.name}-{name}")
    for folder in RELEASES
    for name, content in torch.load(folder / "pickles.pt", weights_only=False).items()
]
each_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda folder: folder.name)


@functools.cache
def stored_results(folder):
    return torch.load(folder / "results.pt")


def load_public(content):
    class Unpickler(pickle.Unpickler):
        def find_class(self, module, name):
            if module.split(".")[0] == "torchmnorm":
                assert "._" not in f"{module}.{name}"
            return super().find_class(module, name)

    return Unpickler(io.BytesIO(content)).load()


def assert_same(found, expected, tolerance):
    for a, b in zip(found, expected, strict=True):
        assert a.dtype == b.dtype
        close(a, b, max(tolerance, 1e-6 if b.dtype == torch.float32 else 0))


def assert_as_stored(folder, name, found):
    # A simulated estimate may move within its error.
    tolerance = 1e-4 if "ghk" in name or name == "program" else 1e-8
    assert_same(found, stored_results(folder)[name], tolerance)


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    output = tmp_path_factory.mktemp("opened")
    command = [sys.executable, "-m", "tests.compat.open_release", output, *RELEASES]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=600)
    return output


@each_release
def test_everything_opens_in_a_fresh_process(folder, opened):
    found = torch.load(opened / folder.name)
    assert found.keys() == stored_results(folder).keys()
    for name, results in found.items():
        assert_as_stored(folder, name, results)


@pytest.mark.parametrize(("folder", "name", "content"), PICKLES)
def test_an_old_pickle_is_stored_anew_under_public_names(folder, name, content):
    again = load_public(pickle.dumps(pickle.loads(content)))
    assert_as_stored(folder, name, samples.exercise(again))


def test_new_pickles_hold_public_names_only():
    for name, item in samples.objects().items():
        expected = samples.exercise(item)  # first, so that whatever it caches is there to leak
        again = load_public(pickle.dumps(item))
        assert type(again).__name__ == type(item).__name__, name
        assert_same(samples.exercise(again), expected, 0)


@pytest.mark.parametrize("path", sorted(STORE.glob("*/states.pt")), ids=lambda p: p.parent.name)
def test_state_dicts(path):
    layers, states = samples.objects(), torch.load(path)
    assert any(states.values())
    for name, state in states.items():
        for parameter in layers[name].parameters():
            parameter.detach().zero_()
        layers[name].load_state_dict(state)
        assert_as_stored(path.parent, name, samples.exercise(layers[name]))


@each_release
def test_schemas(folder):
    assert json.loads((folder / "schemas.json").read_text()).items() <= samples.schemas().items()


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        pytest.param(name, *call, id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name, call in calls.stored(folder).items()
    ],
)
def test_a_stored_call_of_an_operator(name, arguments, expected):
    found = getattr(torch.ops.torchmnorm, name)(*arguments)
    if name == "sparse_box":  # its bound on the error has grown since
        assert (found[1][:, 0] >= expected[1][:, 0]).all()
        found[1][:, 0] = expected[1][:, 0]
    for a, b in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        assert a is b is None or (a.shape, a.dtype) == (b.shape, b.dtype)
        if a is not None and not any(word in name for word in calls.RANDOM):
            # The sparse operators give estimates.
            close(a.double(), b.double(), 1e-2 if "sparse_box" in name else 1e-5)


def test_every_released_operator_is_called():
    called, released = set(), set()
    for folder in RELEASES:
        with zipfile.ZipFile(folder / "program.pt2") as archive:
            text = b"".join(archive.read(name) for name in archive.namelist())
        called |= {name.decode() for name in re.findall(rb"ops\.torchmnorm\.(\w+)\.default", text)}
        called |= calls.stored(folder).keys()
        released |= json.loads((folder / "schemas.json").read_text()).keys()
    assert released <= called


@each_release
def test_no_local_path_is_stored(folder):
    for path in folder.glob("*.pt*"):
        with zipfile.ZipFile(path) as archive:
            for name in archive.namelist():
                assert not re.search(rb"site-packages|/\w+/\w+\.py", archive.read(name)), name
