"""The keys of `model.mesh`."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Discriminator, Field, GetPydanticSchema, Tag
from pydantic_core import core_schema

from protocol.formula import Formula
from protocol.tables import AnySpelling, Count, NumberOrFormula, OneOrMore, Table, to_number

Interval = Annotated[list[NumberOrFormula], Field(min_length=1, max_length=2), OneOrMore]
Numbers = Annotated[list[Count], Field(min_length=1), OneOrMore]


class Selection(Table):
    """A box of coordinates, or a list of nodes or of elements."""

    x: Interval | None = None
    """One value of x, or the least and the greatest."""
    y: Interval | None = None
    """As x."""
    z: Interval | None = None
    """As x."""
    nodes: Numbers | None = None
    """Node numbers."""
    elements: Numbers | None = None
    """Element numbers."""

    @property
    def bounds(self) -> dict[str, list[Formula]]:
        """Those of a box, by axis."""
        return {axis: ends for axis in "xyz" if (ends := getattr(self, axis))}


def _form(value: Any) -> str:
    return "table" if isinstance(value, dict) else "plain"


def _names(value: Any) -> list[str]:
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(
            "expected a group's name, a list of names, a box such as { x = [0, 5], y = 30 }, "
            "{ nodes = [...] } or { elements = [...] }"
        )
    return names


On = Annotated[
    Annotated[Selection, Tag("table")]
    | Annotated[list[str] | str, BeforeValidator(_names), Tag("plain")],
    Discriminator(_form),
]


class Move(Table):
    """New positions for a group's nodes: formulas of the inputs and of the old x, y and z."""

    on: On | None = None
    """What moves, chosen on the mesh as drawn; the rest follows. By default all of it."""
    x: NumberOrFormula | None = None
    """The new x."""
    y: NumberOrFormula | None = None
    """The new y."""
    z: NumberOrFormula | None = None
    """The new z."""


class Movable(Table):
    """What every form of the mesh takes."""

    moves: Annotated[list[Move], OneOrMore] = Field(default=[])
    """Boundaries that formulas move."""


class FileTable(Movable):
    """A mesh from a file."""

    hints = {
        "scale units": 'scale with moves = [{ x = "x / 1000", y = "y / 1000" }]',
    }

    file: str
    """The path of a Gmsh .msh, an Abaqus or CalculiX .inp, or another file that meshio reads."""
    axes: Annotated[int, Field(ge=1, le=3), BeforeValidator(to_number)] | None = None
    """How many coordinates a node has. For bars and beams, whose file may not tell 2 from 3."""


class Span(Table):
    """A stretch of a grid's axis."""

    start: NumberOrFormula = Field(alias="from")
    """Where it starts."""
    to: NumberOrFormula
    """Where it ends."""
    cells: Count
    """How many cells divide it."""
    grading: Annotated[float, Field(ge=1e-6, le=1e6), BeforeValidator(to_number)] = 1.0
    """The last cell's length over the first one's."""


Stretch = Annotated[
    Annotated[Span, Tag("table")] | Annotated[NumberOrFormula, Tag("plain")], Discriminator(_form)
]
Axis = Annotated[list[Stretch], OneOrMore]
CellName = Literal[
    "line2", "line3", "tri3", "tri6", "quad4", "quad8", "quad9",
    "tet4", "tet10", "hex8", "hex20", "hex27",
]  # fmt: skip


class GridTable(Movable):
    """A grid, with the sides left and right (x), bottom and top (y), back and front (z)."""

    hints = {
        "nx ny nz cells divisions": "divide an axis as in x = { from = 0, to = 4, cells = 8 }",
        "element order type": 'choose the kind of cell as in cell = "quad8"',
    }

    x: Axis
    """The grid lines: rising coordinates, spans { from, to, cells }, or a list of both."""
    y: Axis | None = None
    """As x, for a plane or a solid."""
    z: Axis | None = None
    """As x, for a solid."""
    cell: Annotated[CellName, AnySpelling] | None = None
    """The kind of cell: line2, quad4 or hex8 by default."""


class GroupTable(Table):
    """A named set of nodes and elements."""

    nodes: Annotated[list[Count], OneOrMore] = Field(default=[])
    """Node numbers, from 1."""
    elements: Annotated[list[Count], OneOrMore] = Field(default=[])
    """Element numbers, from 1."""


GroupEntry = Annotated[
    Annotated[GroupTable, Tag("table")] | Annotated[list[Count], OneOrMore, Tag("plain")],
    Discriminator(_form),
]


class ListsTable(Movable):
    """A mesh written out."""

    nodes: list[Annotated[list[NumberOrFormula], OneOrMore]] = Field(min_length=1)
    """Each node's coordinates."""
    elements: list[list[Count]] = Field(min_length=1)
    """Each element's node numbers, from 1."""
    groups: dict[str, GroupEntry] = Field(default={})
    """By name, a list of element numbers, or a table of `nodes` and `elements`."""


def _described_only(_: Any, handler: Any) -> core_schema.CoreSchema:
    forms = handler.generate_schema(str | FileTable | GridTable | ListsTable)
    return core_schema.no_info_wrap_validator_function(lambda value, _: value, forms)


# For a table that holds a mesh: it has the forms' JSON Schema, and leaves checks to `build_mesh`.
MeshEntry = Annotated[Any, GetPydanticSchema(_described_only)]
