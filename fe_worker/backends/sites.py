"""Where an outside solver needs a random field, as the study lists it."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field

from fe_worker.backends.base import Context
from fe_worker.backends.keys import read_file
from protocol.arrays import Floats
from protocol.errors import Faults, InputError, suggest
from protocol.model import FieldSite
from protocol.tables import Number, OneOrMore, Positive, Table, to_number

_MAX_BYTES = 256 * 2**20
_HEADER = re.compile(r'(?i)[\s,;"]*((x|y|z|weight)\b[\s,;"]*)+')
_Point = Annotated[list[Number], Field(min_length=1, max_length=3), OneOrMore]


def _listed(points: Any) -> Any:
    if isinstance(points, str):
        raise ValueError("expected a list of points; give a file's path as `file`")
    return points


class SiteTable(Table):
    """The points at which the solver takes a field's values, in the solver's order."""

    points: Annotated[list[_Point], Field(min_length=1), BeforeValidator(_listed)] | None = None
    """Their coordinates."""
    weights: list[Positive] | None = None
    """The length, area or volume that each stands for. Default: all the same."""
    file: str | None = None
    """Instead, a CSV file whose header names x, and any of y, z and weight."""
    box: Annotated[list[_Point], Field(min_length=2, max_length=2)] | None = None
    """The least and the greatest corner of the region. Default: those of the points."""


def read_sites(tables: Mapping[str, SiteTable], context: Context) -> dict[str, FieldSite]:
    """The sites of `[model.fields]`."""
    faults, sites = Faults(), {}
    for name, table in tables.items():
        if name not in context.spec.fields:
            faults.add(("fields", name), f"unknown field; {suggest(name, context.spec.fields)}")
            continue
        try:
            sites[name] = _site(table, context)
        except InputError as error:
            faults.problems += error.under("fields", name).problems
    faults.raise_if_any()
    return sites


def _site(table: SiteTable, context: Context) -> FieldSite:
    weights = None if table.weights is None else np.array(table.weights)
    if table.file is not None and table.points is None and weights is None:
        text = read_file(context, table.file, ("file",), _MAX_BYTES)
        try:
            points, weights = _read_points(text)
        except InputError as error:
            raise error.under("file") from None
    elif table.file is not None or table.points is None:
        raise InputError("give either points, with any weights, or file")
    elif len(set(map(len, table.points))) > 1:
        raise InputError("give every point the same number of coordinates", ("points",))
    else:
        points = np.array(table.points)
    if weights is not None and (len(weights) != len(points) or weights.min() <= 0):
        raise InputError(f"give {len(points)} positive weights, one for each point")
    box = _box(table, points)
    if weights is None:
        size = np.prod([side for side in box[1] - box[0] if side > 0])
        weights = np.full(len(points), size / len(points))
    return FieldSite(points, weights, np.arange(len(points)), box)


def _box(table: SiteTable, points: Floats) -> Floats:
    if table.box is None:
        return np.array([points.min(axis=0), points.max(axis=0)])
    if any(len(corner) != points.shape[1] for corner in table.box):
        raise InputError(f"give each corner {points.shape[1]} coordinate(s)", ("box",))
    box = np.array(table.box)
    if (points < box[0]).any() or (points > box[1]).any():
        raise InputError("does not hold all the points; give the least corner first", ("box",))
    return box


def _read_points(text: str) -> tuple[Floats, Floats | None]:
    lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip(" \t,;")]
    # A spreadsheet may have put a title above the header.
    heads = (i for i, (_, line) in enumerate(lines) if _HEADER.fullmatch(line))
    lines = lines[next(heads, 0) :]
    first = lines[0][1] if lines else ""
    separator = next((mark for mark in ";,\t" if mark in first), r"\s+" if " " in first else ";")

    def cells(line: str) -> list[str]:
        return [cell.strip().strip('"') for cell in re.split(separator, line.strip(" \t,;"))]

    header = [name.lower() for name in cells(first)]
    axes = [name for name in "xyz" if name in header]
    if (
        len(lines) < 2
        or "x" not in header
        or sorted(header) != sorted({*axes, "weight"} & {*header})
    ):
        wanted = "a header of x and any of y, z and weight, and points below it"
        raise InputError(f"expected {wanted}; found {first[:60]!r}")
    rows = []
    for number, line in lines[1:]:
        try:
            rows.append([to_number(cell) for cell in cells(line)])
        except ValueError as error:
            raise InputError(f"line {number}: {error}") from None
        if len(rows[-1]) != len(header):
            raise InputError(f"line {number}: expected {len(header)} numbers, with decimal points")
    columns = dict(zip(header, np.array(rows).T, strict=True))
    return np.column_stack([columns[axis] for axis in axes]), columns.get("weight")
