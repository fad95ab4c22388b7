"""Active learning: runs are added where they tell most of the sign of G (Echard et al. 2011)."""

import math

import numpy as np
from scipy.special import ndtri

from protocol.arrays import Floats
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.surrogates.choosing import (
    audits,
    first_runs,
    furthest_from,
    most_telling,
    probes,
    probing_radius,
)
from reliability_server.surrogates.classifier import Classifier
from reliability_server.surrogates.modes import with_modes
from reliability_server.surrogates.population import DOUBT, Cloud, Population

MOST_INPUTS = 200
_SEEDS = 16
_MOST_AUDITS = 5  # rounds; at a kink some run is always a surprise
_NEGLIGIBLE = 1e-17


class Learner:
    """After `learn`, `classifier` is the surrogate and `cloud` a sample of where it may fail."""

    def __init__(self, g: LimitState, rng: np.random.Generator, batch_size: int = 1) -> None:
        self.g, self.rng, self.batch_size = g, rng, batch_size
        self.classifier = Classifier(with_modes(g))
        self.population = Population(g.dimension, rng)
        self.cloud: Cloud
        self.points: Floats = np.empty((0, g.dimension))
        self.history: list[tuple[int, float, float]] = []  # runs, Pf, the surrogate's c.o.v.
        self.skipped: Floats = np.empty((0, g.dimension))  # exploring runs that gave no value
        self._values: Floats = np.empty((0, len(self.classifier.parts)))
        self._noise: Floats = np.zeros(len(self.classifier.parts))
        self._examined = 0  # of the skipped runs
        self._probes_left = min(4 + 2 * g.dimension, 16)

    @property
    def values(self) -> Floats:
        return self.classifier.combine(self._values)

    @property
    def least_runs(self) -> int:
        """The size of the first design, in whole batches."""
        return self._whole_batches(self.g.dimension + 5)

    def learn(self, target_cov: float, most_runs: int) -> bool:
        """Whether the surrogate became accurate enough, in at most `most_runs` more runs."""
        end = self.g.runs.evaluations + min(most_runs, self.g.remaining)
        if len(self.points) == 0:
            self.run(first_runs(self.g.dimension, self.least_runs, self.rng), exploring=True)
        passes, audited, foreseen = 0, 0, True
        while True:
            self._survey()
            passes = passes + 1 if self._is_accurate(target_cov) else 0
            room = end - self.g.runs.evaluations
            if passes and len(far := self._probes()):
                if room < len(far):
                    return False
                self._probes_left -= len(far)
                self.run(far, exploring=True)
                passes = 0
            elif passes and 0 < len(nearer := self._failed_probes()) <= room:
                self._examined = len(self.skipped)
                self.run(nearer)
                passes = 0
            elif room <= 0 or (passes >= 2 and (foreseen or audited >= _MOST_AUDITS)):
                return passes > 0
            elif passes and self.history[-1][1] > 0:
                count = min(self._whole_batches(2), room)
                self.run(audits(self.classifier, self.cloud, self.points, count, self.rng))
                foreseen = all(part.foresaw(count) for part in self.classifier.parts)
                audited += 1
            else:
                self.run(self._next_runs(min(self.batch_size, room)))

    def _survey(self) -> None:
        failed = self.points[self.values <= 0]
        failed = failed[np.argsort(np.linalg.norm(failed, axis=1))]
        seeds = furthest_from(failed[:1], failed, _SEEDS) if len(failed) else failed
        self.cloud = self.population.draw(self.classifier, seeds)
        low, pf, high = (self.cloud.probability(score) for score in (-1.96, 0, 1.96))
        cov = (high - low) / (3.92 * min(pf, max(1 - pf, 0.05))) if pf > 0 else math.inf
        self.history.append((self.g.runs.evaluations, min(pf, 1.0), cov))
        self.g.runs.progress.estimate_improved(cov if pf > 0 else None, None)

    def _is_accurate(self, target_cov: float) -> bool:
        _, pf, cov = self.history[-1]
        possible = self.cloud.probability(DOUBT)
        if possible < _NEGLIGIBLE:
            return True
        return cov <= target_cov and possible <= (1 + 6 * target_cov) * pf

    def _probes(self) -> Floats:
        """A surrogate cannot doubt a failure mode that no run has felt, so look around for one."""
        runs, radius = np.vstack([self.points, self.skipped]), self._radius(0.0)
        if (
            count := self._whole_batches(len(probes(runs, radius, self._probes_left, self.rng)))
        ) == 0:
            return runs[:0]
        return probes(runs, radius, count, self.rng, closest=1.0)

    def _failed_probes(self) -> Floats:
        """Those that gave no value, drawn in to where a breakdown of the model would bear on Pf."""
        failed = self.skipped[self._examined :]
        lengths = np.linalg.norm(failed, axis=1, keepdims=True)
        return np.asarray(failed * np.minimum(self._radius(-0.5) / np.maximum(lengths, 1e-9), 1))

    def _radius(self, beyond: float) -> float:
        beta = -float(ndtri(np.clip(self.history[-1][1], _NEGLIGIBLE, 0.1)))
        return probing_radius(beta + beyond, self.g.dimension)

    def _next_runs(self, count: int) -> Floats:
        if self.cloud.probability(DOUBT) < _NEGLIGIBLE:
            return furthest_from(self.points, self.population.frontier, count)
        return most_telling(self.classifier, self.cloud, count, self.rng)

    def run(self, u: Floats, exploring: bool = False) -> None:
        """Far from where Pf is decided a model may break down, and that does no harm."""
        states = list(self.classifier.states.values())
        values = self.g.joint_values(states, u, trial=True)
        works = ~np.isnan(values).any(axis=1)
        matters = ~works if not exploring or works.mean() < 0.5 else np.zeros(len(u), dtype=bool)
        if matters.any():
            values[matters], works = self.g.joint_values(states, u[matters]), works | matters
        self.skipped = np.vstack([self.skipped, u[~works]])
        if len(self.points) == 0:
            self._noise = np.array([np.median(state.noise(u[works])) for state in states])
        if works.any():
            self.points = np.vstack([self.points, u[works]])
            self._values = np.vstack([self._values, values[works]])
            self.classifier.learn(self.points, self._values, self._noise)

    def _whole_batches(self, count: int) -> int:
        return self.batch_size * math.ceil(count / self.batch_size)
