"""Importance sampling (Bucher & Macke 4.2)."""

from typing import Protocol

import numpy as np

from protocol.arrays import Floats
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.sampling.estimate import Estimate, Tally
from reliability_server.sampling.fitting import adapt, clipped
from reliability_server.sampling.mixture import Mixture
from reliability_server.sampling.sampler import Sampler


class Density(Protocol):
    @property
    def largest_weight(self) -> float: ...

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]: ...


class ImportanceSampler(Sampler):
    """With `survival` it estimates 1 - Pf, which is the rare event where Pf is near 1."""

    def __init__(
        self, g: LimitState, rng: np.random.Generator, density: Density, survival: bool = False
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

    def account(self) -> str:
        event = "safe samples" if self.survival else "failures"
        return (
            f"Drew {self.samples:,} samples. Their weights are worth "
            f"{self.estimate().hits:,.0f} {event} of equal weight."
        )


def adapted(
    g: LimitState,
    rng: np.random.Generator,
    start: Mixture,
    rounds: int,
    defensive: float,
    survival: bool = False,
) -> Mixture:
    """A density fitted to the failures of some rounds of samples.

    It is narrower than the inputs' law, which alone would give the weights an infinite variance.
    So its defensive share has laws of unit spread at the same centres, besides the inputs' own.
    """

    def defended(fitted: Mixture) -> Mixture:
        return fitted.blend(Mixture.about(fitted.centres, fitted.shares).defended(0.25), defensive)

    fitted = start
    wanted = min(40 + 10 * g.dimension, 400) * min(len(start.parts), 4)
    for _ in range(rounds):
        sampler = ImportanceSampler(g, rng, defended(fitted), survival)
        most = min(30 * wanted, g.remaining // (2 * rounds))
        while len(sampler.failures.points) < min(wanted, 900) and sampler.samples < most:
            sampler.run(1.0, min(sampler.samples + wanted, most))
        failures = sampler.failures
        if len(failures.points):
            limit = max(int(len(failures.points) ** 0.5 / 2), 1)
            fitted = adapt(fitted, failures.points, clipped(failures.weights, limit))
    return defended(fitted)
