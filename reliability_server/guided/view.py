"""The few coordinates in which a surrogate sees a space of many."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, ndtr, ndtri

from protocol.arrays import Floats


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
        return View(directions.shape[1], axes[sizes > 0.08])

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
        return np.column_stack([along, np.clip(across, -37, 37)])

    def lift(self, z: Floats, rng: np.random.Generator) -> Floats:
        """A point for each row of z, drawn from the inputs' law given that it looks like z."""
        if self.axes is None:
            return z
        rest = rng.standard_normal((len(z), self.inputs))
        rest -= (rest @ self.axes.T) @ self.axes
        tail = ndtr(-np.minimum(np.abs(z[:, -1]), 37))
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
