"""Where the failure regions are, for the methods that centre their samples on them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, softmax

from protocol.model import Notice
from reliability_server.design_points import DesignPoint, find_design_points
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.sampling.fitting import effective_size, find_centres, shrunk
from reliability_server.sampling.mixture import Mixture
from reliability_server.sampling.splitting import run_pilot
from reliability_server.sampling.systems import balanced

_CHECK_SAMPLES = 32


@dataclass(frozen=True)
class Regions:
    density: Mixture  # a unit normal law on each region
    points: list[DesignPoint]  # nearest first; none if the regions came from a pilot sample
    survival: bool  # most samples fail, and the regions are those that do not
    account: str
    warnings: tuple[Notice, ...] = ()

    def known(self, **details: Any) -> dict[str, Any]:
        """What a result says of the design points: keywords of `conclude`."""
        return {
            "design_point": self.points[0].u if self.points else None,
            "details": {"betas": [point.beta for point in self.points], **details},
            "warnings": self.warnings,
        }


def locate(g: LimitState, rng: np.random.Generator) -> Regions:
    """At the design points; or where a pilot sample fails, if they are missing or mislead."""
    survey = find_design_points(g, rng, tolerance=0.01, max_runs=g.remaining // 2)
    points = list(survey.points)
    if not points:
        return from_pilot(g, rng, "No design point was found")
    survival = points[0].beta < 0
    if survival and points[0].beta < -0.5:
        failing = g.fails(rng.standard_normal((_CHECK_SAMPLES, g.dimension))).mean()
        if failing < 0.25:
            return from_pilot(g, rng, "The origin fails although most samples do not")
    listing = ", ".join(f"{point.beta:.3f}" for point in points[:6]) + ", ..." * (len(points) > 6)
    account = f"Found {count_of(len(points), 'design point')}, at beta {listing}."
    density = density_at(points)
    return Regions(density, points, survival, account, () if survey.complete else (_INCOMPLETE,))


def density_at(points: list[DesignPoint]) -> Mixture:
    betas = np.abs([point.beta for point in points])
    shares = 0.8 * softmax(log_ndtr(-betas)) + 0.2 / len(points)  # first order may be far off
    return Mixture.about(np.array([point.u for point in points]), shares)


def from_pilot(g: LimitState, rng: np.random.Generator, cause: str) -> Regions:
    failures, weights = run_pilot(balanced(g, rng), rng).families()
    if len(failures) < 2:
        account = f"{cause}, and a pilot run saw no failure region: the samples are plain ones."
        return Regions(Mixture.standard(g.dimension), [], False, account)
    centres, shares = find_centres(failures, weights, rng)
    sizes = effective_size(weights) * shares
    centres = np.array([shrunk(c, 0 * c, n) for c, n in zip(centres, sizes, strict=True)])
    account = f"{cause}. A pilot run of subset simulation found {count_of(len(centres), 'region')}."
    return Regions(Mixture.about(centres, shares), [], False, account)


def count_of(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


_INCOMPLETE = Notice(
    "regions_missed",
    "The search for design points was cut short, so a failure region may be missing and Pf too "
    "low. Compare with the method auto or subset.",
)
