"""Runs far from the origin, in all directions, to find failure regions that nothing points to."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from protocol.arrays import Floats
from reliability_server.evaluation.limit_state import LimitState

_LEAST_SHARE = 0.05  # of Pf: a region that holds less may go unseen
_RETREAT = 0.7


def usual_count(dimension: int) -> int:
    return {1: 12, 2: 48}.get(dimension, 64)


def reach_of(beta: float) -> float:
    """The distance of the furthest plane that would matter beside a Pf of this index."""
    return -float(ndtri(_LEAST_SHARE * ndtr(-min(beta, 35.0))))


def shell(count: int, dimension: int, reach: float, rng: np.random.Generator) -> Floats:
    """Random points, of which a tenth or more lie beyond any plane at the distance `reach`.

    That holds in any dimension, since the radius grows with the dimension's root.
    """
    directions = rng.standard_normal((count, dimension))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    inner = 0.25 if dimension <= 3 else 0.9
    radii = reach * max(np.sqrt(dimension) / 1.2, 1.25) * rng.uniform(inner, 1, (count, 1))
    return np.asarray(np.clip(radii * directions, -37, 37))


def drawn_in(u: Floats, predict: Callable[[Floats], Floats]) -> Floats:
    """Those points at which no failure is predicted; if they are few, the others moved inwards."""
    safe = predict(u) > 0
    for _ in range(8):
        if safe.mean() > 0.4:
            break
        u = np.where(safe[:, None], u, 0.85 * u)
        safe = predict(u) > 0
    return u[safe] if safe.mean() > 0.1 else u


def run_probes(g: LimitState, u: Floats, reach: float) -> tuple[Floats, Floats, int]:
    """The points that were run in the end, their values, and how many had to retreat.

    So far out, many a model has no answer, and that need not matter. Such a probe retreats until
    it runs; it stays NaN if that takes it within `reach`. The likeliest cause is one input out of
    its range, so each such probe's largest coordinate is also tried alone, at `reach`.
    """
    u = u.copy()
    values = g.values(u, trial=True) if len(u) else np.empty(0)
    lost = u[np.isnan(values)]
    while (far := np.isnan(values) & (np.linalg.norm(u, axis=1) > reach)).any():
        u[far] *= _RETREAT
        values[far] = g.values(u[far], trial=True)
    if not len(lost):
        return u, values, 0
    largest = np.abs(lost) == np.abs(lost).max(axis=1, keepdims=True)
    alone = np.unique(reach * np.sign(lost) * largest + 0.0, axis=0)
    return np.vstack([u, alone]), np.append(values, g.values(alone, trial=True)), len(lost)
