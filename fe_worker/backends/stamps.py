"""Notices a file that changes while a study runs."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from fe_worker.backends.base import RunError


class Stamps:
    """Runs are stored under the files as they were at set-up, so the files must stay so."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self.stamps = {path: _stamp(path) for path in paths}

    def require_unchanged(self) -> None:
        for path, stamp in self.stamps.items():
            if _stamp(path) != stamp:
                raise RunError(f"{path.name} has changed since the study started; run it again")


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):
        status = path.stat()
        return status.st_size, status.st_mtime_ns
    return None
