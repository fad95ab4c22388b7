"""Subset simulation: a rare event as a chain of likelier ones (Au & Beck 2001)."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from protocol.tables import Number
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.results import Result
from reliability_server.sampling.options import SampleSizeOptions
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.splitting import SplittingSampler, run_pilot
from reliability_server.sampling.systems import balanced

_SAMPLES_FOR_A_BOUND = 4000


class Options(SampleSizeOptions):
    level_probability: Annotated[Number, Field(ge=0.01, le=0.5)] = 0.1
    """The probability of each level, given the one before."""


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    """Pf is the product of the levels' conditional probabilities. `samples` are for each level."""
    g = balanced(g, rng)
    size = min(max(g.remaining // 30, 100), 1000)
    pilot = run_pilot(g, rng, options.level_probability, size)
    sampler = SplittingSampler(g, rng, pilot.levels)
    most = _SAMPLES_FOR_A_BOUND if pilot.exhausted and not options.samples else math.inf
    sampler.run(options.target_cov, options.samples, most)
    account = (
        f"A pilot run set {len(pilot.levels) + 1} levels, and each got about {sampler.samples:,} "
        "samples. The interval counts the correlation within and between the chains."
    )
    if not pilot.levels:
        account = f"A pilot run found no use for levels: the {sampler.samples:,} samples are plain."
    details = {
        "thresholds": [*(level.threshold for level in pilot.levels), 0.0],
        "probabilities": [tally.estimate().pf for tally in sampler.tallies],
    }
    return conclude(
        sampler, options.target_cov, options.samples, explanation=[account], details=details
    )
