"""Which of a study's files another machine may have."""

import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Protocol

from protocol import messages as m
from protocol.errors import InputError


class Files(Protocol):
    def find(self, name: str) -> Path:
        """The file that a study means by `name`. Raises InputError if it may not be had."""


class StudyFolder:
    """Gives the files that `[model]` names, and those that such a file may include.

    An included file lies below the study's folder or a named file's, is not hidden and is no key,
    and a file already given, or the table, mentions it.
    """

    def __init__(self, folder: Path, table: Mapping[str, Any]) -> None:
        self._folder = folder
        self._texts = set(_strings(table))
        self._given: dict[str, Path] = {}
        self._roots = {folder.resolve()}

    def find(self, name: str) -> Path:
        if name not in self._given:
            path = self._folder / name.replace("\\", "/")
            if self._is_named(name) and os.path.isfile(path):
                self._roots.add(path.parent.resolve())
            elif not (os.path.isfile(path) and self._may_be_included(path.resolve())):
                # One answer for both, so that a worker cannot learn what else is on the disk.
                raise InputError(
                    f"there is no file {name} that may be sent to a worker; check the path, "
                    "and keep the files that it includes below the study's folder"
                )
            self._given[name] = path
        return self._given[name]

    def _is_named(self, name: str) -> bool:
        """As a whole entry, or before a colon as in `model.py:function`."""
        wanted = os.path.normpath(name)
        spellings = (part for text in self._texts for part in (text, text.rpartition(":")[0]))
        return any(part and os.path.normpath(part) == wanted for part in spellings)

    def _may_be_included(self, path: Path) -> bool:
        below = [path.relative_to(root) for root in self._roots if path.is_relative_to(root)]
        if path.suffix == ".key" and b"Betalink key" in _head(path):
            return False
        if not any(all(not part.startswith(".") for part in way.parts) for way in below):
            return False
        word = path.parent.name if path.name == "__init__.py" else path.stem
        return any(word in text for text in self._texts) or any(
            _mentions(given, word.encode()) for given in self._given.values()
        )


def read_chunk(files: Files, fetch: m.Fetch) -> m.Chunk:
    assert fetch.name is not None
    try:
        path = files.find(fetch.name)
        with path.open("rb") as file:
            status = os.fstat(file.fileno())
            if status.st_size > m.MAX_FILE_BYTES:
                raise InputError(f"{fetch.name} passes the limit of 4 GiB for a file that is sent")
            file.seek(min(max(fetch.offset, 0), status.st_size))
            data = file.read(m.CHUNK_BYTES)
    except (InputError, OSError) as error:
        cause = (
            f"cannot read {fetch.name}: {error.strerror}" if isinstance(error, OSError) else error
        )
        return m.Chunk(fetch.model, fetch.name, fetch.offset, 0, b"", str(cause))
    executable = bool(status.st_mode & 0o100)
    return m.Chunk(fetch.model, fetch.name, fetch.offset, status.st_size, data, None, executable)


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        for pair in value.items():
            yield from _strings(pair)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _strings(item)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(100)


def _mentions(path: Path, word: bytes) -> bool:
    with path.open("rb") as file:
        text = b""
        while block := file.read(m.CHUNK_BYTES):
            text = text[-len(word) :] + block.replace(b"\0", b"")  # also where it is UTF-16
            if word.lower() in text.lower():
                return True
    return False
