"""Other design points: probes on a sphere, and searches from those that the known ones miss."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from protocol.arrays import Floats
from reliability_server.design_points.jumps import tangents
from reliability_server.design_points.lines import cross_from_origin
from reliability_server.design_points.point import DesignPoint, Stopped, norm
from reliability_server.design_points.search import Search, Settings
from reliability_server.design_points.terrain import Terrain, fixed_directions
from reliability_server.evaluation.limit_state import LimitState

MOST_POINTS = 24
_NEGLIGIBLE = 0.01  # a point with less than this share of the nearest one's probability
_PATIENCE = 3  # searches from safe probes that find nothing new, before giving up
_NEAR = np.radians(25)


@dataclass(frozen=True)
class Survey:
    points: list[DesignPoint]  # converged and distinct, the nearest first
    attempts: list[DesignPoint]  # every search, in order
    complete: bool  # false if the budget or the limit on points cut the survey short
    # Points seen past the surface that lie behind none of the design points' tangent planes.
    unexplained: list[Floats]


def find_design_points(
    g: LimitState,
    rng: np.random.Generator,
    *,
    starts: Iterable[Floats] = (),
    tolerance: float = 1e-3,
    max_runs: int | None = None,
    window: float | None = None,
    probes: int | None = None,
) -> Survey:
    """Search from the origin, from `starts`, and from what `probes` single runs suggest.

    Points are sought up to `window` beyond the nearest; by default, until their probability is a
    hundredth of its. No finite search proves that there is no other.
    """
    surveyor = Surveyor(Terrain(g, max_runs), Settings(tolerance), window)
    with suppress(Stopped):
        surveyor.search(None)
        for start in starts:
            surveyor.search(start)
        surveyor.explore(rng, probes)
    return surveyor.survey()


@dataclass
class Surveyor:
    """Its methods raise Stopped when the budget ends; `survey` still tells what was found."""

    terrain: Terrain
    settings: Settings
    window: float | None = None
    points: list[DesignPoint] = field(default_factory=list)
    attempts: list[DesignPoint] = field(default_factory=list)
    complete: bool = False
    _started: list[Floats] = field(default_factory=list)

    def survey(self) -> Survey:
        radius = self._radius()
        points = [point for point in self.points if abs(point.beta) <= radius]
        return Survey(points, self.attempts, self.complete, self._unexplained())

    def search(self, start: Floats | None) -> bool:
        """Whether the search from `start` found a new point that matters."""
        search = Search(self.terrain, self.settings, self.points)
        if self.attempts:
            search.restarts = 1 if not self.points else 0
        point = search.run(start)
        self.attempts.append(point)
        if point.status == "budget":
            raise Stopped("budget")
        if not point.converged:
            return False
        apart = max(0.05, 3 * self.settings.tolerance, 3 * point.accuracy**0.5) * abs(point.beta)
        if any(norm(point.u - other.u) <= apart + 1e-6 for other in self.points):
            return False
        self.points = sorted([*self.points, point], key=lambda point: abs(point.beta))
        return abs(point.beta) <= self._radius()

    def check(self, probes: int, searches: int) -> None:
        """A few runs around the nearest point, and a few searches if they show anything amiss."""
        checked = None
        while self.points and self.points[0] is not checked:
            checked = self.points[0]
            self.terrain.values(self._around(checked, probes))
            while searches and self._follow_unexplained():
                searches -= 1
            if checked is self.points[0]:
                break
        self._drop_saddles()
        self.complete = True

    def explore(self, rng: np.random.Generator, probes: int | None) -> None:
        dimension = self.terrain.dimension
        count = probes or min(8 + 8 * dimension, 160)
        for _ in range(3):
            radius = self._radius()
            sphere = radius * _spread_directions(count, dimension, rng)
            values = self.terrain.values(sphere)
            if self.points:
                self.terrain.values(self._around(self.points[0], min(3 * dimension, 24)))
            for _ in range(3 * MOST_POINTS):
                if len(self.points) >= MOST_POINTS or not self._follow_unexplained():
                    break
            self._follow_low(sphere, values)
            if self._radius() > 0.8 * radius:
                break
        self._drop_saddles()
        self.complete = len(self.points) < MOST_POINTS

    def _radius(self) -> float:
        """How far out design points matter."""
        if not self.points:
            return 6.0
        nearest = abs(self.points[0].beta)
        if self.window is not None:
            return nearest + self.window
        return max(-float(ndtri_exp(log_ndtr(-nearest) + np.log(_NEGLIGIBLE))), nearest)

    def _around(self, point: DesignPoint, count: int) -> Floats:
        """Probes, the most telling first: opposite, nearby on the point's own sphere, and abeam."""
        radius, own = self._radius(), abs(point.beta) * (1 - 2e-3) - 2 * point.accuracy
        normal = self.terrain.side * point.alpha
        if len(normal) <= count // 3 + 1:
            ways = tangents(normal)
        else:
            mixed = fixed_directions(min(count // 3 + 1, len(normal) - 1), len(normal), 7)
            ways = np.linalg.qr(np.vstack([normal, mixed]).T)[0].T[1:]
        probes = [-radius * normal]
        for way in ways:
            probes += [own * (np.cos(_NEAR) * normal + np.sin(_NEAR) * way), -radius * way]
            probes.append(radius * way)
        return np.array(probes[:count]).reshape(-1, len(normal))

    def _unexplained(self) -> list[Floats]:
        radius, terrain = self._radius() * (1 + 1e-9), self.terrain
        beyond = [u for u, value in terrain.visited if value < -2 * terrain.noise]
        within = sorted((u for u in beyond if norm(u) <= radius), key=norm)
        if not self.points:
            return within
        slack = self.settings.tolerance + 2 * self.points[0].accuracy
        nearest = abs(self.points[0].beta) - slack
        normals = terrain.side * np.array([point.alpha for point in self.points])
        # A surface that curves towards the origin leaves its tangent plane: allow for some of that.
        fronts = 0.8 * np.abs([point.beta for point in self.points]) - slack
        return [u for u in within if norm(u) < nearest or (normals @ u < fronts).all()]

    def _is_new_way(self, u: Floats, cosine: float) -> bool:
        return all(u @ other < cosine * norm(u) * norm(other) for other in self._started)

    def _follow_unexplained(self) -> bool:
        """Search from the nearest such point, if there is one that has not been tried."""
        start = next((u for u in self._unexplained() if self._is_new_way(u, 0.97)), None)
        if start is not None:
            self._started.append(start)
            self.search(cross_from_origin(self.terrain, start))
        return start is not None

    def _follow_low(self, sphere: Floats, values: Floats) -> None:
        """Search from the safe probes that lie furthest below what the known points predict."""
        left, patience = np.flatnonzero(values > 0), _PATIENCE
        while patience and len(left) and len(self.points) < MOST_POINTS:
            shortfall = _predicted(self.points, sphere[left]) - values[left] / (
                self.terrain.at_origin or 1.0
            )
            chosen = int(np.argmax(shortfall))
            if abs(shortfall).max() < 1e-4:
                return  # the limit state is the least of the known planes
            start, left = sphere[left[chosen]], np.delete(left, chosen)
            if self._is_new_way(start, 0.85):
                self._started.append(start)
                patience = _PATIENCE if self.search(start) else patience - 1

    def _drop_saddles(self) -> None:
        """A point is none if, a little towards a nearer one, its own sphere is past the surface."""
        for point in self.points[1:]:
            normal, radius = self.terrain.side * point.alpha, abs(point.beta)
            nearer = [other for other in self.points if abs(other.beta) < radius * (1 - 2e-3)]
            if not nearer or radius > self._radius():
                continue
            neighbour = min(nearer, key=lambda other: norm(other.u - point.u))
            way = neighbour.u - (neighbour.u @ normal) * normal
            if norm(way) > 1e-6:
                probe = radius * (np.cos(0.1) * normal + np.sin(0.1) * way / norm(way))
                if self.terrain.values(probe[None])[0] < -2 * self.terrain.noise:
                    self.points = [other for other in self.points if other is not point]


def _predicted(points: Sequence[DesignPoint], u: Floats) -> Floats:
    """H over its value at the origin, if it were the least of the points' tangent planes."""
    if not points:
        return np.ones(len(u))
    planes = [1 - u @ point.alpha / (point.beta or 1e-9) for point in points]
    return np.asarray(np.min(planes, axis=0))


def _spread_directions(count: int, dimension: int, rng: np.random.Generator) -> Floats:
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
