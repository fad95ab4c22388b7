"""Grids: lines, rectangles and boxes, with named sides."""

import math
from collections.abc import Sequence
from itertools import permutations

import numpy as np
from scipy import sparse

from fe_worker.mesh.cells import KINDS, SHORT_NAMES, Kind
from fe_worker.mesh.data import Block, Group, Mesh
from fe_worker.mesh.geometry import Coordinates, Values, value_of
from fe_worker.mesh.limits import MAX_CELLS, MAX_NODES, require_within
from fe_worker.mesh.tables import GridTable, Span
from protocol.arrays import Bools, Ints
from protocol.errors import Faults, InputError
from protocol.formula import Formula

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def build_grid(table: GridTable, values: Values) -> tuple[Mesh, Coordinates]:
    """Nodes and cells are numbered along x first, then y, then z."""
    if table.z is not None and table.y is None:
        raise InputError("is missing; a grid with z needs y too", ("y",))
    axes = [axis for axis in (table.x, table.y, table.z) if axis is not None]
    kind = _kind_of(table, len(axes))
    pattern = _pattern(kind)
    spans = [sum(part.cells for part in axis if isinstance(part, Span)) for axis in axes]
    require_within(math.prod(max(count, 1) for count in spans), MAX_CELLS, "cells")

    faults = Faults()
    lines = [_lines(axis, name, values, faults) for axis, name in zip(axes, "xyz", strict=False)]
    faults.raise_if_any()
    counts = [weights.shape[0] - 1 for _, weights in lines]
    require_within(len(pattern) * math.prod(counts), MAX_CELLS, "cells")

    nodes, places = _cells(pattern, counts)
    require_within(len(places), MAX_NODES, "nodes")
    coordinates = _coordinates(places, lines)
    groups = {
        name: _side(kind, nodes, places[:, axis] == end)
        for axis, count in enumerate(counts)
        for name, end in zip(SIDES[axis], (0, 2 * count), strict=True)
    }
    labels = np.arange(len(places)) + 1, np.arange(len(nodes)) + 1
    return Mesh(
        coordinates.points(values), (Block(kind.name, nodes),), *labels, groups
    ), coordinates


def _kind_of(table: GridTable, axes: int) -> Kind:
    fitting = [short for short, name in SHORT_NAMES.items() if KINDS[name].dimension == axes]
    short = table.cell or ("line2", "quad4", "hex8")[axes - 1]
    if short not in fitting:
        message = f"{short} does not fit a {axes}D grid; choose from: {', '.join(fitting)}"
        raise InputError(message, ("cell",))
    return KINDS[SHORT_NAMES[short]]


def _pattern(kind: Kind) -> Ints:
    """(cells, nodes, axes): the cells that fill one box of the grid, in half steps."""
    if len(kind.corners) == 2**kind.dimension:
        return kind.lattice[None]
    # Kuhn's simplices, one for each path along the box's edges, match across the boxes.
    cells = []
    for path in permutations(np.eye(kind.dimension, dtype=np.int64)):
        edges = np.cumsum(path, axis=0)
        cells.append(kind.lattice @ (edges if np.linalg.det(edges) > 0 else edges[::-1]))
    return np.array(cells)


def _cells(pattern: Ints, counts: list[int]) -> tuple[Ints, Ints]:
    """The cells' nodes, and the nodes' places (nodes, axes) in half steps."""
    shape = [2 * count + 1 for count in counts]
    strides = np.cumprod([1, *shape[:-1]])
    origins = 2 * strides[::-1] @ np.indices(counts[::-1]).reshape(len(counts), -1)
    flat = (origins[:, None, None] + pattern @ strides).reshape(-1, pattern.shape[1])
    used = np.zeros(math.prod(shape), dtype=bool)
    used[flat] = True
    places = np.unravel_index(np.flatnonzero(used), shape, order="F")
    return (np.cumsum(used) - 1)[flat], np.column_stack(places)


def _lines(
    axis: Sequence[Span | Formula], name: str, values: Values, faults: Faults
) -> tuple[list[Formula], sparse.csr_array]:
    """An axis' formulas, and each grid line as a weighted sum of them."""
    formulas: list[Formula] = []
    places: list[float] = []  # of the lines among the formulas: 1.5 is midway from the second
    last = -math.inf
    for index, part in enumerate(axis):
        key = (name, index) if len(axis) > 1 else (name,)
        for end, formula in enumerate([part.start, part.to] if isinstance(part, Span) else [part]):
            value = value_of(formula, values, key, faults)
            may_join = end == 0 and (isinstance(part, Span) or isinstance(axis[index - 1], Span))
            if may_join and math.isclose(value, last, rel_tol=1e-12):
                if set(formula.names) != set(formulas[-1].names):
                    faults.add(key, f"must start with the formula before it, '{formulas[-1].text}'")
                continue
            if value <= last:
                faults.add(key, f"{value:g} follows {last:g}; the coordinates must rise")
            steps = _fractions(part) if isinstance(part, Span) and end else [1.0]
            places += [len(formulas) - 1 + step for step in steps]
            formulas.append(formula)
            last = value
    if len(places) < 2:
        faults.add((name,), "needs two coordinates or more, or { from, to, cells }")
    rows, below = np.arange(len(places)), np.floor(places).astype(int)
    share = np.array(places) - below
    entries = np.r_[1 - share, share], (np.r_[rows, rows], np.r_[below, below + 1])
    return formulas, sparse.csr_array(entries, shape=(len(places), len(formulas) + 1))[:, :-1]


def _fractions(span: Span) -> list[float]:
    ends = np.cumsum(np.geomspace(1, span.grading, span.cells))
    return list(ends / ends[-1])


def _coordinates(places: Ints, lines: list[tuple[list[Formula], sparse.csr_array]]) -> Coordinates:
    formulas = [formula for own, _ in lines for formula in own]
    by_line = sparse.block_diag([weights for _, weights in lines], format="csr")
    first = np.cumsum([0, *(weights.shape[0] for _, weights in lines[:-1])])
    below, above = (first + places // 2).ravel(), (first + (places + 1) // 2).ravel()
    weights = (by_line[below] + by_line[above]) / 2
    numbers = np.array([0.0 if f.names else float(f.evaluate({})) for f in formulas])
    named = [index for index, formula in enumerate(formulas) if formula.names]
    fixed = (weights @ numbers).reshape(places.shape)
    return Coordinates(fixed, [formulas[index] for index in named], weights[:, named])


def _side(kind: Kind, cells: Ints, on_side: Bools) -> Group:
    if kind.dimension == 1:
        return Group(nodes=np.flatnonzero(on_side))
    sides = np.array([nodes for _, nodes in kind.side_nodes])
    facets = cells[on_side[cells].any(axis=1)][:, sides]
    return Group(facets=(Block(kind.side_kinds[0], facets[on_side[facets].all(axis=2)]),))
