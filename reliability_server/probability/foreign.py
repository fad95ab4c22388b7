"""A continuous distribution of scipy.stats as a marginal."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from protocol.arrays import Floats
from protocol.errors import InputError
from reliability_server.probability.normal import from_log_tails, log_density


class ScipyMarginal:
    """Takes a frozen distribution, such as `norm(0, 1)`, or a newer one, such as `Normal()`."""

    def __init__(self, law: Any) -> None:
        newer = hasattr(law, "icdf")
        if hasattr(getattr(law, "dist", law), "pmf") and not newer:
            raise InputError("is a discrete distribution; only continuous ones can be used")
        try:
            self._below, self._above = (law.icdf, law.iccdf) if newer else (law.ppf, law.isf)
            self._log_below, self._log_above = law.logcdf, law.logccdf if newer else law.logsf
            self._log_pdf = law.logpdf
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

    def to_physical(self, z: Floats) -> Floats:
        z = np.asarray(np.clip(z, -37.0, 37.0))
        tail, low = ndtr(-np.abs(z)), z < 0
        x = np.empty(z.shape)
        with np.errstate(all="ignore"):
            x[low], x[~low] = self._below(tail[low]), self._above(tail[~low])
        return x

    def to_standard(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return from_log_tails(self._log_below(x), self._log_above(x))

    def slope(self, z: Floats) -> Floats:
        with np.errstate(all="ignore"):
            log_pdf = self._log_pdf(self.to_physical(z))
            # A quantile that has been rounded onto the end of the support no longer moves.
            return np.where(np.isfinite(log_pdf), np.exp(log_density(z) - log_pdf), 0.0)
