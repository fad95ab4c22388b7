"""Adaptive sampling: the density takes the mean and covariance of the failures (Bucher 1988)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from protocol.tables import Count
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.results import Result
from reliability_server.sampling.importance import ImportanceSampler, adapted
from reliability_server.sampling.options import DefendedOptions
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.regions import count_of, locate


class Options(DefendedOptions):
    adaptations: Annotated[Count, Field(le=20)] = 2
    """How often the density is fitted to new failures, before the samples that count."""


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    """Bucher & Macke 4.3, with one normal law for each failure region.

    The samples that shaped the density are left out of the estimate, which they would bias.
    """
    regions = locate(g, rng)
    before = g.runs.evaluations
    density = adapted(
        g, rng, regions.density, options.adaptations, options.defensive, regions.survival
    )
    account = (
        f"Fitted the density to the failures {count_of(options.adaptations, 'time')}, "
        f"with {g.runs.evaluations - before:,} runs."
    )
    sampler = ImportanceSampler(g, rng, density, regions.survival)
    sampler.run(options.target_cov, options.samples)
    means = density.centres[: len(regions.density.parts)].tolist()
    return conclude(
        sampler,
        options.target_cov,
        options.samples,
        explanation=[regions.account, account, sampler.account()],
        **regions.known(effective_failures=sampler.estimate().hits, means=means),
    )
