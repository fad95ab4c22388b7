"""Checks of a mesh's shape: its axes, and its cells' orientation."""

from collections.abc import Sequence

import numpy as np

from fe_worker.mesh.cells import KINDS
from fe_worker.mesh.data import Block
from protocol.arrays import Floats, Ints
from protocol.errors import InputError

_FLAT = 1e-9  # of the mesh's extent


def listed(what: str, labels: Ints) -> str:
    """The start of a sentence: `node 3 is`, or `nodes 3, 4 are`."""
    distinct = np.unique(labels)
    if len(distinct) == 1:
        return f"{what} {distinct[0]} is"
    more = f" and {len(distinct) - 5:,} more" if len(distinct) > 5 else ""
    return f"{what}s {', '.join(map(str, distinct[:5]))}{more} are"


def fit_axes(points: Floats, labels: Ints, dimension: int, axes: int | None) -> Floats:
    """The points with as many axes as the cells need: a plane mesh loses its constant z."""
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise InputError(f"{listed('node', labels[~finite])} not at finite coordinates")
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    extent = np.ptp(points, axis=0)
    spread = extent > _FLAT * extent.max()
    if dimension > 1 and axes not in (None, dimension):
        raise InputError(f"the cells are {dimension}D; remove `axes`, which is for bars and beams")
    if dimension == 2 and spread[2]:
        raise InputError(
            "the cells are surfaces outside the x-y plane, and shells are not supported; "
            "draw a plane mesh in x and y, or for a solid, mesh its volume (in Gmsh, with -3 and "
            "a Physical Volume)"
        )
    axes = dimension if dimension > 1 else axes or (3 if spread[2] else 2)
    if spread[axes:].any():
        raise InputError(f"the nodes spread over more than {axes} of the axes; raise `axes`")
    return np.ascontiguousarray(points[:, :axes])


def corner_volumes(points: Floats, block: Block) -> Floats:
    """(cells, corners): the signed area or volume that the edges at each corner span."""
    frames = points[block.nodes[:, KINDS[block.kind].corner_frames]]
    edges = frames[:, :, 1:] - frames[:, :, :1]
    if KINDS[block.kind].dimension == 1:
        return np.asarray(np.linalg.norm(edges[:, :, 0], axis=-1))
    return np.asarray(np.linalg.det(edges))


def oriented(points: Floats, blocks: Sequence[Block], labels: Ints) -> tuple[Block, ...]:
    """The blocks with their clockwise cells turned round. Refuses flat and repeated cells."""
    turned = []
    for block in blocks:
        kind = KINDS[block.kind]
        own, labels = labels[: len(block.nodes)], labels[len(block.nodes) :]
        corners = block.nodes[:, : len(kind.corners)]
        volume = corner_volumes(points, block).mean(axis=1)
        size = np.ptp(points[corners], axis=1).max(axis=1)
        if (flat := abs(volume) <= 1e-12 * size**kind.dimension).any():
            measure = ("length", "area", "volume")[kind.dimension - 1]
            raise InputError(
                f"{listed('element', own[flat])} without {measure}; "
                "check the nodes' coordinates and their order"
            )
        nodes = block.nodes
        if kind.dimension > 1:  # two bars may well join the same nodes
            _refuse_repeats(corners, own)
            nodes = np.where(volume[:, None] < 0, nodes[:, kind.mirrored], nodes)
        turned.append(Block(block.kind, nodes))
    return tuple(turned)


def _refuse_repeats(corners: Ints, labels: Ints) -> None:
    corners = np.sort(corners, axis=1)
    order = np.lexsort(corners.T)
    repeats = order[1:][(corners[order[1:]] == corners[order[:-1]]).all(axis=1)]
    if repeats.size:
        raise InputError(
            f"{listed('element', labels[repeats])} on the same nodes as another element, "
            "which would double the stiffness there; remove the duplicates"
        )
