"""Importance sampling (Bucher & Macke 4.2)."""

import numpy as np

from reliability_server.evaluation.limit_state import LimitState
from reliability_server.sampling.estimate import Estimate, Tally
from reliability_server.sampling.mixture import Mixture
from reliability_server.sampling.sampler import Sampler


class ImportanceSampler(Sampler):
    """With `survival` it estimates 1 - Pf, which is the rare event where Pf is near 1."""

    def __init__(
        self, g: LimitState, rng: np.random.Generator, density: Mixture, survival: bool = False
    ) -> None:
        super().__init__(g, rng)
        self.density, self.survival = density, survival
        self._tally = Tally()

    def draw(self, count: int) -> None:
        u, weights = self.density.draw(count, self.rng)
        hit = self.g.fails(u) != self.survival
        self._tally.add(weights * hit)
        self.failures.add(u[hit], weights[hit])

    def estimate(self) -> Estimate:
        estimate = self._tally.estimate(self.density.largest_weight)
        return estimate.complement() if self.survival and self._tally.count else estimate
