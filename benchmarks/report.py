"""Puts measured tables and plots into the docs."""

from __future__ import annotations

import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import scipy
import torch
from matplotlib.figure import Figure

from torchmnorm import _C

DOCS = Path(__file__).parent.parent / "docs"


def publish(page: str, section: str, text: str) -> None:
    """Prints the text, and puts it between the page's two markers for this section."""
    print(f"\n{text}\n", flush=True)
    path, start, end = DOCS / page, f"<!-- {section} -->", f"<!-- /{section} -->"
    before, rest = path.read_text().split(start)
    path.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def save(figure: Figure, name: str) -> None:
    (DOCS / "figures").mkdir(exist_ok=True)
    figure.savefig(DOCS / "figures" / name, dpi=110)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds / 1e-9:.3g} ns"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    cpu = names[0] if names else platform.machine()
    return (
        f"{cpu}, target {_C.active_target()}, {_C.compiler()}, torch {torch.__version__}, "
        f"SciPy {scipy.__version__}"
    )
