"""The far tail of a distribution that has only 1 - cdf there, by integrating its density."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri_exp

from protocol.arrays import Floats
from reliability_server.probability.normal import log_density

_CELLS = 3000
NEAREST = 1e-14  # to a bound, relative to it: there x itself has no digits left to give


class IntegratedTail:
    """From `start` to `end`, which may be infinite. Here z counts outwards, so it is positive."""

    def __init__(
        self, log_pdf: Callable[[Floats], Floats], start: float, end: float, scale: float
    ) -> None:
        from scipy.interpolate import CubicHermiteSpline

        self._log_pdf, self._start, self._end = log_pdf, start, end
        self._bounded = math.isfinite(end)
        self._scale = end - start if self._bounded else math.copysign(scale, end)
        coarse = np.geomspace(1e-3, 700, 600)
        apart = abs(self._x(coarse) - end) >= NEAREST * abs(end)
        alive = np.logical_and.accumulate(apart & (self._log_integrand(coarse) > -740))
        y = coarse[max(alive.sum() - 1, 0)] * np.linspace(0, 1, _CELLS + 1) ** 1.5
        nodes, weights = np.polynomial.legendre.leggauss(5)
        half = np.diff(y)[:, None] / 2
        terms = self._log_integrand(y[:-1, None] + half * (1 + nodes)) + np.log(half * weights)
        beyond = np.logaddexp.accumulate(np.logaddexp.reduce(terms, axis=1)[::-1])[::-1]
        y, z = y[:-1], -ndtri_exp(beyond)
        slopes = np.exp(log_density(z) - self._log_integrand(y))
        self._y, self._z = CubicHermiteSpline(z, y, slopes), CubicHermiteSpline(y, z, 1 / slopes)

    def to_physical(self, z: Floats) -> Floats:
        return self._x(self._y(np.minimum(z, self._y.x[-1])))

    def to_standard(self, x: Floats) -> Floats:
        if self._bounded:
            y = -np.log(np.maximum((self._end - x) / self._scale, 0.0))
        else:
            y = np.log1p((x - self._start) / self._scale)
        return np.where(y <= self._z.x[-1], self._z(y), np.inf)

    def _x(self, y: Floats) -> Floats:
        if self._bounded:
            return self._end - self._scale * np.exp(-y)
        return self._start + self._scale * np.expm1(y)

    def _log_integrand(self, y: Floats) -> Floats:
        stretch = math.log(abs(self._scale)) + (-y if self._bounded else y)
        return self._log_pdf(self._x(y)) + stretch
