"""Interrupts, Python threads, and loading the extension."""

import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch

import torchmnorm as tm
from tests.helpers import covariance, equicorrelated, randn

LONG_CALLS = {
    "draws": lambda: (randn(30), covariance(30), tm.GHK(2**30)),
    "rows": lambda: (randn(10**6, 12), covariance(12), "auto"),
    "quadrature": lambda: (randn(10**6, 6), equicorrelated(6, 0.9), "gassmann"),
    "dimension": lambda: (randn(50, 2500), equicorrelated(2500, 0.5), "auto"),
}


@pytest.mark.parametrize("name", LONG_CALLS)
def test_ctrl_c_stops_a_long_call(name):
    upper, sigma, method = LONG_CALLS[name]()
    # A process started in the background inherits SIGINT as ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(0.3, os.kill, (os.getpid(), signal.SIGINT)).start()
    start = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        tm.pmnorm(None, upper, None, sigma, method=method)
    # Each call would run for minutes; the margin is for a loaded machine.
    assert time.monotonic() - start < 5
    assert tm.pmnorm(None, 0, None, [[1]]) == pytest.approx(0.5)


@pytest.mark.kernels
def test_python_threads():
    problems = [(randn(40, m), covariance(m)) for m in (2, 3, 5, 8, 20) * 3]

    def solve(problem):
        return tm.pmnorm_grad(None, problem[0], None, problem[1], log=True).sigma

    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(solve, problems), map(solve, problems)))


def test_exit_beside_a_daemon_thread():
    source = """if True:
        import threading, time, torch, torchmnorm as tm
        arguments = None, 0.0, None, 0.5 + 0.5 * torch.eye(20)
        tm.pmnorm(*arguments, method="ghk")
        options = {"method": tm.GHK(2**28)}
        threading.Thread(target=tm.pmnorm, args=arguments, kwargs=options, daemon=True).start()
        time.sleep(0.3)
    """
    folder = Path(tm.__file__).parent.parent
    assert subprocess.run([sys.executable, "-c", source], cwd=folder, timeout=120).returncode == 0


def test_show_config(capsys):
    tm.show_config()
    shown = capsys.readouterr().out
    assert tm.__version__ in shown and torch.__version__ in shown and "threads" in shown


@pytest.mark.kernels
def test_the_requested_target_is_in_use(capsys):
    tm.show_config()
    assert f"CPU target: {os.environ.get('TORCHMNORM_CPU_TARGET', '')}" in capsys.readouterr().out


def import_error(folder, **variables):
    command = [sys.executable, "-c", "import torchmnorm"]
    return subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    ).stderr


def test_an_unloadable_extension_says_what_to_do(tmp_path):
    shutil.copytree(Path(tm.__file__).parent, tmp_path / "torchmnorm")
    next((tmp_path / "torchmnorm").glob("_C.*")).write_text("not a library")
    assert "pip install" in import_error(tmp_path)


def test_an_unknown_target_is_refused():
    folder = Path(tm.__file__).parent.parent
    assert "this CPU runs only: baseline" in import_error(folder, TORCHMNORM_CPU_TARGET="sse9")
