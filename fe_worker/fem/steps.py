"""Formulas that jump, as `where(y < h, E1, E2)` does. Only integration points feel the jump."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fe_worker.fem.body import Body
from fe_worker.fem.inputs import Quantity, spelled
from fe_worker.mesh.cells import KINDS
from protocol.arrays import Floats, Ints
from protocol.errors import dotted
from protocol.model import Notice

_HALVINGS = 24
_LEAST_JUMP = 0.01  # of the formula's greatest size
_REACH = 0.3  # of a variable's mean: how far it is moved to see whether a jump follows it


def step_cautions(body: Body) -> Iterator[Notice]:
    for quantity in body.inputs.quantities:
        branches = any(node.kind == "where" for node in quantity.formula.nodes)
        if branches and quantity.axes and (cause := _cause(quantity, body)):
            yield Notice("step_in_formula", f"{dotted(('model', *quantity.key))}: {cause}")


def _cause(quantity: Quantity, body: Body) -> str | None:
    spec, patch = body.inputs.spec, quantity.patch
    corners = body.mesh.points[patch.nodes[:, : len(KINDS[patch.element.kind].corners)]]
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    inner = (corners + 0.02 * (centres - corners)).reshape(-1, corners.shape[2])

    def at(points: Floats) -> dict[str, Any]:
        coordinates = {name: points[:, axis] for name, axis in quantity.axes.items()}
        return {**body.inputs.values, **spec.fields, **coordinates}

    for name in quantity.formula.names:
        if name in spec.variables and name not in body.selector.moving:
            reach = _REACH * (abs(spec.variables[name]) or 1.0) * np.ones(len(inner))
            ends = (at(inner) | {name: spec.variables[name] + side * reach} for side in (-1, 1))
            if len(_jumps(quantity, *ends)):
                return (
                    f"jumps at a place that moves with '{name}', but the mesh does not. The model "
                    f"then changes in steps, and its gradients miss the effect of '{name}'; give "
                    "the mesh a line that moves with it"
                )
    if len(rows := _jumps(quantity, at(inner), at(centres.reshape(inner.shape)))):
        return (
            f"jumps inside a cell, the first near {spelled(inner[rows[0]])}, where it is "
            "integrated only roughly; put a mesh line on the jump"
        )
    return None


def _jumps(quantity: Quantity, first: Mapping[str, Floats], last: Mapping[str, Floats]) -> Ints:
    """The straight paths between these inputs on which a change survives every halving."""
    names = quantity.formula.names
    low, high = np.split(
        np.array(np.broadcast_arrays(*(end[name] for end in (first, last) for name in names))), 2
    )

    def value(inputs: Floats) -> Floats:
        return quantity.formula.evaluate(dict(zip(names, inputs, strict=True)))

    rows = np.arange(low.shape[1])
    least = _LEAST_JUMP * np.abs(np.nan_to_num([value(low), value(high)])).max()
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        before, after = abs(value(middle) - value(low)), abs(value(high) - value(middle))
        low, high = np.where(before < after, middle, low), np.where(before < after, high, middle)
        kept = np.maximum(before, after) > least
        rows, low, high = rows[kept], low[:, kept], high[:, kept]
    return rows
