"""A costly smooth function of z as piecewise polynomials, where nearly all samples fall."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from protocol.arrays import Bools, Floats

_REACH, _WIDTH, _DEGREE = 5.0, 0.25, 9
_FEWEST = 100  # fewer values are computed exactly


class Tabulated:
    """Agrees with `exact` to about 13 digits: a piece that does not is left to `exact`."""

    def __init__(self, exact: Callable[[Floats], Floats]) -> None:
        self._exact = exact

    @cached_property
    def _table(self) -> tuple[Floats, Bools]:
        """Each piece's coefficients, and whether they will do."""
        exact = self._exact
        nodes = chebyshev.chebpts1(_DEGREE + 1)
        centres = np.arange(-_REACH, _REACH, _WIDTH) + _WIDTH / 2
        values = exact(centres + _WIDTH / 2 * nodes[:, None])
        values = np.where(np.isfinite(values), values, np.nan)
        powers = np.linalg.solve(polynomial.polyvander(nodes, _DEGREE), values)
        # Interpolation errs most at the ends of a piece.
        ends = exact(centres + _WIDTH / 2 * np.array([[-1.0], [1.0]]))
        errors = np.abs(polynomial.polyval([-1.0, 1.0], powers).T - ends).max(axis=0)
        return powers, errors <= 1e-13 * (np.abs(values).min(axis=0) + np.ptp(values, axis=0))

    def __call__(self, z: Floats) -> Floats:
        if np.size(z) < _FEWEST:
            return self._exact(z)
        powers, good = self._table
        inside = np.abs(z) < _REACH - 1e-9
        place = (np.where(inside, z, 0.0) + _REACH) / _WIDTH
        piece = place.astype(np.intp)
        t, values = 2 * (place - piece) - 1, np.asarray(powers[-1][piece])
        for row in powers[-2::-1]:
            values *= t
            values += row[piece]
        if (rest := ~(inside & good[piece])).any():
            values[rest] = self._exact(np.asarray(z)[rest])
        return values
