"""Markov chains in the failure domain. They need only G's sign, and work in any dimension."""

from collections.abc import Callable

import numpy as np

from protocol.arrays import Bools, Floats
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided.probes import fails

_STEPS = 50
_LEAST_MOVES = 5


def walk(
    g: LimitState,
    failures: Floats,
    rng: np.random.Generator,
    arrived: Callable[[Floats], Bools] | None = None,
) -> Floats:
    """From failures however far out to likely ones. A chain stops early once it has `arrived`."""
    u, steps, moves = failures.copy(), np.full(len(failures), 0.5), np.zeros(len(failures))
    rows = np.arange(len(u))
    for _ in range(min(_STEPS, g.remaining // (4 * len(u)))):
        step = steps[rows, None]
        moved = np.sqrt(1 - step**2) * u[rows] + step * rng.standard_normal(u[rows].shape)
        accepted = fails(g, g.values(moved, trial=True))
        u[rows[accepted]] = moved[accepted]
        moves[rows] += accepted
        steps[rows] = np.clip(steps[rows] * np.where(accepted, 1.3, 0.9), 0.1, 0.6)
        if arrived is not None:
            rows = rows[(moves[rows] < _LEAST_MOVES) | ~arrived(u[rows])]
        if not len(rows):
            break
    return u
