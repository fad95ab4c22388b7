"""The Karhunen-Loève expansion of exp(-|x - x'| / length) on an interval, in closed form."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Floats, Ints


@dataclass(frozen=True)
class ExponentialModes:
    """Cosines and sines in turn, about the middle (Ghanem & Spanos 1991, section 2.3.3)."""

    middle: float
    half_width: float
    angles: Floats  # frequency times half-width
    shares: Floats  # eigenvalue over width: each mode's share of the variance

    def at(self, x: Floats, which: Ints) -> Floats:
        """The modes `which` (points, modes), each with a mean square of 1."""
        angles, odd = self.angles[which], which % 2
        phase = np.outer((x - self.middle) / self.half_width, angles) - odd * (np.pi / 2)
        mean_squares = (1 + (1 - 2 * odd) * np.sinc(2 * angles / np.pi)) / 2
        return np.asarray(np.cos(phase) / np.sqrt(mean_squares))


def exponential_modes(low: float, high: float, length: float, count: int) -> ExponentialModes:
    half_width = (high - low) / 2
    ratio = half_width / length
    # Both families of roots solve angle = k pi / 2 + arctan(ratio / angle). The two sides differ
    # by a concave rising function, so Newton's method climbs to the root from below.
    start = np.arange(count) * (np.pi / 2)
    angles = start.copy()
    angles[0] = min(np.sqrt(ratio), 1.0) / 2
    for _ in range(60):
        excess = angles - start - np.arctan2(ratio, angles)
        angles -= excess / (1 + ratio / (angles**2 + ratio**2))
    return ExponentialModes(low + half_width, half_width, angles, ratio / (angles**2 + ratio**2))
