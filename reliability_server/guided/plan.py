"""What `auto` does, in order, and what it says of it."""

from dataclasses import replace
from typing import Any

import numpy as np

from protocol.model import Notice
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided.exploration import Exploration
from reliability_server.guided.learning import Cloud
from reliability_server.guided.nearest import nearest_design_point
from reliability_server.guided.screening import ScreenedSampler
from reliability_server.results import Result
from reliability_server.sampling.estimate import Estimate
from reliability_server.sampling.importance import ImportanceSampler
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.regions import count_of, density_at
from reliability_server.sampling.sampler import Sampler
from reliability_server.sampling.splitting import simulate_subsets

_ATTEMPTS = 4
_LESSONS = 80  # runs of a failed attempt that the guide learns from
_MOST_RUNS = 50.0  # over the square of the target: 20,000 at 5 %, about what subsets would cost


class Plan:
    def __init__(
        self, g: LimitState, rng: np.random.Generator, target_cov: float, probes: int
    ) -> None:
        self.g, self.rng, self.target = g, rng, target_cov
        self.exploration = Exploration(g, rng, probes)
        self.lines: list[str] = []
        self.discarded: list[Estimate] = []
        self.history: list[tuple[int, float, float | None]] = []

    def run(self) -> Result:
        exploration, scout = self.exploration, self.exploration.scout
        cloud = exploration.run()
        if cloud is None and not exploration.crowded:
            return self._fall_back(f"No failure turned up in {self.g.runs.evaluations:,} runs")
        self.lines.append(self._search_account())
        if not exploration.settled and not scout.cut_short:
            return self._fall_back("The probes kept finding new failure regions")
        for attempt in range(_ATTEMPTS):
            if exploration.reduced and len(scout.strays):
                return self._fall_back("Some failures belong to no design point")
            if cloud is None:
                return self._by_mixture()
            sampler = ScreenedSampler(exploration.guide, cloud, self.rng, self.target, attempt)
            if self._holds(sampler, last=attempt == _ATTEMPTS - 1):
                return self._by_guide(sampler, cloud, attempt)
            self._discard(sampler)
            if attempt < _ATTEMPTS - 1:
                u, values, corrections = sampler.lessons(_LESSONS)
                exploration.take_lessons(u, values, corrections > self.target * cloud.pf)
                cloud = None if exploration.crowded else exploration.relearn()
        return self._fall_back("The surrogate was too often wrong")

    def _holds(self, sampler: ScreenedSampler, last: bool) -> bool:
        """Sample while the runs bear the guide out, or while it costs less than to start again."""
        ceiling = max(_MOST_RUNS / self.target**2, 2000)
        limit = ceiling if last else min(2 * sampler.forecast + 2 * sampler.first_batch, ceiling)
        most = sampler.first_batch
        while True:
            sampler.run(self.target, most=most)
            shortfall = sampler.estimate().shortfall(self.target)
            if shortfall <= 1 or self.g.remaining < sampler.first_batch or sampler.samples < most:
                sampler.run(self.target)
                return True
            if sampler.samples * min(shortfall, 20) > limit:
                return False
            most = 2 * sampler.samples

    def _by_guide(self, sampler: ScreenedSampler, cloud: Cloud, setbacks: int) -> Result:
        guide = self.exploration.guide
        seen = ""
        if guide.view.axes is not None:
            seen = f" along {count_of(len(guide.view.axes), 'direction')} and the radius"
        again = f" It was corrected {count_of(setbacks, 'time')} first." if setbacks else ""
        self.lines.append(
            f"A surrogate{seen}, fitted to {len(guide.values):,} runs, chose where to sample."
            f"{again} It had the wrong sign in {sampler.wrong:,} of {sampler.runs:,} new runs; "
            "these correct its estimate and give the interval."
        )
        point = nearest_design_point(self.exploration, cloud)
        result = self._conclude(sampler, "guided", design_point=point and point.u)
        alone = self.exploration.learner.regions
        if point and result.pf and alone and len(alone.parts) == 1 and point.beta > 0:
            result = replace(result, importance=self.g.space.importance(point.alpha))
        return result

    def _by_mixture(self) -> Result:
        points = self.exploration.scout.points
        sampler = ImportanceSampler(self.g, self.rng, density_at(points).defended(0.1))
        sampler.run(self.target, most=max(_MOST_RUNS / self.target**2, 2000))
        if sampler.estimate().shortfall(self.target) > 1 and self.g.remaining:
            self._discard(sampler)
            return self._fall_back("Importance sampling gave weights too uneven to trust")
        self.lines.append(
            f"That is too many for a surrogate, so it sampled about them all. {sampler.account()}"
        )
        return self._conclude(sampler, "importance_sampling", design_point=points[0].u)

    def _fall_back(self, cause: str) -> Result:
        sampler = simulate_subsets(self.exploration.g, self.rng, self.target)
        self.lines.append(f"{cause}, so it fell back on subset simulation. {sampler.account()}")
        return self._conclude(sampler, "subset")

    def _discard(self, sampler: Sampler) -> None:
        self.discarded.append(sampler.estimate())
        self.history += sampler.history

    def _conclude(self, sampler: Sampler, estimator: str, **known: Any) -> Result:
        sampler.history[:0] = self.history
        return conclude(
            sampler,
            self.target,
            explanation=self.lines,
            details={"estimator": estimator},
            warnings=self._doubts(sampler.estimate(), estimator),
            **known,
        )

    def _doubts(self, final: Estimate, estimator: str) -> list[Notice]:
        doubts = []
        # Sampling errs low when it misses a region, so only a higher estimate is evidence.
        higher = [e.pf for e in self.discarded if e.pf - 3 * e.error > final.interval[1]]
        if higher:
            message = (
                f"An earlier sample gave Pf near {max(higher):.2g}, which the final one does not "
                "bear out. Pf may be too low: check it with monte_carlo, or with more probes."
            )
            doubts.append(Notice("estimates_disagree", message))
        if self.exploration.scout.cut_short and estimator != "subset":
            message = (
                "The search for failure regions was cut short, so one may be missing and Pf too "
                "low. Raise max_evaluations, or compare with the method subset."
            )
            doubts.append(Notice("regions_missed", message))
        return doubts

    def _search_account(self) -> str:
        exploration = self.exploration
        found = len(exploration.scout.points)
        line = f"Looked for failure in all directions, with {self.g.runs.evaluations:,} runs."
        line += f" Of {exploration.probed:,} probes where none was expected, "
        line += f"{exploration.surprises or 'none'} failed."
        if exploration.lost_probes:
            line += f" {exploration.lost_probes} gave no value far out, and were moved nearer."
        return line + (f" Found {count_of(found, 'design point')}." if found else "")
