"""The search for every failure region that matters, and a guide to them all."""

import numpy as np

from protocol.arrays import Bools, Floats
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided import probes
from reliability_server.guided.guide import Guide
from reliability_server.guided.learning import Cloud, Learner
from reliability_server.guided.scout import Scout
from reliability_server.guided.view import View
from reliability_server.sampling.systems import balanced

MOST_DIRECT_INPUTS = 10  # with more, the guide sees only the directions that lead to failure
_MOST_AXES = 8
_FEW_INPUTS = 3  # up to which the guide alone can follow a probe's failure back to its region
_SHELLS = (2.5, 4.5, 7.0, 12.0, 20.0, 32.0)
_MOST_ROUNDS = 8


class Exploration:
    def __init__(self, system: LimitState, rng: np.random.Generator, probe_count: int) -> None:
        self.g, self.rng, self.probe_count = balanced(system, rng), rng, probe_count
        self.scout = Scout(self.g, rng)
        self.guide = Guide(self.g, View(system.dimension))
        self.learner = Learner(self.guide, rng)
        self.probed = self.surprises = self.lost_probes = 0
        self.settled = False  # whether the last round of probes showed nothing new
        self._system = system
        self._slopes: Floats = np.empty((0, system.dimension))  # unit directions, for the view

    @property
    def reduced(self) -> bool:
        return self.g.dimension > MOST_DIRECT_INPUTS

    @property
    def crowded(self) -> bool:
        """Whether the regions lie in more directions than a guide can learn."""
        return self.reduced and self._view().dimension - 1 > _MOST_AXES

    def run(self) -> Cloud | None:
        """The guide's picture of failure; None if no failure was found, or it is `crowded`."""
        if self.reduced:
            self.scout.search(None)
        if self._system.components and self.g.dimension > _FEW_INPUTS:
            self.scout.search_components(self._system)
        if self.reduced and not self.scout.points:
            self._slopes = self._regression()
        cloud = None
        for _ in range(_MOST_ROUNDS):
            cloud = None if self.crowded else self.relearn()
            if cloud is None and not self.crowded:
                return None
            before = self.learner.beta if cloud else abs(self.scout.points[0].beta)
            self.settled = not self._probe(probes.reach_of(before))
            if not self.reduced and self.g.dimension <= _FEW_INPUTS:
                cloud = self.learner.learn()
                self.settled = self.learner.beta < before + 0.5
            if self.settled or self.scout.cut_short:
                break
        return cloud if self.reduced or cloud is None else self.learner.learn()

    def relearn(self) -> Cloud | None:
        """Bring the guide up to date with the regions known."""
        anchors = [*(point.u for point in self.scout.points), *self.scout.strays]
        fresh = np.reshape(anchors, (-1, self.g.dimension))
        old = self.learner.anchors
        fresh = fresh[[not (old == anchor).all(axis=1).any() for anchor in fresh]]
        self.learner.anchors = np.vstack([old, fresh])
        if self.reduced and (len(fresh) or self._view().dimension != self.guide.view.dimension):
            self.guide.retune(self._view())
        if len(fresh):
            around = np.repeat(fresh, self.guide.view.dimension + 3, axis=0)
            self._teach(around + self.rng.standard_normal(around.shape))
        if not self.probed and not self._find_failure():
            return None
        return self.learner.learn()

    def take_lessons(self, u: Floats, values: Floats, grave: Bools) -> None:
        """Learn from runs that proved the guide wrong."""
        missed = u[grave & (values <= 0)]
        if len(missed) and self.g.dimension > _FEW_INPUTS:
            self.scout.follow(missed, lambda ends: self.guide_expects(ends))
        self.guide.add(u, values)
        self.guide.retune()
        if self.reduced and len(missed):
            self._widen_view(missed)

    def guide_expects(self, u: Floats) -> Bools:
        if self.crowded:
            return self.scout.behind_planes(u, 0.7)
        return self.guide.predict(self.guide.view.reduce(u))[1] < 2.5

    def _view(self) -> View:
        normals = [point.alpha for point in self.scout.points]
        return View.spanning(np.vstack([*normals, self._slopes]))

    def _teach(self, u: Floats) -> None:
        self.guide.add(u, self.g.values(u, trial=True))

    def _find_failure(self) -> bool:
        """Run ever wider shells, and follow the guide in between."""
        guide, view = self.guide, self.guide.view
        z = self.rng.standard_normal((view.dimension + 4, view.dimension))
        z[0] = 0
        self._teach(view.lift(z, self.rng))
        if np.isnan(guide.values).mean() > 0.5:
            self.g.values(guide.points)  # these are no far-fetched inputs: the user's rule applies
        for beta in _SHELLS:
            count = min(view.dimension + 4, 10)
            z = probes.place_probes(count, beta, view.reduce(guide.points), None, self.rng)
            guide.add(*probes.run_probes(self.g, view.lift(z, self.rng), beta)[:2])
            self.learner.beta = beta
            for _ in range(0 if beta < 3 else 3):
                if not (guide.values <= 0).any():
                    self.learner.step(self.learner.cloud())
            if guide.failing.any():
                return True
        return False

    def _probe(self, reach: float) -> bool:
        """Whether a round of probes, where no failure is expected, shows a new region."""
        count = min(self.probe_count, self.g.remaining // 4)
        self.scout.cut_short |= count < self.probe_count
        taken = np.vstack([np.zeros(self.g.dimension), self.guide.points])
        u = probes.place_probes(count, reach, taken, self._seems_safe, self.rng)
        u, values, lost = probes.run_probes(self.g, u, reach)
        self.probed, self.lost_probes = self.probed + max(len(u), 1), self.lost_probes + lost
        self.surprises += int((values <= 0).sum())
        new = False
        if self.g.dimension > _FEW_INPUTS:
            order = np.argsort(values)
            new = self.scout.follow(u[order[values[order] <= 0]], self.guide_expects)
            if self.g.failed_runs.reading != "safe" and np.isnan(values).any():
                self.g.values(u[np.isnan(values)])  # so near that the user's rule applies
        if not self.reduced:
            self.guide.add(u, values)
            self.guide.retune()
        return new

    def _seems_safe(self, u: Floats) -> Bools:
        if self.reduced:
            return ~self.scout.behind_planes(u, 0.3) | (self.learner.beta < 0) | self._inverted()
        return self.guide.model.mean(u) > 0

    def _inverted(self) -> bool:
        return bool(self.scout.points) and self.scout.points[0].beta < 0

    def _regression(self) -> Floats:
        """The slope of a plane through scattered runs, for a G whose gradient misleads."""
        count = 3 * self.g.dimension + 30
        if count > self.g.remaining // 4:
            return self._slopes
        u = 1.5 * self.rng.standard_normal((count, self.g.dimension))
        values = self.g.values(u, trial=True)
        u, values = u[np.isfinite(values)], values[np.isfinite(values)]
        if len(u) < 2 * self.g.dimension or np.ptp(values) == 0:
            return self._slopes
        values = (values - values.mean()) / np.ptp(values)
        slope = np.linalg.lstsq(u - u.mean(axis=0), values)[0]
        fits = np.var(u @ slope) > 0.6 * np.var(values)
        return slope[None] / np.linalg.norm(slope) if fits else self._slopes

    def _widen_view(self, missed: Floats) -> None:
        """Add the directions in which G's gradient at these failures leaves the view."""
        axes = self._view().axes
        count = min(max(500 // self.scout.gradient_cost, 1), 16)
        if axes is None or count * self.scout.gradient_cost > self.g.remaining // 4:
            return
        slopes = self.g.gradients(missed[:count], trial=True)[1]
        slopes = slopes[np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)]
        if len(slopes):
            slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
            _, sizes, ways = np.linalg.svd(slopes - slopes @ axes.T @ axes, full_matrices=False)
            room = max(_MOST_AXES - len(axes), 0)
            self._slopes = np.vstack([self._slopes, ways[sizes**2 > 0.04 * len(slopes)][:room]])
