"""Opens stored releases as a user's new process would, and saves the results that they give.

python -m tests.compat.open_release <folder for the results> <release> ...
"""

import multiprocessing
import pickle
import sys
from pathlib import Path

import torch
import torch._dynamo  # slow to import, so the processes below share it


def open_release(folder, output):
    # Nothing has imported torchmnorm yet. The pickles that name a private module come first.
    pickles = torch.load(folder / "pickles.pt", weights_only=False)
    order = sorted(pickles, key=lambda name: b"torchmnorm._distribution" not in pickles[name])
    objects = {name: pickle.loads(pickles[name]) for name in order}
    program = torch.export.load(folder / "program.pt2")

    from tests.releases import samples

    results = {name: samples.exercise(item) for name, item in objects.items()}
    torch.save({**results, "program": program.module()(*samples.program_inputs())}, output)


def main(output, *folders):
    """Each release gets a process of its own, which has imported only torch."""
    for folder in folders:
        arguments = folder, output / folder.name
        process = multiprocessing.get_context("fork").Process(target=open_release, args=arguments)
        process.start()
        process.join()
        if process.exitcode:
            sys.exit(f"{folder} did not open")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
