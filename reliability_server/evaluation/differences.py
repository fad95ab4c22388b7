"""Finite differences, with a step that suits the solver's precision."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from protocol.arrays import Bools, Floats


@dataclass(frozen=True)
class Differences:
    """A scheme. The step is in standard deviations: each input's own z moves by it."""

    step: float
    central: bool = False

    @staticmethod
    def for_precision(precision: float) -> "Differences":
        """Balance noise against curvature, for a response that varies by about a tenth."""
        if precision <= 1e-5:
            return Differences(max(10 * precision**0.5, 1e-6))
        return Differences.central_for(precision)

    @staticmethod
    def central_for(precision: float) -> "Differences":
        return Differences(min(3 * precision ** (1 / 3), 0.5), central=True)


def take_differences(
    function: Callable[[Floats], Floats],
    x: Floats,
    values: Floats,
    wanted: Bools,
    above: Floats,
    below: Floats | None,
) -> Floats:
    """Derivatives (wanted entries, outputs) of `function`, all from one batch.

    `wanted` marks entries of `x`. Each moves alone to its place in `above`, and in `below` for
    central differences; otherwise `values`, the function at `x`, is the lower side.
    """
    rows, columns = np.nonzero(wanted)
    sides = [above] if below is None else [above, below]
    points = np.tile(x[rows], (len(sides), 1, 1))
    for side, moved in zip(points, sides, strict=True):
        side[np.arange(len(rows)), columns] = moved[rows, columns]
    results = function(points.reshape(-1, x.shape[1])).reshape(len(sides), len(rows), -1)
    width = (above - (x if below is None else below))[rows, columns, None]
    with np.errstate(invalid="ignore"):
        rise = results[0] - (values[rows] if below is None else results[1])
    # Far in a bounded variable's tail the input no longer moves, and neither does the function.
    derivatives: Floats = np.divide(rise, width, out=np.zeros_like(rise), where=width != 0)
    return derivatives
