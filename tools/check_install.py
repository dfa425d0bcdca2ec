"""Install the committed project in every supported way, and run the README's first example.

Each route gets a new environment and runs from another folder. The wheel is built once, and the
whole test suite then runs against it on each supported torch. This takes several gigabytes.
An argument, `wheel` or `sources`, runs that half alone.
"""

from __future__ import annotations

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TORCHES = ("torch==2.13.0", "torch==2.14.*")
BUILD_TOOLS = ("setuptools>=70.1", "ninja")


def run(*command: str | Path, folder: Path) -> None:
    subprocess.run(command, cwd=folder, check=True)


class Environment:
    def __init__(self, scratch: Path, *packages: str) -> None:
        self.folder = scratch / "elsewhere"
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        run(sys.executable, "-m", "venv", "env", folder=self.folder)
        self.install("pip>=25.1")
        self.install(*packages)

    def python(self, *arguments: str | Path) -> None:
        run(self.folder / "env/bin/python", *arguments, folder=self.folder)

    def install(self, *arguments: str | Path) -> None:
        self.python("-m", "pip", "install", "-q", "--no-compile", *arguments)

    def run_example(self, label: str) -> None:
        example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
        self.python("-c", example)
        print(f"ok: {label}", flush=True)


def check_wheel(scratch: Path, clone: Path, wheel: Path, torch: str) -> None:
    environment = Environment(scratch, torch)
    environment.install(wheel, "--group", f"{clone / 'pyproject.toml'}:test")
    environment.run_example(f"the wheel on {torch}")
    leave_out = shutil.ignore_patterns("torchmnorm", "torchmnorm.*", "build", ".git")
    shutil.copytree(clone, environment.folder, ignore=leave_out, dirs_exist_ok=True)
    environment.python("-m", "pytest")


def check_source(scratch: Path, source: str, isolated: bool) -> None:
    flags = [] if isolated else ["--no-build-isolation"]
    environment = Environment(scratch, TORCHES[0], *(() if isolated else BUILD_TOOLS))
    environment.install("--no-cache-dir", *flags, source)
    environment.run_example(" ".join(["pip install", *flags, source]))


def main() -> None:
    parts = sys.argv[1:] or ["wheel", "sources"]
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        clone, dist = scratch / "clone", scratch / "dist"
        run("git", "clone", "-q", ROOT, clone, folder=scratch)
        builder = Environment(scratch, TORCHES[0], "build", *BUILD_TOOLS)
        builder.python("-m", "build", "--no-isolation", "--outdir", dist, clone)
        (wheel,), (sdist,) = dist.glob("*.whl"), dist.glob("*.tar.gz")
        for torch in reversed(TORCHES) if "wheel" in parts else ():
            check_wheel(scratch, clone, wheel, torch)
        for isolated in (False, True) if "sources" in parts else ():
            for source in (str(clone), str(sdist), f"git+file://{clone}"):
                check_source(scratch, source, isolated)


if __name__ == "__main__":
    main()
