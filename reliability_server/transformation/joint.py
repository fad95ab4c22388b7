"""The joint density of n responses of n inputs (Kadry 2007, II.2.2.1).

It is the sum of phi(u) / |det dq/du| over the points u at which the responses take given values.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocol.arrays import Bools, Floats, Ints
from reliability_server.evaluation.differences import Differences
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.probability.normal import log_density
from reliability_server.surrogates.covariance import squared_distances

_MOST_STARTS = 8  # for each requested point
_REACH = 12.0


@dataclass(frozen=True)
class JointDensity:
    pdf: Floats  # NaN where the Jacobian vanishes
    branches: Ints  # how many solutions were found; with none, the density is 0


def joint_density(
    quantities: Sequence[LimitState], at: Floats, rng: np.random.Generator
) -> JointDensity:
    """Newton's method starts from the best of a cloud of runs, which all the points share."""
    g = quantities[0]
    half = 1.8 * rng.standard_normal((12 * g.dimension, g.dimension))
    cloud = np.vstack([half, -half])
    values = g.joint_values(quantities, cloud, trial=True)
    works = np.isfinite(values).all(axis=1)
    if works.mean() < 0.5:
        g.joint_values(quantities, cloud)  # shows the user why
    cloud, values = cloud[works], values[works]
    scales = np.subtract(*np.quantile(values, [0.7, 0.3], axis=0))
    scales[scales == 0] = 1.0
    targets, starts = _starts(cloud, np.sqrt(squared_distances(at / scales, values / scales)))

    solver = _Newton(quantities, at[targets], scales)
    u, solved = solver.solve(cloud[starts])
    pdf, branches = np.zeros(len(at)), np.zeros(len(at), dtype=int)
    distinct = [
        row
        for row in np.flatnonzero(solved)
        if not (solved & (targets == targets[row]) & (np.abs(u - u[row]).max(axis=1) < 1e-3))[
            :row
        ].any()
    ]
    np.add.at(pdf, targets[distinct], solver.densities(u[distinct]))
    np.add.at(branches, targets[distinct], 1)
    return JointDensity(pdf, branches)


def _starts(cloud: Floats, misses: Floats) -> tuple[Ints, Ints]:
    """For each target, the runs that miss it by less than their nearest neighbours do."""
    neighbours = np.argsort(squared_distances(cloud, cloud), axis=1)[:, : cloud.shape[1] + 2]
    lowest = misses <= misses[:, neighbours].min(axis=2)
    order = np.argsort(np.where(lowest, misses, np.inf), axis=1)[:, :_MOST_STARTS]
    targets, ranks = np.nonzero(np.take_along_axis(lowest, order, axis=1))
    return targets, order[targets, ranks]


@dataclass(frozen=True)
class _Newton:
    """All the searches go in step, so that each of their steps is one batch."""

    quantities: Sequence[LimitState]
    targets: Floats
    scales: Floats

    def solve(self, u: Floats) -> tuple[Floats, Bools]:
        g = self.quantities[0]
        tolerance = max(1e-9, 300 * g.precision)
        solved, active = np.zeros(len(u), dtype=bool), np.arange(len(u))
        for _ in range(60):
            values, jacobians = g.joint_gradients(self.quantities, u[active], trial=True)
            misses = (self.targets[active] - values) / self.scales
            jacobians = np.nan_to_num(jacobians / self.scales[:, None], posinf=0, neginf=0)
            steps = (np.linalg.pinv(jacobians, rtol=1e-10) @ misses[:, :, None])[:, :, 0]
            lengths, sizes = np.linalg.norm(steps, axis=1), np.linalg.norm(misses, axis=1)
            u[active[lengths < tolerance]] += steps[lengths < tolerance]
            going = lengths >= tolerance
            steps *= np.minimum(2 / np.maximum(lengths, 1e-300), 1)[:, None]
            going[going] = self._advance(u, active[going], steps[going], sizes[going])
            solved[active[~going]] = sizes[~going] < 100 * tolerance
            active = active[going & (np.abs(u[active]).max(axis=1) < _REACH)]
            if len(active) == 0:
                break
        return u, solved

    def _advance(self, u: Floats, rows: Ints, steps: Floats, sizes: Floats) -> Bools:
        """Take each step, or the largest fraction of it that brings the responses nearer."""
        waiting = np.ones(len(rows), dtype=bool)
        for fraction in (1, 1 / 3, 1 / 10, 1 / 30):
            if not waiting.any():
                break
            tried = u[rows[waiting]] + fraction * steps[waiting]
            values = self.quantities[0].joint_values(self.quantities, tried, trial=True)
            misses = np.linalg.norm((self.targets[rows[waiting]] - values) / self.scales, axis=1)
            better = misses < (1 - 1e-3 * fraction) * sizes[waiting]
            u[rows[waiting][better]] = tried[better]
            waiting[waiting] = ~better
        return ~waiting

    def densities(self, u: Floats) -> Floats:
        if len(u) == 0:
            return np.empty(0)
        g = self.quantities[0]
        central = Differences(min(3 * g.precision ** (1 / 3), 0.3), central=True)
        jacobians = g.joint_gradients(self.quantities, u, differences=central)[1]
        # Measured against the responses' scatter, and against how far the inputs still move.
        moving = g.space.to_physical(u, 0.5) - g.space.to_physical(u, -0.5)
        moving /= g.space.to_physical(0 * u, 0.5) - g.space.to_physical(0 * u, -0.5)
        relative = jacobians / self.scales[:, None] / np.clip(moving, 1e-12, 1)[:, None]
        least = np.linalg.svd(np.nan_to_num(relative), compute_uv=False)[:, -1]
        with np.errstate(divide="ignore", invalid="ignore"):
            pdf = np.exp(log_density(u).sum(axis=1) - np.linalg.slogdet(jacobians)[1])
        return np.where(least > max(1e-6, 30 * g.precision**0.5), pdf, np.nan)
