"""Mesh files, by their format."""

from collections.abc import Callable
from pathlib import Path

from fe_worker.mesh.data import Mesh
from protocol.errors import InputError


def read_mesh(name: str, file: Callable[[str], Path], axes: int | None = None) -> Mesh:
    raise InputError(f"cannot read {file(name)}")
