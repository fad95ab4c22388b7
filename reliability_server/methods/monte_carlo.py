"""Monte Carlo simulation (Bucher & Macke 4.1)."""

from typing import Annotated, Literal

import numpy as np

from protocol.errors import InputError
from protocol.tables import AnySpelling
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.results import Result
from reliability_server.sampling.options import SampleSizeOptions
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.plain import (
    MOST_SOBOL_INPUTS,
    REPLICATES,
    EvenSampler,
    PlainSampler,
)

_KINDS = {
    "random": "independent samples",
    "latin_hypercube": f"samples in {REPLICATES} independent sets of Latin hypercubes",
    "sobol": f"samples in {REPLICATES} independently scrambled Sobol sequences",
}


class Options(SampleSizeOptions):
    design: Annotated[Literal["random", "latin_hypercube", "sobol"], AnySpelling] = "random"
    """How the samples are spread. The even designs gain most with few inputs and a large Pf."""


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    """Pf is the share of the samples that fail."""
    if options.design == "sobol" and g.dimension > MOST_SOBOL_INPUTS:
        message = f"sobol takes at most {MOST_SOBOL_INPUTS:,} inputs; use latin_hypercube"
        raise InputError(message, ("design",))
    design = options.design
    sampler = PlainSampler(g, rng) if design == "random" else EvenSampler(g, rng, design)
    sampler.run(options.target_cov, options.samples)
    failures = int(sampler.estimate().hits)
    return conclude(
        sampler,
        options.target_cov,
        options.samples,
        explanation=[f"{failures:,} of {sampler.samples:,} {_KINDS[design]} failed."],
        details={"failures": failures},
    )
