"""Full solves of a small model, a batch at a time.

No step mixes two runs or depends on their number, so a run has the same digits in any batch.
Arrays have the runs along their last axis.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.linalg import lapack

from fe_worker.fem.batches.affine import Affine
from fe_worker.fem.batches.readout import Readout
from fe_worker.fem.batches.samples import Samples
from fe_worker.fem.model import Model
from fe_worker.fem.solvers import Banded
from protocol.arrays import Floats

_MOST_UNKNOWNS = 1000
_MOST_FLOPS = 2e6  # beyond, the factorisation outweighs all that a batch saves
_LOCKSTEP_UNKNOWNS = 80
_LOCKSTEP_WIDTH = 12
_CHUNK = 2**18  # numbers in a work array


def is_small(model: Model) -> bool:
    if len(model.supports.free) > _MOST_UNKNOWNS or not isinstance(model.solver, Banded):
        return False
    return model.solver.flops <= _MOST_FLOPS


class Direct:
    def __init__(self, affine: Affine, readouts: Sequence[Readout]) -> None:
        model = affine.model
        assert isinstance(model.solver, Banded)
        self.affine, self.band, self.readouts = affine, model.solver, readouts
        self.unknowns = model.supports.free[self.band.order]
        self.lockstep = (
            len(self.unknowns) <= _LOCKSTEP_UNKNOWNS and self.band.width <= _LOCKSTEP_WIDTH
        )
        self.chunk = max(_CHUNK // max(self.band.entries, affine.count), 16)
        rows, columns = self.band.positions
        width, entries = self.band.width, model.assembler.operator[:-1]
        self._places = rows * 2 * width + columns if self.lockstep else columns * width + rows
        self._entries = entries
        self._loads = affine.loads.mapped(sparse.eye_array(affine.size).tocsr()[self.unknowns])
        # Only the strains that a response reads, or that a prescribed value causes, are needed.
        touched = abs(affine.strain @ affine.prescribed.matrix).sum(axis=1)
        touched += sum(abs(readout.on_stress.matrix).sum(axis=1) for readout in readouts)
        pick = sparse.eye_array(affine.rows).tocsr()[np.flatnonzero(touched)]
        self._strain, self._owners = pick @ affine.strain, affine.owners[np.flatnonzero(touched)]
        self._forces = sparse.csr_array(self._strain[:, self.unknowns].T)
        self._on_solution = sparse.csr_array(np.array([r.on_solution for r in readouts]))
        self._on_stress = [sparse.csr_array((pick @ r.on_stress.matrix).T) for r in readouts]

    def values(self, samples: Samples) -> Floats:
        """(runs, responses). NaN for the runs that are left to a single solve."""
        affine = self.affine
        moduli = np.ascontiguousarray(affine.moduli(samples).T)
        u, right = affine.prescribed.at(samples), self._loads.at(samples)
        if affine.prescribed.columns:
            right -= self._forces @ (moduli[self._owners] * (self._strain @ u))
        solve = self._in_lockstep if self.lockstep else self._one_by_one
        u[self.unknowns] = solution = solve(self._entries @ moduli, right)
        stress = moduli[self._owners] * (self._strain @ u)
        values = self._on_solution @ u
        for value, readout, on_stress in zip(values, self.readouts, self._on_stress, strict=True):
            for term in (on_stress @ stress) * readout.on_stress.coefficients(samples):
                value += term
            value += readout.offset.at(samples)[0]
            value *= readout.scale(samples)
        return np.where(samples.valid & np.isfinite(solution).all(axis=0), values, np.nan).T

    def _in_lockstep(self, entries: Floats, right: Floats) -> Floats:
        """L D L' of all the runs together: a tiny matrix is done before LAPACK is even called."""
        size, width, runs = len(right), self.band.width, right.shape[1]
        storage = np.zeros((size * (2 * width + 1), runs))
        storage[self._places] = entries
        step, item = storage.strides
        matrix = as_strided(storage, (size, size, runs), (2 * width * step, step, item))
        rows, columns = self.band.positions
        reach = np.arange(size)
        np.maximum.at(reach, columns, rows)
        ends = np.maximum.accumulate(reach) + 1
        for j, end in enumerate(ends.tolist()):
            below = slice(j + 1, end)
            column = matrix[below, j]
            multipliers = column / matrix[j, j]
            matrix[below, below] -= multipliers[:, None] * column
            right[below] -= multipliers * right[j]
            column[:] = multipliers
        pivots = storage[:: 2 * width + 1]
        right /= pivots
        starts = np.searchsorted(ends, np.arange(size), side="right").tolist()
        for j in range(size - 1, 0, -1):
            right[starts[j] : j] -= matrix[j, starts[j] : j] * right[j]
        right[0, ~(pivots.min(axis=0) > 0)] = np.nan
        return right

    def _one_by_one(self, entries: Floats, right: Floats) -> Floats:
        bands, sides = np.zeros((right.shape[1], self.band.entries)), right.T.copy()
        fresh = np.append(True, (entries[:, 1:] != entries[:, :-1]).any(axis=0))
        bands[:, self._places] = entries.T
        factor, failed = None, 0
        for band, side, new in zip(
            bands.reshape(len(bands), len(right), -1), sides, fresh, strict=True
        ):
            if new:  # runs that differ only in their loads share a factor
                factor, failed = lapack.dpbtrf(band.T, lower=True, overwrite_ab=True)
            side[:] = np.nan if failed else lapack.dpbtrs(factor, side, lower=True)[0]
        return sides.T
