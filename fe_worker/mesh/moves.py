"""Named boundaries that formulas move, one after another, with the interior following."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from fe_worker.mesh.choosing import AXES, groups_on
from fe_worker.mesh.data import Group, Mesh
from fe_worker.mesh.following import Following, equations
from fe_worker.mesh.geometry import Geometry, Values
from fe_worker.mesh.outline import nodes_of
from fe_worker.mesh.shape import corner_volumes, listed
from fe_worker.mesh.tables import Move, On
from protocol.arrays import Floats
from protocol.errors import Faults, InputError, Key
from protocol.formula import Formula


@dataclass(frozen=True)
class Moved:
    """The geometry `before`, after one more move."""

    before: Geometry
    formulas: dict[int, Formula]  # by axis
    following: Following

    @property
    def names(self) -> tuple[str, ...]:
        own = (name for f in self.formulas.values() for name in f.names if name not in AXES)
        return tuple(dict.fromkeys([*self.before.names, *own]))

    def points(self, values: Values) -> Floats:
        points = self.before.points(values)
        old = points[self.following.moved]
        shifts = np.zeros_like(old)
        for axis, formula in self.formulas.items():
            shifts[:, axis] = formula.evaluate(_scope(values, old)) - old[:, axis]
        return points + self.following.spread(shifts)

    def push_forward(self, values: Values, name: str) -> Floats:
        rates = self.before.push_forward(values, name)
        old = rates[self.following.moved]
        by_name = _scope({name: 1.0}, old)
        shifts = np.zeros_like(old)
        for axis, slopes in self._slopes(values).items():
            new = sum(slope * by_name[key] for key, slope in slopes.items() if key in by_name)
            shifts[:, axis] = new - old[:, axis]
        return rates + self.following.spread(shifts)

    def pull_back(self, values: Values, by_points: Floats) -> dict[str, Floats]:
        moved, shape = self.following.moved, by_points.shape[:-2]
        weights = by_points.reshape(-1, *by_points.shape[-2:])
        by_old = weights.copy()
        totals: dict[str, Floats] = {name: np.zeros(shape) for name in self.names}
        for axis, slopes in self._slopes(values).items():
            by_new = self.following.gather(weights[:, :, axis].T).T
            by_old[:, moved, axis] -= by_new
            for name, slope in slopes.items():
                if name in AXES:
                    by_old[:, moved, AXES.index(name)] += by_new * slope
                else:
                    totals[name] += (by_new * slope).sum(axis=1).reshape(shape)
        for name, total in self.before.pull_back(values, by_old.reshape(by_points.shape)).items():
            totals[name] += total
        return totals

    def _slopes(self, values: Values) -> dict[int, dict[str, Floats]]:
        scope = _scope(values, self.before.points(values)[self.following.moved])
        return {axis: formula.differentiate(scope)[1] for axis, formula in self.formulas.items()}


def _scope(values: Values, points: Floats) -> dict[str, float | Floats]:
    return {**values, **dict(zip(AXES, points.T, strict=False))}


def apply_moves(
    mesh: Mesh,
    geometry: Geometry,
    moves: Sequence[Move],
    values: Values,
    keep: Collection[str] | None,
) -> tuple[Mesh, Geometry]:
    """The mesh at these values, and its geometry. The groups in `keep` keep their extent."""
    faults = Faults()
    steps = []
    kept = [group for name, group in mesh.groups.items() if keep is None or name in keep]
    for index, move in enumerate(moves):
        formulas = _formulas(mesh, move, values, ("moves", index), faults)
        try:
            groups = _chosen(mesh, move.on, values)
        except InputError as error:
            faults.problems += error.under("moves", index, "on").problems
            continue
        kept += groups
        steps.append((formulas, np.unique(np.concatenate([nodes_of(mesh, g) for g in groups]))))
    faults.raise_if_any()
    follows = any(move.on for move in moves)
    matrix = equations(mesh, kept) if follows else sparse.csr_array((len(mesh.points),) * 2)
    for index, (formulas, nodes) in enumerate(steps):
        geometry = Moved(geometry, formulas, Following(matrix, nodes))
        if not np.isfinite(points := geometry.points(values)).all():
            raise InputError("a formula has no finite value at some of the nodes", ("moves", index))
    _refuse_inverted(mesh, points)
    return replace(mesh, points=points), geometry


def _formulas(
    mesh: Mesh, move: Move, values: Values, key: Key, faults: Faults
) -> dict[int, Formula]:
    axes = AXES[: mesh.points.shape[1]]
    formulas = {axis: f for axis, f in enumerate((move.x, move.y, move.z)) if f is not None}
    if not formulas:
        faults.add(key, f"moves nothing; give a formula for one of {', '.join(axes)}")
    for axis, formula in formulas.items():
        place = (*key, AXES[axis])
        if axis >= len(axes):
            faults.add(place, f"the mesh has no such axis, only {', '.join(axes)}")
        for name in formula.names:
            if name in AXES and name in values:
                faults.add(place, f"'{name}' is a coordinate here; rename the input '{name}'")
        with faults:
            formula.require_names([*values, *axes], place)
    return formulas


def _chosen(mesh: Mesh, on: On | None, values: Values) -> list[Group]:
    if on is None:
        return [Group(nodes=np.arange(len(mesh.points)))]
    groups = groups_on(mesh, on, values)
    if not nodes_of(mesh, groups[0]).size:
        raise InputError("the box holds no node of the mesh as drawn, before any move")
    return groups


def _refuse_inverted(mesh: Mesh, points: Floats) -> None:
    inverted = np.concatenate(
        [
            ((corner_volumes(points, b) <= 0) & (corner_volumes(mesh.points, b) > 0)).any(axis=1)
            for b in mesh.blocks
        ]
    )
    if inverted.any():
        raise InputError(
            f"{listed('element', mesh.cell_labels[inverted])} turned inside out at the inputs' "
            "means; a formula gives a node's new position, not its shift, and the mesh should be "
            "drawn near the mean shape",
            ("moves",),
        )
