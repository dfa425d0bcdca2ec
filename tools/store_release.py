"""Stores what a user could have saved with the installed release, and the results that it gave.

    python -m tools.store_release <folder in tests/releases>

Run it once for each release, with that release installed. The tests load them all.
"""

from __future__ import annotations

import json
import pickle
import sys
import zipfile
from pathlib import Path

import torch

from tests.releases import calls, samples


def export(program: torch.nn.Module, path: Path) -> None:
    exported = torch.export.export(program, samples.program_inputs())
    for node in exported.graph.nodes:
        # These name the files of the machine that made them.
        node.meta.pop("stack_trace", None)
        node.meta.pop("from_node", None)
    torch.export.save(exported, path)


def compress(path: Path) -> None:
    """Torch writes plain zip archives, and reads compressed ones too."""
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def main() -> None:
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True)
    torch.manual_seed(0)
    objects = samples.objects()
    results = {name: samples.exercise(item) for name, item in objects.items()}
    results["program"] = samples.Program()(*samples.program_inputs())
    pickles = {name: pickle.dumps(item) for name, item in objects.items()}
    layers = {name: item for name, item in objects.items() if isinstance(item, torch.nn.Module)}
    torch.save({name: item.state_dict() for name, item in layers.items()}, folder / "states.pt")
    torch.save(pickles, folder / "pickles.pt")
    torch.save(results, folder / "results.pt")
    known = {name for other in folder.parent.iterdir() for name in calls.stored(other)}
    torch.save({k: v for k, v in calls.record().items() if k not in known}, folder / "calls.pt")
    export(samples.Program(), folder / "program.pt2")
    for path in folder.iterdir():
        compress(path)
    (folder / "schemas.json").write_text(json.dumps(samples.schemas(), indent=1) + "\n")


if __name__ == "__main__":
    main()
