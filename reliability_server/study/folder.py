"""The results folder, and the files in it."""

import hashlib
import json
import os
from pathlib import Path

from protocol.errors import InputError
from reliability_server.results import Results

RESULTS = "results.json"
REPORT = "report.html"
RECORD = "report.npz"  # what the report is rebuilt from, beside the results


def results_beside(study: Path) -> Path:
    return study.with_name(f"{study.stem}.results")


def find_results(path: Path) -> Path:
    """The results folder that a user means by a study file, the folder, or a file in it."""
    if path.is_dir():
        return path
    if path.name in (RESULTS, RECORD, REPORT) or path.suffix == ".sqlite":
        return path.parent
    if not (folder := results_beside(path)).is_dir():
        raise InputError(
            f"there are no results in {folder}; run the study first, or name its --out folder"
        )
    return folder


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


def remove_report(folder: Path) -> list[str]:
    """Remove what shows earlier results, and name whatever will not go."""
    left = []
    for path in (folder / REPORT, *sorted(folder.glob("design-point-[1-9]*.vtu"))):
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            left.append(f"{path} ({error.strerror})")
    return left


def write_results(folder: Path, results: Results) -> None:
    write_whole(folder / RESULTS, results.to_json().encode())


def read_results(folder: Path) -> tuple[Results, str]:
    """The results, and a digest of them but for the run's warnings, which may be added later."""
    path = folder / RESULTS
    try:
        data = json.loads(path.read_bytes())
        digest = hashlib.sha256(json.dumps(data | {"warnings": []}).encode()).hexdigest()
        return Results.from_data(data), digest
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; run the study first") from None
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
        raise InputError(f"{path} cannot be used ({error}); run the study again") from None
