"""The noise of a function, from its values along a line (after Moré & Wild 2011)."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from protocol.arrays import Floats

# Uneven, so that the rounding of a linear function cannot fall in step with them.
PLACES = (np.arange(1, 14) + 0.4 * np.sin(np.arange(1, 14) ** 2)) / 13


def noise_level(values: Floats) -> float:
    """The standard deviation of the noise in the values at PLACES; 0 if none shows."""
    third, fifth = _differences(values, 3), _differences(values, 5)
    level = float(np.sqrt(np.mean(fifth**2)))
    # Noise has the same level at every order of differences, where a smooth function's falls.
    steady = level > 0.1 * np.sqrt(np.mean(third**2))
    # A kink or a jump disturbs only three of the third differences.
    everywhere = np.sort(third)[-4] > 0.2 * level
    return level if steady and everywhere else 0.0


def _differences(values: Floats, order: int) -> Floats:
    """The sizes of the divided differences, each scaled to the deviation of one value's noise."""
    places = sliding_window_view(PLACES, order + 1)
    weights = 1 / (places[:, :, None] - places[:, None, :] + np.eye(order + 1)).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    return np.asarray(np.abs((weights * sliding_window_view(values, order + 1)).sum(axis=1)))
