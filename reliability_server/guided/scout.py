"""Following a failure that nothing predicted back to the region that it belongs to."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from protocol.arrays import Bools, Floats
from reliability_server.design_points import DesignPoint
from reliability_server.design_points.lines import cross_from_origin
from reliability_server.design_points.point import Stopped
from reliability_server.design_points.search import Settings
from reliability_server.design_points.survey import Surveyor
from reliability_server.design_points.terrain import Terrain
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.surrogates.classifier import parts_of

MOST_REGIONS = 150
_CHEAP_GRADIENT = 25  # runs; where one costs more, a walk shows first whether to search
_WALKERS = 4
_WALK_STEPS = 45


class Scout:
    """Keeps the design points found, and the failures that led to none."""

    def __init__(self, g: LimitState, rng: np.random.Generator) -> None:
        self.g, self.rng = g, rng
        self.strays: Floats = np.empty((0, g.dimension))
        self.cut_short = False
        self._surveyor = Surveyor(Terrain(g, g.remaining // 2), Settings(0.05), window=2.0)

    @property
    def points(self) -> list[DesignPoint]:
        """Those that may matter, the nearest first."""
        found = self._surveyor.points
        return [point for point in found if abs(point.beta) <= abs(found[0].beta) + 2.0]

    @property
    def gradient_cost(self) -> int:
        return 1 if self.g.exact_gradients else self.g.dimension

    def search(self, start: Floats | None) -> bool | None:
        """Whether that found a new region; None if it found no design point at all."""
        try:
            if len(self.points) >= MOST_REGIONS:
                raise Stopped("budget")
            new = self._surveyor.search(start)
        except Stopped:
            self.cut_short = True
            return None
        return new if self._surveyor.attempts[-1].status in ("converged", "known") else None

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

    def behind_planes(self, u: Floats, share: float = 1.0) -> Bools:
        """Whether each point is past `share` of the way to a design point's tangent plane."""
        past = [u @ point.alpha >= share * point.beta for point in self.points]
        return np.asarray(np.any([np.zeros(len(u), dtype=bool), *past], axis=0))

    def follow(self, failures: Floats, is_known: Callable[[Floats], Bools]) -> bool:
        """Whether these failures, the gravest first, show a new region.

        `is_known` tells whether a likely failure belongs to a region that is accounted for.
        """
        new, lost = False, failures
        if self.gradient_cost <= _CHEAP_GRADIENT:
            new, lost = self._search_from(failures, cross=True)
        if len(lost):
            ends = walk(self.g, lost[:_WALKERS], self.rng)
            more, strays = self._search_from(ends[~is_known(ends)], cross=False)
            self.strays = np.vstack([self.strays, strays])
            new = new or more or len(strays) > 0
        return new

    def _search_from(self, failures: Floats, cross: bool) -> tuple[bool, Floats]:
        """Until several in a row lead to what is known. Gives the failures that led nowhere."""
        patience = left = 6 if self.g.exact_gradients else 2
        earlier, lost = [point.u for point in self.points], []
        for u in failures:
            fresh = [p for p in self.points if not any(p.u is other for other in earlier)]
            if left == 0 or self.cut_short:
                break
            if any(u @ point.alpha > 0.8 * point.beta for point in fresh):
                continue
            found = self.search(self._crossing(u) if cross else u)
            left = patience if found else left - 1
            lost += [u] * (found is None)
        new = any(not any(point.u is other for other in earlier) for point in self.points)
        return new, np.reshape(lost, (-1, self.g.dimension))

    def _crossing(self, u: Floats) -> Floats:
        terrain = self._surveyor.terrain
        with suppress(Stopped):
            terrain.orient(with_gradient=False)
            if terrain.side > 0 and not self.g.exact_gradients:
                return cross_from_origin(terrain, u)
        return u


def walk(g: LimitState, failures: Floats, rng: np.random.Generator) -> Floats:
    """Markov chains in the failure domain. They end at likely failures, and need no gradient."""
    u, steps = failures.copy(), np.full((len(failures), 1), 0.5)
    for _ in range(min(_WALK_STEPS, g.remaining // (4 * len(u)))):
        moved = np.sqrt(1 - steps**2) * u + steps * rng.standard_normal(u.shape)
        accepted = g.values(moved, trial=True) <= 0
        u[accepted] = moved[accepted]
        steps = np.clip(steps * np.where(accepted, 1.3, 0.9)[:, None], 0.1, math.sqrt(0.5))
    return u
