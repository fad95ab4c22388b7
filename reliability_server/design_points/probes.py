"""Single runs that test whether a design point tells the whole story."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats
from reliability_server.design_points.point import DesignPoint, norm, tangents
from reliability_server.design_points.terrain import Terrain, fixed_directions
from reliability_server.probability.normal import hazard

_ASIDE = 0.45  # the probes for curvature lie this share of beta to the side
_FEW_INPUTS = 4  # up to which a probe on the sphere has a fair chance to meet a given plane
_MOST_PIECES = 200
_MOST_PROBES = 8  # towards those pieces


class Surroundings(NamedTuple):
    """What probes show of the surface around a design point."""

    bends: Sequence[tuple[Floats, float]] = ()  # unit tangents, and a rough curvature along each
    thin: bool = False  # whether the region past the point ends again while it is still probable
    far: Sequence[Floats] = ()  # the probes outside the sphere
    far_beyond: Sequence[Floats] = ()  # those past the surface, though it does not bend that way


def probe_around(
    terrain: Terrain, point: DesignPoint, radius: float, count: int, wide: bool
) -> Surroundings:
    """The most telling first: opposite, past the point, aside on its tangent plane, and abeam.

    The far ones lie at `radius`. The terrain remembers them all. Among many inputs such a probe
    seldom goes far along any one direction, so if `wide` those abeam lie further out: there each
    pair has a chance of a third to pass a plane abeam that is as near as the point's own.
    """
    own, normal = abs(point.beta), terrain.side * point.alpha
    ways, width = _some_tangents(normal, count // 3), max(_ASIDE * own, 0.7)
    wide = wide and len(normal) > _FEW_INPUTS
    abeam = max(radius, 1.1 * own * (len(normal) - 1) ** 0.5) if wide else radius
    plan = [(way, *at) for way in ways for at in ((own, width), (0, -abeam), (0, abeam))]
    for ahead, aside in product((0.5 * radius, -0.5 * radius), (1, -1)):
        plan += [(way, ahead, aside * 0.75**0.5 * radius) for way in ways]
    past = own + 1.2 / hazard(own) + 3 * point.accuracy
    probes = [-radius * normal, past * normal]
    probes += [ahead * normal + aside * way for way, ahead, aside in plan]
    values = terrain.values(np.array(probes[:count]))
    curvatures = 2 * values[2::3] / norm(point.gradient) / width**2
    pairs = zip(ways, curvatures.tolist(), strict=False)
    bends = [(way, bend) for way, bend in pairs if np.isfinite(bend)]
    # Where the surface bends about as tightly as the point's own sphere, it may enter that.
    if inside := [normal + _ASIDE * way for way, bend in bends if own * bend < -0.7]:
        within = own * (1 - 2e-3) - 2 * point.accuracy
        terrain.values(within * np.array(inside) / np.hypot(1, _ASIDE))
    far = [row for row in range(3, len(values)) if abs(plan[row - 2][2]) == abeam > radius]
    beyond = sorted((row for row in far if values[row] < 0), key=values.__getitem__)
    if beyond:  # a region with no design point counts only where it comes within the sphere
        terrain.values(np.array(probes)[beyond] * radius / abeam)
    beyond = [row for row in beyond if not curvatures[(row - 2) // 3] * abeam**2 < -own]
    swamped = point.accuracy * len(normal) > 0.03  # noise adds up over the directions
    return Surroundings(
        bends=() if swamped else bends,
        thin=bool((values[1:2] > 2 * terrain.noise).any()),
        far=[probes[row] for row in far],
        far_beyond=[probes[row] for row in beyond],
    )


def probe_pieces(terrain: Terrain, known: Sequence[DesignPoint], radius: float) -> None:
    """One run towards each failure mode that the formula's own `min` and `max` may hide.

    The runs at the origin give every piece's plane, whichever piece rules there.
    """
    g = terrain.g
    pieces = g.definition.formula.pieces(_MOST_PIECES)
    if len(pieces) == 1 or terrain.side < 0:
        return
    planes = [plane for plane in terrain.planes_at_origin(pieces) if plane.usable]
    probes: list[Floats] = []
    for plane in sorted(planes, key=lambda plane: plane.distance):
        probe = radius * plane.normal
        unforeseen = predicted(known, probe[None])[0] > 0.2
        fresh = all(probe @ other < 0.97 * radius**2 for other in probes)
        if 0 < plane.distance < 3 * radius and unforeseen and fresh:
            probes.append(probe)
    if probes:
        terrain.values(np.array(probes[:_MOST_PROBES]))


def _some_tangents(normal: Floats, count: int) -> Floats:
    """All of them, or `count` that mix all the axes."""
    if len(normal) <= count + 1:
        return tangents(normal)
    mixed = fixed_directions(count, len(normal), 7)
    return np.linalg.qr(np.vstack([normal, mixed]).T)[0].T[1:]


def predicted(points: Sequence[DesignPoint], u: Floats) -> Floats:
    """H over its value at the origin, if it were the least of the points' tangent planes."""
    if not points:
        return np.ones(len(u))
    planes = [1 - u @ point.alpha / (point.beta or 1e-9) for point in points]
    return np.asarray(np.min(planes, axis=0))


def spread_directions(count: int, dimension: int, rng: np.random.Generator) -> Floats:
    """Unit rows: the axes, where there is room for them, then random ones far from the rest."""
    axes = np.eye(dimension) if 4 * dimension <= count else np.empty((0, dimension))
    if dimension == 1:
        return np.array([[1.0], [-1.0]])
    candidates = rng.standard_normal((8 * count, dimension))
    candidates /= np.linalg.norm(candidates, axis=1, keepdims=True)
    chosen = list(axes)
    closeness = np.abs(candidates @ axes.T).max(axis=1, initial=0.0)
    while 2 * len(chosen) < count:
        chosen.append(candidates[np.argmin(closeness)])
        closeness = np.maximum(closeness, np.abs(candidates @ chosen[-1]))
    return np.vstack([chosen, np.negative(chosen)])
