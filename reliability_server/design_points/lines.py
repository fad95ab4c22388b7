"""Searches along a line: for a zero of H, and for a lower merit."""

import math
from collections.abc import Callable
from typing import NamedTuple

from protocol.arrays import Floats
from reliability_server.design_points.point import Plane, norm
from reliability_server.design_points.steps import Step
from reliability_server.design_points.terrain import Terrain

_SHORTEST = 1e-4  # in standard deviations


class Outcome(NamedTuple):
    plane: Plane | None  # at the accepted point
    rejected: tuple[Floats, float] | None  # the nearest point that would not do, and its H


def approach_zero(
    function: Callable[[float], float],
    known: list[tuple[float, float]],
    slope: float,
    small: float,
    most: int,
) -> tuple[float, float]:
    """The best (t, value) after at most `most` more values. `slope` is that at the first known t.

    Interpolation is rational, which suits responses such as a load over a stiffness.
    """
    known = list(known)
    for _ in range(most):
        if abs(known[-1][1]) <= small:
            break
        t = _next_guess(known, slope)
        if not math.isfinite(t):
            break
        value, best = function(t), min(abs(value) for _, value in known)
        if not math.isfinite(value):
            break
        known.append((t, value))
        if abs(value) >= best and all(value * other > 0 for _, other in known):
            break
    return min(known, key=lambda pair: abs(pair[1]))


def _next_guess(known: list[tuple[float, float]], slope: float) -> float:
    (t0, f0), (t1, f1), (t2, f2) = [known[0], known[0], *known][-3:]
    if len(known) == 1:
        return t2 - f2 / slope
    try:
        early, late = slope if len(known) == 2 else (f1 - f0) / (t1 - t0), (f2 - f1) / (t2 - t1)
        guess = t2 - f2 / (late - f1 / early * (late - early) / (t2 - t0))
    except ZeroDivisionError:
        guess = math.nan
    across = [t for t, value in known if (value > 0) != (f2 > 0)]
    if across:
        other = min(across, key=lambda t: abs(t - t2))
        return guess if 0 < (guess - t2) / (other - t2) < 0.98 else (t2 + other) / 2
    if f1 == f2 or t1 == t2:
        return math.nan
    secant, longest = -f2 * (t2 - t1) / (f2 - f1), 2 * abs(t2 - t1)
    move = guess - t2 if (guess - t2) * secant > 0 else secant
    return t2 + max(-longest, min(move, longest))


def line_search(terrain: Terrain, here: Plane, step: Step, reach: float, plain: bool) -> Outcome:
    """Shorten the step until the merit |u|²/2 + c|H| falls enough (Armijo's rule).

    This is Zhang & Der Kiureghian's (1995) rule if `plain`. Otherwise trial points are also drawn
    to the surface, by single runs, before a gradient is spent on them.
    """
    length = norm(step.straight)
    t = min(1.0, reach / length)
    weight = 2 * max(norm(here.u), norm(here.u + step.at(t))) / here.slope
    towards = math.copysign(1.0, here.value) * here.gradient @ step.straight
    descent = min(float(here.u @ step.straight + weight * towards), 0.0)

    def accept(u: Floats, value: float) -> Plane | None:
        gain = (u - here.u) @ (u + here.u) / 2 + weight * (abs(value) - abs(here.value))
        if not gain <= 1e-2 * t * descent + weight * terrain.noise:
            return None
        plane, moved = terrain.plane(u), norm(u - here.u)
        # Where H levels off, a small value can hide a long way back to a surface that was in hand.
        in_hand = abs(here.gap) < moved / 2 or (value < 0) != (here.value < 0)
        lost = plane.usable and not plain and in_hand and abs(plane.gap) > moved + abs(here.gap)
        return plane if plane.usable and not lost else None

    rejected = None
    for attempt in range(40):
        u = here.u + step.at(t)
        value = terrain.value(u)
        trials: list[tuple[Floats, float]] = [(u, value)]
        if not plain and math.isfinite(value) and not (terrain.exact and accept(u, value)):
            trials.insert(0, _draw_to_surface(terrain, here, u, value))
        for trial in trials:
            if plane := accept(*trial):
                return Outcome(plane, rejected)
        rejected = (u, value)
        t *= 0.5 if plain or attempt < 2 or not math.isfinite(value) else 0.25
        if t * length < _SHORTEST:
            break
    return Outcome(None, rejected)


def _draw_to_surface(
    terrain: Terrain, here: Plane, u: Floats, value: float
) -> tuple[Floats, float]:
    """Along the move itself where that was mostly towards the surface, else along the normal."""
    move: Floats = u - here.u
    forward = float(move @ here.normal)
    sideways = norm(move - forward * here.normal)
    most = 1 if terrain.exact else min(2 + terrain.dimension // 2, 6)
    # Closer than this the next step does as well, and a gradient has to be taken anyway.
    small = max(2 * terrain.noise, here.slope * max(0.02 * min(sideways, 1.0), 3e-4))
    if forward * math.copysign(1.0, here.value) > sideways:
        if (value < 0) != (here.value < 0):  # a bracket is too good to give up
            most, small = 6, max(small, 0.1 * abs(here.value) * terrain.exact)
        direction, slope = move, -here.slope * forward
        known = [(-1.0, here.value), (0.0, value)]
    elif abs(value) < here.slope * norm(move):
        direction, slope, known = here.normal, -here.slope, [(0.0, value)]
    else:
        return u, value
    t, value = approach_zero(lambda t: terrain.value(u + t * direction), known, slope, small, most)
    return (u + t * direction, value) if t != known[0][0] or len(known) == 1 else (u, known[1][1])


def cross_from_origin(terrain: Terrain, u: Floats) -> Floats:
    """Roughly where the ray to a point past the surface crosses it."""
    inside, beyond = 0.0, 1.0
    for _ in range(4):
        middle = (inside + beyond) / 2
        past = terrain.values(middle * u[None])[0] < 0
        inside, beyond = (inside, middle) if past else (middle, beyond)
    return beyond * u
