"""Runs far from the origin, in all directions, to find failure regions that nothing points to."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from protocol.arrays import Bools, Floats
from reliability_server.evaluation.limit_state import LimitState

FURTHEST = 37.0  # beyond it a normal tail is no longer a float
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
    return np.asarray(np.clip(radii * directions, -FURTHEST, FURTHEST))


def drawn_in(u: Floats, predict: Callable[[Floats], Floats]) -> Floats:
    """Those points at which no failure is predicted; if they are few, the others moved inwards."""
    safe = predict(u) > 0
    for _ in range(8):
        if safe.mean() > 0.4:
            break
        u = np.where(safe[:, None], u, 0.85 * u)
        safe = predict(u) > 0
    return u[safe] if safe.mean() > 0.1 else u


def run_probes(g: LimitState, u: Floats, reach: float) -> tuple[Floats, Floats, Floats]:
    """The points that were run in the end, their values, and those that were given up.

    So far out, many a model has no answer, and that need not matter. Such a probe retreats until
    it runs, and stays NaN if it does not at `reach`. The likeliest cause is one input out of its
    range, so each such probe's largest coordinate is also tried alone, at `reach`.
    """
    if not len(u):
        return u, np.empty(0), u
    values = g.gradients(u, trial=True)[0] if g.exact_gradients else g.values(u, trial=True)
    lost = np.isnan(values)
    if not lost.any() or g.failed_runs.reading != "stop":
        return u, values, u[:0]
    largest = np.abs(u[lost]) == np.abs(u[lost]).max(axis=1, keepdims=True)
    alone = np.unique(reach * np.sign(u[lost]) * largest + 0.0, axis=0)
    u, given_up = u.copy(), u.copy()
    while (far := np.isnan(values) & (np.linalg.norm(u, axis=1) > 1.001 * reach)).any():
        given_up[far] = u[far]
        u[far] *= np.maximum(_RETREAT, reach / np.linalg.norm(u[far], axis=1, keepdims=True))
        values[far] = g.values(u[far], trial=True)
    return np.vstack([u, alone]), np.append(values, g.values(alone, trial=True)), given_up[lost]


def fails(g: LimitState, values: Floats) -> Bools:
    """For the values of trial points, of which a NaN fails only if the user counts it so."""
    return ~(values > 0) if g.failed_runs.reading == "failure" else values <= 0
