"""The example programs, and every example in the README, the docs and the docstrings."""

import doctest
import inspect
import math
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchmnorm as tm
from examples import distributed_probit, six_cities
from tests.helpers import close

ROOT = Path(__file__).parents[2]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text()
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (tm, tm.bounds, tm.marginals, tm.nn)
    for name in module.__all__
    if callable(getattr(module, name))
}


def test_six_cities(capsys):
    six_cities.main()
    numbers = [float(n) for n in re.findall(r"-?\d+\.\d+", capsys.readouterr().out)]
    close(
        numbers[0:40:4],
        [-1.1218, -0.0782, 0.1586, 0.0373, 0.5847, 0.5237, 0.5794, 0.6873, 0.5585, 0.6308],
        2e-4,
    )
    close(numbers[1:16:4], [0.0625, 0.0314, 0.1010, 0.0510], 2e-4)
    assert numbers[40] == pytest.approx(-794.73793, abs=1e-4)


def test_two_processes_match_one(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    launch = [
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    script = [distributed_probit.__file__, "--steps=1", f"--save-gradients={tmp_path / 'g.pt'}"]
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    subprocess.run([sys.executable, "-m", *launch, *script], check=True, timeout=300, env=loopback)
    model = distributed_probit.Probit()
    model(*distributed_probit.simulate()).backward()
    for shared, parameter in zip(torch.load(tmp_path / "g.pt"), model.parameters(), strict=True):
        close(shared, parameter.grad, 1e-6)


@pytest.mark.parametrize("name", PUBLIC)
def test_docstrings(name):
    item = PUBLIC[name]
    assert ">>>" in item.__doc__
    for member, value in vars(item).items() if inspect.isclass(item) else ():
        if (
            member[0] != "_"
            and member != "extra_repr"
            and (callable(value) or isinstance(value, property))
        ):
            assert inspect.getdoc(getattr(item, member)), member
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(item, globs={"tm": tm, "torch": torch, "math": math}):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


def shown_and_printed(text):
    """Runs a page's blocks in order. Gives the comment after each `print`, and its output."""
    shown, printed = {}, {}

    def record(*values):
        line = inspect.currentframe().f_back.f_lineno
        printed.setdefault(line, []).extend(" ".join(map(str, values)).split())

    names = {"__name__": "page", "print": record}
    for block in re.finditer(r"```python\n(.*?)```", text, re.DOTALL):
        code = "\n" * text.count("\n", 0, block.start(1)) + block[1]
        for line, content in enumerate(code.splitlines(), 1):
            if comment := re.fullmatch(r" *print\(.*\)  # (.*)", content):
                shown[line] = comment[1].split()
        exec(compile(code, "page", "exec"), names)
    return shown, printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page):
    """Each `print(...)` has a comment on its line, which is all that it prints."""
    shown, printed = shown_and_printed(page.read_text())
    assert shown and printed == shown


@pytest.mark.parametrize(
    "code", ["print(0.5)  # 0", "print(1)  # 2\nprint(2)  # 1", "print(1)  # 1\nprint(1)"]
)
def test_a_wrong_page_is_noticed(code):
    shown, printed = shown_and_printed(f"```python\n{code}\n```")
    assert printed != shown


def test_the_reference_names_everything():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in PUBLIC if name.rsplit(".", 1)[1] not in text] == []


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.name
)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
