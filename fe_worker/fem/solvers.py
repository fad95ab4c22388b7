"""Cholesky factorisations: the unknowns are ordered once, and the matrix factored for each run."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from protocol.arrays import Floats, Ints

# Up to this half bandwidth, LAPACK's band beats a supernodal factor's fewer operations.
_WIDEST_BAND = 260


class Factor(Protocol):
    def solve(self, right: Floats, /) -> Floats:
        """For one right-hand side, or for a matrix of them in columns."""


class Solver(Protocol):
    def factor(self, entries: Floats, /) -> Factor:
        """Raises LinAlgError unless the matrix is positive definite."""


class BandedFactor:
    def __init__(self, band: Floats, order: Ints) -> None:
        self.order = order
        self.band, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            raise np.linalg.LinAlgError("the matrix is not positive definite")

    def solve(self, right: Floats) -> Floats:
        solution = np.empty(right.shape)
        if right.size:
            solution[self.order] = lapack.dpbtrs(self.band, right[self.order], lower=True)[0]
        return solution


class Banded:
    """LAPACK's band Cholesky, in the narrowest of a few orders."""

    def __init__(self, pattern: sparse.csc_array, points: Floats) -> None:
        self.pattern = pattern
        self.order = min(_orders(pattern, points), key=self._width)
        self.width = self._width(self.order)
        self._places: Ints | None = None

    def factor(self, entries: Floats) -> BandedFactor:
        return BandedFactor(self.band(entries), self.order)

    def band(self, entries: Floats) -> Floats:
        """In LAPACK's lower storage."""
        if self._places is None:
            rank = np.argsort(self.order)
            rows, columns = (
                rank[self.pattern.indices],
                np.repeat(rank, np.diff(self.pattern.indptr)),
            )
            self._places = np.minimum(rows, columns) * (self.width + 1) + abs(rows - columns)
        band = np.zeros(len(self.order) * (self.width + 1))
        band[self._places] = entries
        return band.reshape(-1, self.width + 1).T

    def _width(self, order: Ints) -> int:
        if not len(order):
            return 0
        rank = np.argsort(order).astype(np.int32)
        ranks, starts = rank[self.pattern.indices], self.pattern.indptr[:-1]
        above, below = np.maximum.reduceat(ranks, starts), np.minimum.reduceat(ranks, starts)
        return int(max((above - rank).max(), (rank - below).max()))


def _orders(pattern: sparse.csc_array, points: Floats) -> Iterator[Ints]:
    """On a grid, a sweep along an axis gives half the band of Cuthill and McKee's order."""
    yield np.arange(len(points))
    if len(points):
        places = np.round(points / (np.ptp(points) or 1.0), 9)
        for axis in range(points.shape[1]):
            yield np.lexsort(np.roll(places, -1 - axis, axis=1).T)
        yield reverse_cuthill_mckee(sparse.csr_matrix(pattern + pattern.T), symmetric_mode=True)


def choose_solver(pattern: sparse.csc_array, points: Floats, choice: str) -> Solver:
    """`points` are the coordinates of each unknown's node."""
    if choice != "sparse" or not len(points):
        banded = Banded(pattern, points)
        if choice == "banded" or banded.width <= _WIDEST_BAND:
            return banded
    from fe_worker.fem.cholesky import Analysis

    return Analysis(pattern, points)
