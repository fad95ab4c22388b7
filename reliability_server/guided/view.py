"""The few coordinates in which a surrogate sees a space of many."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, ndtr, ndtri

from protocol.arrays import Floats
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided.probes import FURTHEST


@dataclass(frozen=True)
class View:
    """Coordinates along the orthonormal rows of `axes`, then one for the distance from them all.

    These are independent standard normal variables again, so Pf is the same integral in the view.
    What the view leaves out acts as noise. Without `axes` it is the whole space.
    """

    inputs: int
    axes: Floats | None = None

    @staticmethod
    def spanning(directions: Floats) -> "View":
        """Of the unit rows of `directions`, but for what they add at a small angle."""
        if not len(directions):
            return View(directions.shape[1], directions)
        _, sizes, axes = np.linalg.svd(directions, full_matrices=False)
        axes, inputs = axes[sizes > 0.08], directions.shape[1]
        return View(inputs, axes if len(axes) < inputs else None)

    @property
    def dimension(self) -> int:
        return self.inputs if self.axes is None else len(self.axes) + 1

    def reduce(self, u: Floats) -> Floats:
        if self.axes is None:
            return u
        along = u @ self.axes.T
        half = np.maximum((u**2).sum(axis=1) - (along**2).sum(axis=1), 0) / 2
        below, above = gammainc(self._shape, half), gammaincc(self._shape, half)
        across = np.where(below < above, ndtri(below), -ndtri(above))
        return np.column_stack([along, np.clip(across, -FURTHEST, FURTHEST)])

    def lift(self, z: Floats, rng: np.random.Generator) -> Floats:
        """A point for each row of z, drawn from the inputs' law given that it looks like z."""
        if self.axes is None:
            return z
        rest = rng.standard_normal((len(z), self.inputs))
        rest -= (rest @ self.axes.T) @ self.axes
        tail = ndtr(-np.minimum(np.abs(z[:, -1]), FURTHEST))
        half = np.where(
            z[:, -1] < 0, gammaincinv(self._shape, tail), gammainccinv(self._shape, tail)
        )
        rest *= (np.sqrt(2 * half) / np.linalg.norm(rest, axis=1))[:, None]
        return np.asarray(z[:, :-1] @ self.axes + rest)

    def centres(self, u: Floats) -> Floats:
        """Where the samples about each of these points lie in the view."""
        return u if self.axes is None else np.column_stack([u @ self.axes.T, np.zeros(len(u))])

    @property
    def _shape(self) -> float:
        return (self.inputs - self.dimension + 1) / 2


def slope_by_regression(g: LimitState, rng: np.random.Generator) -> Floats:
    """For a G whose gradient misleads: the unit slope of a plane through scattered runs, as a row.

    No row if no plane fits.
    """
    count, none = 3 * g.dimension + 30, np.empty((0, g.dimension))
    if count > g.remaining // 4:
        return none
    u = 1.5 * rng.standard_normal((count, g.dimension))
    values = g.values(u, trial=True)
    u, values = u[np.isfinite(values)], values[np.isfinite(values)]
    if len(u) < 2 * g.dimension or np.ptp(values) == 0:
        return none
    values = (values - values.mean()) / np.ptp(values)
    slope = np.linalg.lstsq(u - u.mean(axis=0), values)[0]
    fits = np.var(u @ slope) > 0.6 * np.var(values)
    return slope[None] / np.linalg.norm(slope) if fits else none


def directions_missed(g: LimitState, view: View, u: Floats) -> Floats:
    """The directions in which G's gradients at the first of these points leave the view."""
    cost = 1 if g.exact_gradients else g.dimension
    count = min(max(500 // cost, 1), 16)
    if view.axes is None or count * cost > g.remaining // 4:
        return u[:0]
    slopes = g.gradients(u[:count], trial=True)[1]
    slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
    if not len(slopes):
        return slopes
    slopes /= np.abs(slopes).max(axis=1, keepdims=True)
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    _, sizes, ways = np.linalg.svd(slopes - slopes @ view.axes.T @ view.axes, full_matrices=False)
    return np.asarray(ways[sizes**2 > 0.04 * len(slopes)])
