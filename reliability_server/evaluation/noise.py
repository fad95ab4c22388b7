"""A model's numerical noise, measured along a short line (Moré & Wild 2011).

Over a few finite-difference steps a smooth response is a cubic. What is left over is noise:
printed digits, or a solver's tolerance.
"""

from collections.abc import Callable

import numpy as np

from protocol.arrays import Floats

# Unequal gaps, since rounding errors along equal ones can lie on a straight line themselves.
_PLACES = np.cumsum([0.71, 1.23, 0.87, 1.41, 0.62, 1.13, 0.93, 1.31, 0.79])
_WIDEST = 0.05  # in standard deviations; beyond it curvature would pass for noise


def measure_noise(responses: Callable[[Floats], Floats], u: Floats, step: float) -> Floats:
    """The relative noise of each response beside the point `u`; NaN where a run failed."""
    direction = np.random.default_rng(0).uniform(0.5, 1, len(u)) / len(u) ** 0.25
    step = min(step, _WIDEST)
    while True:
        values = responses(u + step * _PLACES[:, None] * direction)
        # Values that hardly change have been rounded, or do not depend on the inputs.
        stuck = any(len(set(column)) < len(column) // 2 for column in values.T.tolist())
        if not stuck or step == _WIDEST or not np.isfinite(values).all():
            return _relative_scatter(values, step)
        step = min(300 * step, _WIDEST)


def _relative_scatter(values: Floats, step: float) -> Floats:
    basis = np.linalg.qr(np.vander(_PLACES - _PLACES.mean(), 4))[0]
    change = values - values[0]
    residuals = change - basis @ (basis.T @ change)
    scatter = np.sqrt((residuals**2).sum(axis=0) / (len(_PLACES) - 4))
    # A response that is near zero is measured by how much it varies.
    slope = np.abs(change[-1]) / (step * np.ptp(_PLACES))
    size = np.maximum(np.abs(values).max(axis=0), slope)
    return np.asarray(2 * scatter / np.maximum(size, np.finfo(float).tiny))
