"""The study's `model.mesh` entry, in any of its forms."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fe_worker.mesh.data import Mesh
from fe_worker.mesh.geometry import Geometry, Values
from fe_worker.mesh.grid import build_grid
from fe_worker.mesh.lists import build_lists
from fe_worker.mesh.tables import GridTable, ListsTable
from protocol.tables import validate


@dataclass(frozen=True)
class BuiltMesh:
    mesh: Mesh  # at the values that it was built with
    geometry: Geometry | None  # None where no input moves a node


def build_mesh(table: Any, file: Callable[[str], Path], values: Values) -> BuiltMesh:
    """Read the entry at these values of the inputs. InputError's keys are relative to it."""
    if isinstance(table, dict) and table.keys() & {"nodes", "elements"}:
        mesh, geometry = build_lists(validate(ListsTable, table), values)
    else:
        mesh, geometry = build_grid(validate(GridTable, table), values)
    return BuiltMesh(mesh, geometry if geometry.names else None)
