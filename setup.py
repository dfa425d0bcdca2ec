"""Builds the extension with ninja: the kernels once per CPU target, and the binding once."""

from __future__ import annotations

import hashlib
import importlib.util
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# No contraction: see Note [Same bits] in csrc/api.h.
KERNEL_FLAGS = ["-O2", "-ffp-contract=off", "-fno-math-errno", "-Wno-psabi"]
X86_TARGETS = {"avx2": ["-mavx2", "-mfma"], "avx512": ["-mavx512f", "-mavx512dq", "-mfma"]}
STABLE_ABIS = ["-DTORCH_TARGET_VERSION=0x020a000000000000", "-DPy_LIMITED_API=0x030a0000"]


def torch_folder() -> Path:
    spec = importlib.util.find_spec("torch")
    if spec is None or spec.origin is None:
        sys.exit("Building torchmnorm needs torch: install it first, or allow build isolation.")
    return Path(spec.origin).parent


def ninja_program() -> str:
    if importlib.util.find_spec("ninja"):
        import ninja

        if packaged := shutil.which("ninja", path=ninja.BIN_DIR):
            return packaged
    return shutil.which("ninja") or sys.exit("Building torchmnorm needs ninja: pip install ninja")


def command(words: list[str]) -> str:
    return shlex.join(words).replace("$", "$$")


def escaped(path: Path) -> str:
    return str(path).replace("$", "$$").replace(" ", "$ ").replace(":", "$:")


class NinjaBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        source, torch = Path("csrc").resolve(), torch_folder()
        compiler = shlex.split(os.environ.get("CXX", "c++"))
        common = ["-std=c++20", "-fPIC", "-fvisibility=hidden", f"-I{source}"]
        extra = shlex.split(os.environ.get("CXXFLAGS", ""))
        binding = ["-O2", *STABLE_ABIS, "-isystem", str(torch / "include")]
        binding += ["-isystem", sysconfig.get_path("include")]
        machine = subprocess.check_output([*compiler, "-dumpmachine"], text=True)
        targets = {"baseline": [], **(X86_TARGETS if machine.startswith("x86_64") else {})}

        # Baseline objects link first, so any symbol that they share with a target is theirs.
        files = sorted(source.glob("*/*.cpp"))
        bound = [file for file in files if file.parent.name == "binding"]
        objects = {f"binding-{file.stem}": (file, binding) for file in bound}
        for name, flags in targets.items():
            target = [*KERNEL_FLAGS, *flags, f"-DTMN_TARGET={name}"]
            for file in files:
                if file not in bound:
                    objects[f"{name}-{file.parent.name}-{file.stem}"] = (file, target)
        link = ["-shared", f"-L{torch / 'lib'}", "-ltorch_cpu"]
        link += ["-undefined", "dynamic_lookup"] if sys.platform == "darwin" else []
        link += shlex.split(os.environ.get("LDFLAGS", ""))

        lines = [
            "rule compile",
            f"  command = {command(compiler + common)} $flags -MD -MF $out.d -c $in -o $out",
            "  depfile = $out.d",
            "  deps = gcc",
            "rule link",
            f"  command = {command(compiler)} $in {command(link)} -o $out",
            f"build extension: link {' '.join(f'{name}.o' for name in objects)}",
        ]
        for name, (file, flags) in objects.items():
            lines.append(f"build {name}.o: compile {escaped(file)}")
            lines.append(f"  flags = {command(flags + extra)}")
        recipe = "\n".join(lines) + "\n"
        # One lasting folder for each set of flags keeps every kind of rebuild incremental.
        folder = Path("build") / f"objects-{hashlib.sha256(recipe.encode()).hexdigest()[:8]}"
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "build.ninja").write_text(recipe)
        subprocess.run([ninja_program(), "-C", folder], check=True)
        result = Path(self.get_ext_fullpath(ext.name))
        result.parent.mkdir(parents=True, exist_ok=True)
        result.unlink(missing_ok=True)  # a running process may have the old file mapped
        shutil.copy(folder / "extension", result)


setup(
    ext_modules=[Extension("torchmnorm._C", ["csrc/binding/module.cpp"], py_limited_api=True)],
    cmdclass={"build_ext": NinjaBuild},
    options={"bdist_wheel": {"py_limited_api": "cp310"}},
)
