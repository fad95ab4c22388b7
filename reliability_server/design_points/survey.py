"""Other design points: probes on a sphere, and searches from those that the known ones miss."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from protocol.arrays import Floats
from reliability_server.design_points.lines import cross_from_origin
from reliability_server.design_points.modes import points_of_modes
from reliability_server.design_points.point import DesignPoint, Stopped, norm
from reliability_server.design_points.probes import (
    Surroundings,
    predicted,
    probe_around,
    probe_pieces,
    spread_directions,
)
from reliability_server.design_points.search import Search, Settings
from reliability_server.design_points.terrain import Terrain
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.probability.normal import hazard

MOST_POINTS = 24
_NEGLIGIBLE = 0.01  # a point with less than this share of the nearest one's probability
WORTH_A_WARNING = 0.05  # the same share, for a region with no design point of its own
_PATIENCE = 3  # searches from safe probes that find nothing new, before giving up
# A surface that curves towards the origin crosses its tangent plane's side by itself. A point is
# news only if it is within this share of the plane's distance.
_WELL_BEFORE = 0.8


@dataclass(frozen=True)
class Survey:
    points: list[DesignPoint]  # converged and distinct, the nearest first
    attempts: list[DesignPoint]  # every search, in order
    complete: bool  # false if the budget or the limit on points cut the survey short
    # Points seen past the surface that lie behind none of the design points' tangent planes.
    unexplained: list[Floats]
    failed_runs: list[Floats]
    side: float  # 1 if the origin is safe, else -1
    around: Surroundings  # of the nearest point
    checks: int = 0  # the runs after the first search

    def curvature_factor(self, curvatures: Sequence[float] | None = None) -> float:
        """Roughly the probability beyond the surface, over that beyond its tangent plane.

        `curvatures` replaces those that the probes show, along the same tangents.
        """
        if not (bends := self.around.bends):
            return 1.0
        point = self.points[0]
        sample = np.array([bend for _, bend in bends] if curvatures is None else curvatures)
        logs = np.log(np.maximum(1 + hazard(abs(point.beta)) * sample, 0.1))
        return float(np.exp(np.clip(-logs.mean() * (len(point.u) - 1) / 2, -100, 100)))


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


def radius_of_share(beta: float, share: float) -> float:
    """The distance of a plane that cuts off this share of the probability beyond `beta`."""
    return max(-float(ndtri_exp(log_ndtr(-abs(beta)) + np.log(share))), abs(beta))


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
    _around: Surroundings = field(default_factory=Surroundings)

    def survey(self) -> Survey:
        radius = self._radius()
        points = [point for point in self.points if abs(point.beta) <= radius]
        failed = [u for u, value in self.terrain.visited if np.isnan(value)]
        unexplained, side = sorted(self._unexplained(_WELL_BEFORE), key=norm), self.terrain.side
        return Survey(points, self.attempts, self.complete, unexplained, failed, side, self._around)

    def search(self, start: Floats | None) -> bool:
        """Whether the search from `start` found a new point that matters."""
        search = Search(self.terrain, self.settings, self.points)
        if self.attempts:
            search.restarts = 1 if not self.points else 0
        point = search.run(start)
        self.attempts.append(point)
        if point.status == "budget":
            raise Stopped("budget")
        return point.converged and self._keep(point)

    def search_modes(self, most: int = MOST_POINTS) -> list[Floats]:
        """Each mode's own design point is one of G, unless another mode fails there already.

        Gives the near failures of the modes that have none.
        """
        failures = []
        for point in points_of_modes(self.terrain, self.settings, self.points, self._radius):
            if len(self.points) >= most:
                raise Stopped("budget")
            if self.points and norm(point.u) > self._radius():
                continue
            whole = self.terrain.values(point.u[None])[0]
            if not point.converged:
                failures.append(point.u)
            elif whole >= point.value - self.settings.tolerance * norm(point.gradient):
                self._keep(point)
            else:
                self.search(point.u)
        return failures

    def _keep(self, point: DesignPoint) -> bool:
        apart = max(0.05, 3 * self.settings.tolerance, 3 * point.accuracy**0.5) * abs(point.beta)
        if any(norm(point.u - other.u) <= apart + 1e-6 for other in self.points):
            return False
        # Between equals the first stays first.
        place = sum(abs(other.beta) <= abs(point.beta) + 1e-5 for other in self.points)
        self.points.insert(place, point)
        self._around = self._around if place else Surroundings()
        return abs(point.beta) <= self._radius()

    def look_behind_choices(self) -> None:
        """Runs whose findings the next `check` or `explore` follows up."""
        self.search_modes()
        probe_pieces(self.terrain, self.points, self._radius())

    def check(self, probes: int, searches: int, wide: bool = False) -> None:
        """A few runs around the nearest point, and a few searches if they show anything amiss."""
        checked = None
        while self.points and self.points[0] is not checked:
            checked = self.points[0]
            self._around = probe_around(self.terrain, checked, self._radius(), probes, wide)
            searches -= self._follow_unexplained(_WELL_BEFORE, searches, patience=1)
            searches -= self._follow_far(searches)
            if searches and (start := self._lowest_behind()) is not None:
                self._started.append(start)
                self.search(start)
                searches -= 1
        self._drop_saddles()
        self._trace_inwards()
        self.complete = True

    def explore(self, rng: np.random.Generator, probes: int | None) -> None:
        dimension = self.terrain.dimension
        count = probes or min(8 + 8 * dimension, 160)
        for _ in range(3):
            radius = self._radius()
            sphere = radius * spread_directions(count, dimension, rng)
            values = self.terrain.values(sphere)
            self._follow_unexplained(_WELL_BEFORE, 3 * MOST_POINTS, patience=2 * _PATIENCE)
            self._follow_unexplained(1.0, 3 * MOST_POINTS, _PATIENCE)
            self._follow_low(sphere, values)
            self._look_wide(count // 2, rng)
            self.check(min(3 * dimension - 1, 24), _PATIENCE)
            self.complete = False
            if self._radius() > 0.8 * radius:
                break
        self.complete = len(self.points) < MOST_POINTS

    def _radius(self) -> float:
        """How far out design points matter."""
        if not self.points:
            return 6.0
        nearest = abs(self.points[0].beta)
        if self.window is not None:
            return nearest + self.window
        return radius_of_share(nearest, _NEGLIGIBLE)

    def _unexplained(self, share: float) -> list[Floats]:
        """Points past the surface, nearer than all design points or than `share` of each plane.

        The deepest comes first.
        """
        radius, terrain = self._radius() * (1 + 1e-9), self.terrain
        beyond = [(value, u) for u, value in terrain.visited if value < -2 * terrain.noise]
        within = [u for _, u in sorted(beyond, key=lambda seen: seen[0]) if norm(u) <= radius]
        if not self.points:
            return within
        slack = self.settings.tolerance + 2 * self.points[0].accuracy
        distances = np.abs([point.beta for point in self.points])
        normals = terrain.side * np.array([point.alpha for point in self.points])
        fronts = share * distances - slack
        return [u for u in within if norm(u) < distances[0] - slack or (normals @ u < fronts).all()]

    def _look_wide(self, count: int, rng: np.random.Generator) -> None:
        """In many dimensions a probe on the sphere seldom goes far along any one direction.

        These do: each passes a given plane within the sphere with a chance of 2 % or more.
        """
        dimension, patience = self.terrain.dimension, 2
        if dimension <= 4 or not count:
            return
        probes = self._radius() / 2 * dimension**0.5 * spread_directions(count, dimension, rng)
        values = self.terrain.values(probes)
        for index in np.argsort(values)[: np.count_nonzero(values < 0)]:
            unforeseen = predicted(self.points, probes[[index]])[0] > 1 - _WELL_BEFORE
            if unforeseen and patience and len(self.points) < MOST_POINTS:
                patience = 2 if self.search(probes[index]) else patience - 1

    def _lowest_behind(self) -> Floats | None:
        """A point where H has fallen well below the origin's, though it leads to no known point."""
        normals = self.terrain.side * np.array([point.alpha for point in self.points])
        low = [seen for seen in self.terrain.visited if 0 < seen[1] < 0.8 * self.terrain.at_origin]
        for u, _ in sorted(low, key=lambda seen: seen[1]):
            far = any((u == probe).all() for probe in self._around.far)
            if (normals @ u < 1e-6).all() and not far and self._is_new_way(u, 0.85):
                return u
        return None

    def _overshot(self, start: Floats) -> bool:
        return not self.points or abs(self.points[0].beta) > norm(start)

    def _is_new_way(self, u: Floats, cosine: float) -> bool:
        return all(u @ other < cosine * norm(u) * norm(other) for other in self._started)

    def _follow_unexplained(self, share: float, most: int, patience: int) -> int:
        """Search from such points, until `patience` in a row bring nothing. Gives the count."""
        searches = fruitless = 0
        while searches < most and fruitless < patience and len(self.points) < MOST_POINTS:
            start = next((u for u in self._unexplained(share) if self._is_new_way(u, 0.97)), None)
            if start is None:
                break
            self._started.append(start)
            # Deep in the region its own piece of G rules; at its edge another's may.
            found = self.search(start)
            if self.attempts[-1].status not in ("converged", "known") or self._overshot(start):
                found = self.search(cross_from_origin(self.terrain, start)) or found
            fruitless = 0 if found else fruitless + 1
            searches += 1
        return searches

    def _follow_far(self, most: int) -> int:
        """Search from the far probes that failed unforeseen, while that brings news."""
        searches = 0
        for start in self._around.far_beyond:
            if searches < most and predicted(self.points, start[None])[0] > 1 - _WELL_BEFORE:
                searches += 1
                if not self.search(start):
                    break
        return searches

    def _follow_low(self, sphere: Floats, values: Floats) -> None:
        """Search from the safe probes that lie furthest below what the known points predict."""
        left, patience = np.flatnonzero((values > 0) & np.isfinite(values)), _PATIENCE
        unit = self.terrain.at_origin if 0 < self.terrain.at_origin < np.inf else 1.0
        while patience and len(left) and len(self.points) < MOST_POINTS:
            shortfall = predicted(self.points, sphere[left]) - values[left] / unit
            chosen = int(np.argmax(shortfall))
            if abs(shortfall).max() < 1e-4:
                return  # the limit state is the least of the known planes
            start, left = sphere[left[chosen]], np.delete(left, chosen)
            if self._is_new_way(start, 0.85):
                self._started.append(start)
                patience = _PATIENCE if self.search(start) else patience - 1

    def _trace_inwards(self) -> None:
        """See whether the regions and failed runs that far probes met come near enough to count."""
        if not self.points:
            return
        beta = abs(self.points[0].beta)
        failed = [u for u, value in self.terrain.visited if np.isnan(value)]
        aside = sorted((u for u in failed if predicted(self.points, u[None])[0] > 0.5), key=norm)
        for found, radius in (
            (aside[:1], 0.95 * beta),
            (self._unexplained(_WELL_BEFORE)[:2], 0.999 * radius_of_share(beta, WORTH_A_WARNING)),
        ):
            if inner := [u * radius / norm(u) for u in found if norm(u) > radius]:
                self.terrain.values(np.array(inner))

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
