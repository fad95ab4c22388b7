"""An unbiased estimate of Pf from few runs: two-phase sampling with the surrogate as a control.

The surrogate screens many weighted candidates. A few are run on the true model, each with a known
chance, and correct its count (the difference estimator: Särndal, Swensson & Wretman 1992). So a
wrong surrogate costs variance, which the runs measure, and no bias.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from protocol.arrays import Floats
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided.cloud import Cloud, doubt_of
from reliability_server.sampling.estimate import Estimate, Tally
from reliability_server.sampling.fitting import resample
from reliability_server.sampling.sampler import Sampler

_DISTRUST = 0.1  # as if 1 in 100 of the surrogate's surest signs near failure were wrong
_CORE = 1.5  # in units of Pf: the predicted failures, and the safe points next to them
_CANDIDATES_SHARE = 0.45  # of the allowed error
_MOST_CANDIDATES = 300  # for each run
_MOST_NUMBERS = 2**21  # in the candidates of one lot, which bounds the memory
_REMEMBERED = 2000


class _Lot(NamedTuple):
    others: Floats  # the surrogate's term for each candidate that is not run
    u: Floats  # those that are run
    terms: Floats  # the surrogate's term for each of these
    factors: Floats  # its weight over its chance


class ScreenedSampler(Sampler):
    """A sample is one run, with the candidates that it stands for."""

    def __init__(
        self, g: LimitState, cloud: Cloud, rng: np.random.Generator, target: float, setbacks: int
    ) -> None:
        """After each of its `setbacks` the surrogate is trusted less, and tested on more runs."""
        super().__init__(g, rng)
        self._surrogate, self._cloud = cloud.surrogate, cloud
        self._caution = 1.3 * 1.3**setbacks
        self._decay = 1 + 0.5 / (1 + setbacks)
        self._tally = Tally()
        self.runs = self.wrong = 0
        self._seen: list[tuple[Floats, Floats]] = []

        pf, failing = cloud.pf, cloud.means <= 0
        allowed = Estimate(pf, 0, (0, 1), 0).allowed_error(target) / pf
        weights, effort = cloud.weights / pf, self._effort(cloud.means, cloud.margins)
        total = float((weights * effort).mean())
        errors = ndtr(-np.abs(cloud.margins))
        variance = total * float((weights * errors / np.maximum(effort, 1e-300)).mean())
        # The runs at which the errors that the surrogate expects, and one that it does not, fit in.
        room, unseen = (1 - _CANDIDATES_SHARE**2) * allowed**2, total / _DISTRUST
        self.forecast = (variance + math.sqrt(variance**2 + 4 * room * unseen**2)) / (2 * room)
        self.first_batch = int(np.clip(1.1 * self.forecast, 64 * 1.6**setbacks, 256 * 2**setbacks))
        scatter = np.var(weights * np.maximum(failing, errors)) / (_CANDIDATES_SHARE * allowed) ** 2
        self.forecast = max(self.forecast, float(scatter) / _MOST_CANDIDATES)
        self._candidates = int(np.clip(scatter / self.forecast, 20, _MOST_CANDIDATES))
        self._rate = 1 / (self._candidates * total * pf)
        self.largest_batch = min(self.largest_batch, 2048)

    def draw(self, count: int) -> None:
        density = self._cloud.density
        width = self._candidates * (self._surrogate.view.dimension + len(density.parts))
        size = max(_MOST_NUMBERS // width, 1)
        lots = [self._screen(min(size, count - done)) for done in range(0, count, size)]
        others, u, terms, factors = (np.concatenate(column) for column in zip(*lots, strict=True))
        failed = self.g.fails(u) if len(u) else np.zeros(0, dtype=bool)
        corrections = (1.0 * failed - (terms > 0)) * factors
        self._tally.add(np.append(others, terms + corrections))
        if self.runs < _REMEMBERED:
            self._seen.append((u, np.abs(corrections)))
        self.runs += len(u)
        self.wrong += int(np.count_nonzero(corrections))

    def estimate(self) -> Estimate:
        """The error allows for one more wrong sign than was seen, where the surrogate is surest."""
        unseen = 1 / (self._rate * _DISTRUST * max(self._tally.count, 1))
        return self._tally.estimate(np.inf, unseen)

    def lessons(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Some runs with their values and corrections, the most surprising first."""
        u, sizes = (np.concatenate(column) for column in zip(*self._seen, strict=True))
        rows = np.lexsort((self.rng.random(len(u)), -sizes))[:count]
        return u[rows], self.g.values(u[rows], trial=True), sizes[rows] / self._tally.count

    def _screen(self, count: int) -> _Lot:
        """Choose about `count` runs among new candidates."""
        z, weights = self._cloud.density.draw(count * self._candidates, self.rng)
        means, margins = self._surrogate.predict(z)
        chances = np.minimum(self._rate * weights * self._effort(means, margins), 1)
        # Systematic sampling in the order of the predictions spreads the runs over them all.
        order = np.argsort(means)
        totals = np.floor(np.cumsum(np.append(self.rng.random(), chances[order])))
        chosen = order[np.diff(totals) > 0]
        u = self._surrogate.view.lift(z[chosen], self.rng)
        self._keep_failures(z, weights * ndtr(-margins), count)
        terms = weights * (means <= 0)
        return _Lot(np.delete(terms, chosen), u, terms[chosen], weights[chosen] / chances[chosen])

    def _effort(self, means: Floats, margins: Floats) -> Floats:
        """The density of the runs, relative to the inputs' law. It is nowhere zero."""
        cloud = self._cloud
        near = self._nearness(means, cloud.means) + self._nearness(margins, cloud.margins)
        return np.asarray(np.hypot(doubt_of(margins / self._caution), _DISTRUST * near / 2))

    def _nearness(self, scores: Floats, known: Floats) -> Floats:
        """1 in the core, and falling as a power of the probability of a lower score."""
        order, cloud = np.argsort(known), self._cloud
        masses = np.cumsum(cloud.weights[order]) / len(order)
        ranks = np.interp(scores, known[order], masses / (_CORE * cloud.pf))
        return np.asarray(np.maximum(np.where(scores <= 0, 1, ranks), 1) ** -self._decay)

    def _keep_failures(self, z: Floats, weights: Floats, count: int) -> None:
        """For the importance factors, the surrogate's failures tell more than the few true ones."""
        if weights.any() and len(self.failures.points) < 1000:
            rows = resample(weights, min(10 * count, 1000), self.rng)
            self.failures.add(self._surrogate.view.lift(z[rows], self.rng))
