"""A continuous distribution of scipy.stats as a marginal."""

import math
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import ndtr

from protocol.arrays import Floats
from protocol.errors import InputError
from reliability_server.probability.families import within_doubles
from reliability_server.probability.normal import from_log_tails, log_density
from reliability_server.probability.tabulated import Tabulated
from reliability_server.probability.tails import NEAREST, IntegratedTail

_FAR = 5.0  # up to this z, 1 - cdf keeps nine digits
_FARTHEST = 36.0
_STEP = 1e-3


class ScipyMarginal:
    """Takes a frozen distribution, such as `norm(0, 1)`, or a newer one, such as `Normal()`."""

    def __init__(self, law: Any) -> None:
        newer = hasattr(law, "icdf")
        if hasattr(getattr(law, "dist", law), "pmf") and not newer:
            raise InputError("is a discrete distribution; only continuous ones can be used")
        try:
            self._below, self._above = (law.icdf, law.iccdf) if newer else (law.ppf, law.isf)
            self._log_below, self._log_above = law.logcdf, law.logccdf if newer else law.logsf
            self._log_pdf, self._support = law.logpdf, law.support()
            median = self._below(0.5)
            mean, std = law.mean(), law.standard_deviation() if newer else law.std()
        except (AttributeError, TypeError):
            raise InputError(
                "expected a table, or a continuous scipy.stats distribution with its parameters, "
                "such as scipy.stats.norm(10, 1)"
            ) from None
        if np.ndim(median) or not np.isfinite(median):
            raise InputError("the distribution's parameters must be valid single numbers")
        if newer and not self._log_pdf(median) < math.inf:
            raise InputError("is a discrete distribution; only continuous ones can be used")
        self.mean = float(mean if np.isfinite(mean) else median)
        self.std = float(std) if np.isfinite(std) else math.inf
        self._table = Tabulated(self._quantile)
        self._tails: dict[int, IntegratedTail | None] = {}

    def to_physical(self, z: Floats) -> Floats:
        z = within_doubles(z)
        x, near = np.empty(z.shape), np.ones(z.shape, dtype=bool)
        with np.errstate(all="ignore"):
            for side in (-1, 1):
                if (far := side * z > _FAR).any() and (tail := self._tail(side)):
                    x[far], near = tail.to_physical(side * z[far]), near & ~far
            x[near] = self._table(z[near])
        return x

    def to_standard(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            z = from_log_tails(self._log_below(x), self._log_above(x))
            for side in (-1, 1):
                far = (side * z > _FAR) | (np.isnan(z) & (side * (x - self.mean) > 0))
                if far.any() and (tail := self._tail(side)):
                    z[far] = side * tail.to_standard(np.asarray(x)[far])
        return z

    def slope(self, z: Floats) -> Floats:
        with np.errstate(all="ignore"):
            log_pdf = self._log_pdf(self.to_physical(z))
            # A quantile that has been rounded onto the end of the support no longer moves.
            return np.where(np.isfinite(log_pdf), np.exp(log_density(z) - log_pdf), 0.0)

    def first_flaw(self, most: float) -> float | None:
        """The least |z| up to `most` at which the quantiles and the density disagree, if any."""
        for z in np.outer(np.arange(3.0, min(most, _FARTHEST) + 0.5, 0.5), [-1, 1]):
            with warnings.catch_warnings(action="ignore"):
                if not self._rises_rightly(z):
                    return float(z[1])
        return None

    def _rises_rightly(self, z: Floats) -> bool:
        try:
            below, above, slope = *self.to_physical(np.array([z - _STEP, z + _STEP])), self.slope(z)
        except (ValueError, RuntimeError, ArithmeticError):
            return False
        misfit = abs((above - below) / (2 * _STEP) - slope)
        return bool((misfit <= 0.01 * slope + 1e-7 * abs(above)).all())

    def _quantile(self, z: Floats) -> Floats:
        x, tail, low = np.empty(z.shape), ndtr(-np.abs(z)), z < 0
        x[low], x[~low] = self._below(tail[low]), self._above(tail[~low])
        return x

    def _tail(self, side: int) -> IntegratedTail | None:
        """A stand-in for a far tail in which the law's own functions lose their digits."""
        if side not in self._tails:
            self._tails[side] = None
            end = float(self._support[side > 0])
            with warnings.catch_warnings(action="ignore"), suppress(ValueError, ArithmeticError):
                if not self._holds(side, 0.0 if math.isinf(end) else NEAREST * abs(end)):
                    inner, start = self._quantile(side * np.array([_FAR - 1.5, _FAR - 0.5]))
                    self._tails[side] = IntegratedTail(
                        self._log_pdf, start, end, abs(start - inner)
                    )
        return self._tails[side]

    def _holds(self, side: int, slack: float) -> bool:
        """Whether the law's quantiles invert its tail, but for this slack in x."""
        z = side * np.array([6.0, 7.5, 10.0, 20.0, 30.0])
        try:
            x = self._quantile(z) + np.array([[-slack], [slack]])
        except (ValueError, RuntimeError, ArithmeticError):
            return False
        least, most = from_log_tails(self._log_below(x), self._log_above(x))
        return bool(((least - 1e-9 < z) & (z < most + 1e-9)).all())
