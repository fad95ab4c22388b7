"""Subset simulation: a rare event as a chain of likelier ones (Au & Beck 2001)."""

from typing import Annotated

import numpy as np
from pydantic import Field

from protocol.tables import Number
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.guided.subsets import second_opinion, simulate_subsets
from reliability_server.results import Result
from reliability_server.sampling.options import SampleSizeOptions
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.systems import balanced


class Options(SampleSizeOptions):
    level_probability: Annotated[Number, Field(ge=0.01, le=0.5)] = 0.1
    """The probability of each level, given the one before."""


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    """Pf is the product of the levels' conditional probabilities. `samples` are for each level."""
    target, samples = options.target_cov, options.samples
    sampler = simulate_subsets(balanced(g, rng), rng, target, samples, options.level_probability)
    sampler.alternative = ', or use method = "auto"'
    details = {
        "thresholds": [*(level.threshold for level in sampler.levels), 0.0],
        "probabilities": [tally.estimate().pf for tally in sampler.tallies],
    }
    lines, warnings = second_opinion(sampler)
    lines = [sampler.account(), *lines]
    return conclude(sampler, target, samples, explanation=lines, details=details, warnings=warnings)
