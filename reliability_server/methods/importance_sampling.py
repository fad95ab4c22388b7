"""Importance sampling at the design points (Bucher & Macke 4.2)."""

import numpy as np

from reliability_server.evaluation.limit_state import LimitState
from reliability_server.results import Result
from reliability_server.sampling.importance import ImportanceSampler
from reliability_server.sampling.options import DefendedOptions
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.regions import locate


class Options(DefendedOptions):
    pass


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    """Their (4.11), with a mixture of the densities (4.22) of all design points."""
    regions = locate(g, rng)
    density = regions.density.defended(options.defensive)
    sampler = ImportanceSampler(g, rng, density, regions.survival)
    sampler.run(options.target_cov, options.samples)
    return conclude(
        sampler,
        options.target_cov,
        options.samples,
        explanation=[regions.account, sampler.account()],
        **regions.known(effective_failures=sampler.estimate().hits),
    )
