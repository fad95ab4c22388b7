"""A private working folder for a user's function, so that no run reads another's files."""

import os
import shutil
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path


class Scratch:
    """When a run starts it holds `copies`, each at its place, and nothing else."""

    def __init__(self, workspace: Path, copies: Mapping[Path, Path]) -> None:
        workspace.mkdir(parents=True, exist_ok=True)
        self.root = Path(tempfile.mkdtemp(prefix="function-", dir=workspace)).resolve()
        # Deep enough for the files that lie above the function's own folder.
        depth = max((place.parts.count("..") for place in copies), default=0)
        self.folder = self.root.joinpath(*["below"] * depth)
        self.folder.mkdir(parents=True, exist_ok=True)
        for place, source in copies.items():
            (self.folder / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, self.folder / place)
        self.own = set(os.listdir(self.folder))

    def tidy(self) -> None:
        """An earlier run's output must not pass for this one's."""
        os.chdir(self.folder)
        for name in os.listdir():
            if name not in self.own:
                shutil.rmtree(self.folder / name, ignore_errors=True)
                with suppress(OSError):
                    os.unlink(self.folder / name)

    def remove(self) -> None:
        shutil.rmtree(self.root, ignore_errors=True)
