"""Following a failure that nothing predicted back to the region that it belongs to."""

import numpy as np

from protocol.arrays import Bools, Floats
from reliability_server.design_points import DesignPoint
from reliability_server.design_points.point import Stopped, norm
from reliability_server.design_points.search import Settings
from reliability_server.design_points.survey import Surveyor
from reliability_server.design_points.terrain import Terrain
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided.cloud import Cloud
from reliability_server.guided.walks import walk
from reliability_server.surrogates.classifier import parts_of

MOST_REGIONS = 150
_CHEAP_GRADIENT = 25  # runs; where one costs more, a walk shows first whether to search
_DIPS = 2
_WALKERS = 4


class Scout:
    """Keeps the design points found, and the failures that led to none."""

    def __init__(self, g: LimitState, rng: np.random.Generator) -> None:
        self.g, self.rng = g, rng
        self.strays: Floats = np.empty((0, g.dimension))
        self.cut_short = False
        self._descended: set[bytes] = set()
        self._surveyor = Surveyor(Terrain(g, g.remaining // 2), Settings(0.05), window=2.0)

    @property
    def points(self) -> list[DesignPoint]:
        """Those that may matter, the nearest first."""
        found = self._surveyor.points
        return [point for point in found if abs(point.beta) <= abs(found[0].beta) + 2.0]

    @property
    def gradient_cost(self) -> int:
        return 1 if self.g.exact_gradients else self.g.dimension

    def search(self, start: Floats | None) -> bool:
        """Whether that found a new design point."""
        try:
            if len(self.points) < MOST_REGIONS:
                return self._surveyor.search(start)
        except Stopped:
            pass
        self.cut_short = True
        return False

    def search_components(self, system: LimitState) -> None:
        """From where each component's tangent plane at the origin has its design point."""
        parts, origin = list(parts_of(system).values()), np.zeros((1, system.dimension))
        values, gradients = (x[0] for x in system.joint_gradients(parts, origin, trial=True))
        slopes = np.linalg.norm(gradients, axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            betas = values / slopes
        for index in np.argsort(betas):
            nearest = abs(self.points[0].beta) if self.points else 8.0
            if 0 < betas[index] < 1.5 * nearest + 2:
                self.search(-min(betas[index], nearest + 1) * gradients[index] / slopes[index])

    def before_planes(self, u: Floats) -> Floats:
        """The points, each pushed back to halfway to the tangent planes that it has passed."""
        u = u.copy()
        for point in 2 * [point for point in self.points if point.beta > 0]:
            u -= np.outer(np.maximum(u @ point.alpha - point.beta / 2, 0), point.alpha)
        return u

    def follow(self, failures: Floats, cloud: Cloud) -> bool:
        """Whether these failures, the gravest first, lead to a region that `cloud` lacks.

        A search may slip from one failure mode to another that is known, so those failures that
        it does not account for are also followed by walks, which cannot leave the failure domain.
        """
        earlier, strays = self.points, len(self.strays)
        if self.gradient_cost <= _CHEAP_GRADIENT:
            self._search_from(failures)
        left = failures[~_behind(failures, self._since(earlier))][:_WALKERS]
        if len(left) and not self.cut_short:

            def arrived(u: Floats) -> Bools:
                return cloud.predicts_failure(u) | _behind(u, self.points, 1.0)

            ends = walk(self.g, left, self.rng, arrived)
            self._trace(ends[~cloud.allows_failure(ends) & ~_behind(ends, self.points)])
        return len(self.strays) > strays or self._is_news(self._since(earlier), cloud)

    def descend(self, dips: Floats, cloud: Cloud) -> bool:
        """Whether G falls to a new region from the first few of these safe points."""
        terrain = self._surveyor.terrain
        earlier, seen = self.points, len(terrain.visited)
        for u in [u for u in dips if u.tobytes() not in self._descended][:_DIPS]:
            self._descended.add(u.tobytes())
            self.search(u)
        if self._is_news(self._since(earlier), cloud):
            return True
        # A search may cross an island and end on its far side, which is no design point.
        crossed = [u for u, value in terrain.visited[seen:] if terrain.side * value <= 0]
        nearest = np.reshape(sorted(crossed, key=norm)[:1], (-1, self.g.dimension))
        return self.follow(nearest[~cloud.allows_failure(nearest)], cloud)

    def _search_from(self, failures: Floats) -> None:
        """Until several in a row show nothing new."""
        patience = left = 6 if self.g.exact_gradients else 2
        earlier = self.points
        for u in failures:
            if left and not self.cut_short and not _behind(u[None], self._since(earlier))[0]:
                left = patience if self.search(u) else left - 1

    def _trace(self, likely: Floats) -> None:
        """Find the design point of each of these failures, or else keep it as a stray."""
        for u in likely:
            if not _behind(u[None], self.points)[0]:
                self.search(u)
            if not _behind(u[None], self.points)[0]:
                self.strays = np.vstack([self.strays, u])

    def _since(self, earlier: list[DesignPoint]) -> list[DesignPoint]:
        return [point for point in self.points if not any(point is other for other in earlier)]

    def _is_news(self, points: list[DesignPoint], cloud: Cloud) -> bool:
        return any(not cloud.allows_failure(point.u[None])[0] for point in points)


def _behind(u: Floats, points: list[DesignPoint], share: float = 0.8) -> Bools:
    """Whether each row is past `share` of the way to one of the points' tangent planes."""
    past = [u @ point.alpha >= share * point.beta for point in points if point.beta > 0]
    return np.asarray(np.any([np.zeros(len(u), dtype=bool), *past], axis=0))
