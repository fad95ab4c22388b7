"""The results folder, and `results.json` in it."""

import json
import os
from pathlib import Path

from protocol.errors import InputError
from reliability_server.results import Results


def prepare(folder: Path) -> None:
    """Make the folder, or refuse before any run is spent."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(0, "Permission denied")
    except OSError as error:
        raise InputError(
            f"cannot write results to {folder}: {error.strerror}; choose a folder with --out"
        ) from None


def write_whole(path: Path, data: bytes) -> None:
    """Replace a file in one step, so that a crash or a full disk leaves the old one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def write_results(folder: Path, results: Results) -> None:
    write_whole(folder / "results.json", results.to_json().encode())


def read_results(folder: Path) -> Results:
    path = folder / "results.json"
    try:
        return Results.from_data(json.loads(path.read_bytes()))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; run the study first") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} cannot be used ({error}); run the study again") from None
