"""Which of the files beside a user's code it reads, as far as Python sees."""

import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

_watch = threading.local()
_written: set[str] = set()  # what the code wrote itself is no input


@contextmanager
def watching_reads(folder: Path, report: Callable[[Path], object]) -> Iterator[None]:
    """Report each file below `folder` just before this thread opens it for reading."""
    _install()
    _watch.current = (os.path.join(folder, ""), report)
    try:
        yield
    finally:
        _watch.current = None


@cache
def _install() -> None:
    sys.addaudithook(_on_event)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event != "open" or not (current := getattr(_watch, "current", None)):
        return
    (file, _, flags), (folder, report) = arguments, current
    path = "" if isinstance(file, int) else os.path.abspath(os.fsdecode(file))
    if not path.startswith(folder) or path in _written or _is_library(path, folder):
        return
    if flags & (os.O_WRONLY | os.O_RDWR):
        _written.add(path)
        return
    with suppress(ValueError):
        path = source_from_cache(path)
    _watch.current = None  # the report may open files too
    try:
        report(Path(path))
    finally:
        _watch.current = current


def _is_library(path: str, folder: str) -> bool:
    """An environment, or Betalink itself, may lie below the user's folder."""
    places = (sys.prefix, sys.base_prefix, os.path.dirname(os.path.dirname(__file__)))
    inside = tuple(os.path.join(place, "") for place in places if place.startswith(folder))
    return path.startswith(inside) or "site-packages" in path[len(folder) :]
