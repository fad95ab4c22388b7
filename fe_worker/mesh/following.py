"""How the rest of a mesh follows nodes that move."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from fe_worker.mesh.cells import KINDS
from fe_worker.mesh.data import Block, Group, Mesh
from fe_worker.mesh.outline import outline
from protocol.arrays import Floats, Ints


def equations(mesh: Mesh, groups: Sequence[Group]) -> sparse.csr_array:
    """A row for each node that ties its shift to its neighbours'; an empty one holds it.

    Corners stay. Each edge follows its ends, each face its edges and the interior its faces, by
    Laplace's equation on itself. So a straight edge stays straight, and a plane of symmetry plane.
    """
    size = len(mesh.points)
    levels, corners = outline(mesh, groups)
    taken = np.zeros(size, dtype=bool)
    taken[corners] = True
    matrix = sparse.csr_array((size, size))
    for level in reversed(levels):
        for block in level:
            matrix += sparse.diags_array(1.0 * ~taken) @ _laplacian(mesh.points, block)
        for block in level:
            taken[block.nodes] = True
    for block in mesh.blocks:  # a node between corners keeps its place between them
        kind = KINDS[block.kind]
        for column, ends in enumerate(kind.between, len(kind.corners)):
            nodes = block.nodes[:, [column, *ends]]
            weights = np.outer(~taken[nodes[:, 0]], [len(ends), *[-1.0] * len(ends)])
            places = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
            matrix += sparse.csr_array((weights.ravel(), places), shape=matrix.shape)
    return matrix


def _laplacian(points: Floats, block: Block) -> sparse.csr_array:
    """That of linear elements on the simplices at the cells' corners, in any number of axes."""
    kind = KINDS[block.kind]
    nodes = block.nodes[:, kind.corner_frames].reshape(-1, kind.dimension + 1)
    edges = points[nodes[:, 1:]] - points[nodes[:, :1]]
    metric = edges @ edges.mT
    square = np.linalg.det(metric)
    sound = square > 1e-12 * np.trace(metric, axis1=1, axis2=2) ** kind.dimension
    nodes, metric = nodes[sound], metric[sound]
    weight = np.sqrt(square[sound]) / max(len(kind.corner_frames), math.factorial(kind.dimension))
    slopes = np.hstack([-np.ones((kind.dimension, 1)), np.eye(kind.dimension)])
    local = weight[:, None, None] * (slopes.T @ np.linalg.inv(metric) @ slopes)
    rows, columns = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
    shape = len(points), len(points)
    return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), shape=shape)


class Following:
    """The linear map from the shifts of some nodes to those of all, and its transpose."""

    def __init__(self, matrix: sparse.csr_array, moved: Ints) -> None:
        self.size, self.moved = matrix.shape[0], moved
        hops = dijkstra(abs(matrix.T), indices=moved, unweighted=True, min_only=True)
        self.free = np.flatnonzero(np.isfinite(hops) & (hops > 0) & (matrix.diagonal() > 0))
        rows = matrix[self.free]
        self.coupling = -rows[:, moved]
        self.factor = splu(
            rows[:, self.free].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )

    def spread(self, shifts: Floats) -> Floats:
        """(moved, k) to (nodes, k)."""
        everywhere = np.zeros((self.size, shifts.shape[1]))
        everywhere[self.moved] = shifts
        everywhere[self.free] = self.factor.solve(self.coupling @ shifts)
        return everywhere

    def gather(self, weights: Floats) -> Floats:
        """(nodes, k) to (moved, k)."""
        passed = self.coupling.T @ self.factor.solve(weights[self.free], trans="T")
        return np.asarray(weights[self.moved] + passed)
