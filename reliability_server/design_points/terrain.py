"""The limit state as searches see it: signed, within a budget, and with its noise known."""

from collections.abc import Sequence

import numpy as np

from protocol.arrays import Floats
from reliability_server.design_points.noise import PLACES, noise_level
from reliability_server.design_points.point import Plane, Stopped, norm
from reliability_server.evaluation.differences import Differences
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.evaluation.runs import BudgetExhausted


def fixed_directions(count: int, dimension: int, seed: int = 0) -> Floats:
    """Unit rows that favour no axis and no symmetry, the same in every run."""
    rows = np.random.default_rng(seed).standard_normal((count, dimension))
    unit: Floats = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    return unit


class Terrain:
    """Gives H = side * G, which is positive at the origin. A failed run reads as NaN."""

    def __init__(self, g: LimitState, max_runs: int | None = None) -> None:
        self.g = g
        self.dimension = g.dimension
        self.exact = g.exact_gradients
        self.side = 1.0
        self.at_origin = np.nan
        self.visited: list[tuple[Floats, float]] = []
        self.differences = Differences.for_precision(g.precision)
        self.noise = 0.0  # of H
        self.noise_measured = False  # whether it proved larger than the model declares
        self._limit = g.runs.budget if max_runs is None else g.runs.evaluations + max_runs
        self._gradient_checked = self.exact

    def of(self, part: LimitState) -> "Terrain":
        """That of a relative of G, within the same budget."""
        return Terrain(part, self._limit - self.g.runs.evaluations)

    def orient(self, with_gradient: bool) -> None:
        """Learn on which side of the surface the origin lies."""
        if not self.visited:
            origin = np.zeros(self.dimension)
            value = self.value(origin) if with_gradient else float(self.values(origin[None])[0])
            self.side = -1.0 if value < 0 else 1.0
            self.at_origin = abs(value)
            self.visited = [(origin, self.at_origin)]
            # A formula may be singular at the medians, and noisy only there.
            most = 1e6 * self.g.precision * self.at_origin
            self.noise = min(float(self.g.noise(origin[None])[0]), most)

    def values(self, u: Floats) -> Floats:
        values = self.side * self.joint_values([self.g], u)[:, 0]
        self.visited += zip(u, values.tolist(), strict=True)
        return values

    def joint_values(self, states: Sequence[LimitState], u: Floats) -> Floats:
        """Of relatives of G, unsigned."""
        self._afford(len(u))
        try:
            return self.g.joint_values(states, u, trial=True)
        except BudgetExhausted:
            raise Stopped("budget") from None

    def value(self, u: Floats) -> float:
        """H at a point whose gradient may be wanted next. An exact one comes with the same run."""
        return self.plane(u).value if self.exact else float(self.values(u[None])[0])

    def plane(self, u: Floats) -> Plane:
        self._afford(1 if self.exact else self.dimension * (1 + self.differences.central))
        try:
            values, gradients = self.g.gradients(u[None], trial=True, differences=self.differences)
        except BudgetExhausted:
            raise Stopped("budget") from None
        plane = Plane(u, self.side * float(values[0]), self.side * gradients[0])
        self.visited.append((u, plane.value))
        if self._gradient_checked or not np.isfinite(plane.value):
            return plane
        self._gradient_checked = True
        return self._checked(plane)

    def planes_at_origin(self, formulas: Sequence[str]) -> list[Plane]:
        """Of other formulas, unsigned. They take no new run once a search has started there."""
        origin, states = np.zeros(self.dimension), [self.g.quantity(text) for text in formulas]
        try:
            values, gradients = self.g.joint_gradients(
                states, origin[None], trial=True, differences=self.differences
            )
        except BudgetExhausted:
            raise Stopped("budget") from None
        return [Plane(origin, *own) for own in zip(values[0].tolist(), gradients[0], strict=True)]

    def blur(self, plane: Plane) -> tuple[float, float]:
        """How far noise may move the plane, and by what angle it may turn it."""
        shift = max(self.noise, float(self.g.noise(plane.u[None])[0])) / plane.slope
        if self.exact:
            return shift, shift
        width = self.differences.step * (1 + self.differences.central)
        return shift, shift * self.dimension**0.5 / width

    def measure_noise(self, u: Floats) -> bool:
        """Whether H is noisier than was thought; if so, finite differences widen from now on."""
        for length, way in zip((0.15, 1.5), fixed_directions(2, self.dimension, 1), strict=True):
            values = self.values(u + length * PLACES[:, None] * way)
            if len(np.unique(values)) > len(values) - 2:
                break  # else it was rounded so coarsely that only a longer line shows it
        size = float(np.abs(values).max())
        if not (size < np.inf and np.ptp(values) > 0):
            return False
        level = size * noise_level(values / size)
        slope = max(float(np.ptp(values)) / length * self.dimension**0.5, self.at_origin / 10)
        if not level > max(2 * self.noise, 1e-11 * slope):
            return False
        self.noise, self.noise_measured = 2 * level, True
        self.differences = Differences(min(2 * (self.noise / slope) ** (1 / 3), 0.5), central=True)
        return True

    def nearest_beyond(self) -> Floats | None:
        """The nearest point seen that is past the surface."""
        beyond = [u for u, value in self.visited if value < -2 * self.noise]
        return min(beyond, key=norm, default=None)

    def _checked(self, plane: Plane) -> Plane:
        """The plane if its finite differences hold over a longer step; else a better one."""
        if not plane.usable:
            return self.plane(plane.u) if self.measure_noise(plane.u) else plane
        length, way = min(30 * self.differences.step, 0.1), fixed_directions(1, self.dimension)[0]
        step = length * (way + 0.5 * plane.normal)
        miss = abs(self.value(plane.u + step) - plane.value - plane.gradient @ step)
        expected = 4 * self.noise * (1 + length / self.differences.step)
        if miss <= (1e-3 + 3 * length) * length * plane.slope + expected:
            return plane
        if self.measure_noise(plane.u):
            return self.plane(plane.u)
        if miss > 5 * length * plane.slope:  # what looked like a slope was curvature
            return plane._replace(gradient=np.zeros(self.dimension))
        return self.plane(plane.u + 0.01 * way)  # the differences straddled a kink

    def _afford(self, runs: int) -> None:
        if self.g.runs.evaluations + runs > self._limit:
            raise Stopped("budget")
