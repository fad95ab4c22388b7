"""The study's `model.mesh` entry, in any of its forms."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fe_worker.mesh.data import Mesh
from fe_worker.mesh.geometry import Coordinates, Geometry, Values
from fe_worker.mesh.grid import build_grid
from fe_worker.mesh.lists import build_lists
from fe_worker.mesh.moves import apply_moves
from fe_worker.mesh.readers import read_mesh
from fe_worker.mesh.tables import FileTable, GridTable, ListsTable
from protocol.errors import InputError
from protocol.tables import validate


@dataclass(frozen=True)
class BuiltMesh:
    mesh: Mesh  # at the values that it was built with
    geometry: Geometry | None  # None where no input moves a node


def build_mesh(
    table: Any, file: Callable[[str], Path], values: Values, keep: Collection[str] | None = None
) -> BuiltMesh:
    """Read the entry at these values of the inputs. InputError's keys are relative to it.

    `keep` names the groups that the model uses (by default all), whose ends a move leaves alone.
    """
    form = _validated(table)
    geometry: Geometry
    if isinstance(form, FileTable):
        mesh = read_mesh(form.file, file, form.axes)
        geometry = Coordinates.constant(mesh.points)
    elif isinstance(form, ListsTable):
        mesh, geometry = build_lists(form, values)
    else:
        mesh, geometry = build_grid(form, values)
    if form.moves:
        mesh, geometry = apply_moves(mesh, geometry, form.moves, values, keep)
    return BuiltMesh(mesh, geometry if geometry.names else None)


def _validated(table: Any) -> FileTable | ListsTable | GridTable:
    if isinstance(table, str):
        return FileTable(file=table)
    if isinstance(table, dict):
        if "file" in table:
            return validate(FileTable, table)
        if table.keys() & {"nodes", "elements"}:
            return validate(ListsTable, table)
        if table.keys() & {"x", "y", "z"}:
            return validate(GridTable, table)
    raise InputError(
        "expected a file's path, or a table with `file`, with a grid's `x`, `y` and `z`, "
        "or with `nodes` and `elements`"
    )
