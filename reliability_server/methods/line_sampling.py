"""Line sampling: Pf is exact along each line, and only the lines are random."""

import numpy as np

from reliability_server.evaluation.limit_state import LimitState
from reliability_server.results import Result, no_answer
from reliability_server.sampling.lines import LineSampler
from reliability_server.sampling.options import SampleSizeOptions
from reliability_server.sampling.outcome import conclude
from reliability_server.sampling.regions import count_of, locate
from reliability_server.sampling.systems import balanced


class Options(SampleSizeOptions):
    pass


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    """Koutsourelakis, Pradlwarter & Schuëller 2004. `samples` are the lines of each direction."""
    regions = locate(g, rng)
    if regions.points:
        directions = np.array([point.alpha for point in regions.points])
        betas = np.array([point.beta for point in regions.points])
    else:
        centres = regions.density.centres[regions.density.centres.any(axis=1)]
        betas = np.linalg.norm(centres, axis=1)
        directions = centres / betas[:, None]
    if not len(betas):
        message = "No direction leads to failure, and lines need one. Use auto or subset."
        return no_answer("no_direction", message, explanation=[regions.account])
    sampler = LineSampler(balanced(g, rng), rng, directions, betas)
    sampler.place_nodes()
    sampler.run(options.target_cov, options.samples)
    count = len(sampler.betas)
    account = (
        f"Searched {count_of(count * sampler.samples, 'line')} in {count_of(count, 'direction')}, "
        f"with {sampler.runs_per_sample / count:.1f} runs a line."
    )
    return conclude(
        sampler,
        options.target_cov,
        options.samples,
        explanation=[regions.account, account],
        **regions.known(lines=count * sampler.samples),
    )
