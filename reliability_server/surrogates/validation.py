"""Pf on a polynomial surface, and how far model runs on and around it bear that out."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, stdtrit

from protocol.arrays import Floats
from reliability_server.design_points import DesignPoint, find_design_point, find_design_points
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.sampling.failures import Failures
from reliability_server.sampling.fitting import resample
from reliability_server.sampling.importance import ImportanceSampler
from reliability_server.sampling.mixture import Mixture
from reliability_server.surrogates.choosing import probes, probing_radius
from reliability_server.surrogates.covariance import squared_distances
from reliability_server.surrogates.polynomial import Polynomial
from reliability_server.surrogates.stand_in import stand_ins

Model: TypeAlias = Callable[[Floats], Floats]  # G on the surface's scale; NaN where a run fails
_NEAR = 0.5  # standard deviations, within which the two limit states are the same one


@dataclass(frozen=True)
class Validation:
    pf: float  # of the surface
    interval: tuple[float, float]  # of the model's, 95 %
    missed: int  # runs that are past the model's limit state, though far from the surface's

    def including(self, pf: float) -> tuple[float, float]:
        return min(self.interval[0], pf), max(self.interval[1], pf)

    def factor(self, pf: float) -> float:
        """By which the rarer of `pf` and 1 - `pf` may be off."""
        low, high = self.including(pf)
        if pf > 0.5:
            low, pf, high = 1 - high, 1 - pf, 1 - low
        return max(pf / low, high / pf) if low > 0 else math.inf


def as_limit_state(surface: Polynomial) -> LimitState:
    return stand_ins(len(surface.centre), [surface.values], [surface.gradients])[0]


def design_point_of(surface: Polynomial) -> DesignPoint:
    """The one near the centre: far from its runs a polynomial has branches that mean nothing."""
    return find_design_point(as_limit_state(surface), surface.centre, tolerance=1e-6)


def validate(
    surface: Polynomial,
    point: DesignPoint,
    model: Model,
    checks: int,
    target_cov: float,
    rng: np.random.Generator,
) -> Validation:
    """With `checks` runs of each of three kinds. With none, the design point's run must do."""
    side = np.copysign(1, point.beta)
    sampler = _sample(surface, point, model if checks else None, target_cov, rng)
    found = sampler.estimate()
    rare, pf = found.pf, found.pf if side > 0 else 1 - found.pf
    if not 0 < rare < 1:
        return Validation(pf, (0.0, 1.0), 0)
    on = _projected(surface, _spread_over(sampler.failures, point, checks, rng))
    beside, weights = _on_tangent_plane(point, checks, rng)
    around = probes(point.u[None], probing_radius(abs(point.beta), len(point.u)), checks, rng)
    values = np.split(model(np.vstack([on, beside, around])), [len(on), len(on) + len(beside)])

    # The model's limit state lies G / |grad| further on, which changes the probability along there.
    gradients = surface.gradients(on)
    slopes = np.linalg.norm(gradients, axis=1)
    distance = -side * (on * gradients).sum(axis=1) / slopes
    further = side * (values[0] - surface.values(on)) / slopes
    low, high = _span(np.expm1(log_ndtr(-distance - further) - log_ndtr(-distance)))
    if checks:
        # The same across the tangent plane, which also sees where the surface is too safe.
        slope = side * np.linalg.norm(point.gradient)
        true, fitted = (
            ndtr(-abs(point.beta) - g / slope) for g in (values[1], surface.values(beside))
        )
        below, above = _span(weights * (true - fitted) / max(rare, np.mean(weights * fitted)))
        low, high = min(low, below), max(high, above)
    ends = np.clip(
        [(1 + low) * (rare - 3 * found.error), (1 + high) * (rare + 3 * found.error)], 0, 1
    )
    low, high = ends if side > 0 else 1 - ends[::-1]

    reach = _NEAR * np.linalg.norm(surface.gradients(around), axis=1)
    missed = (side * values[2] <= 0) & (side * surface.values(around) > reach)
    return Validation(pf, (float(low), float(high)), int(missed.sum()))


def _sample(
    surface: Polynomial,
    point: DesignPoint,
    model: Model | None,
    target_cov: float,
    rng: np.random.Generator,
) -> ImportanceSampler:
    """The side beyond the design point, and beyond each other one that a run confirms."""
    survey = find_design_points(as_limit_state(surface), rng, starts=[point.u], probes=40)
    others = [other for other in survey.points if np.linalg.norm(other.u - point.u) > 1]
    centres = np.array([each.u for each in [point, *others]])
    real = np.arange(len(centres)) == 0
    if others and model is not None:
        slopes = np.linalg.norm(surface.gradients(centres[1:]), axis=1)
        real[1:] = np.abs(model(centres[1:])) < _NEAR * slopes

    def values(u: Floats) -> Floats:
        trusted = real[squared_distances(u, centres).argmin(axis=1)]
        return np.where(trusted, np.copysign(1, point.beta) * surface.values(u), 1.0)

    g = stand_ins(len(point.u), [values])[0]
    sampler = ImportanceSampler(g, rng, Mixture.about(centres[real]).defended(0.1))
    sampler.run(target_cov, most=500_000)
    return sampler


def _projected(surface: Polynomial, u: Floats) -> Floats:
    for _ in range(8):
        gradients = surface.gradients(u)
        u = u - gradients * (surface.values(u) / (gradients**2).sum(axis=1))[:, None]
    return u


def _spread_over(
    failures: Failures, point: DesignPoint, count: int, rng: np.random.Generator
) -> Floats:
    """Failures by their probability, in strata of the distance from the design point."""
    if count == 0:
        return point.u[None]
    order = np.argsort(np.linalg.norm(failures.points - point.u, axis=1))
    return failures.points[order[resample(failures.weights[order], count, rng)]]


def _on_tangent_plane(
    point: DesignPoint, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A Latin hypercube with its weights. It is wide, since a surface is worst far out."""
    dimension = len(point.u)
    strata = rng.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    spread = 1 + 0.7 / np.sqrt(max(dimension - 1, 1))
    z = spread * ndtri((strata + rng.uniform(0.05, 0.95, strata.shape)) / max(count, 1))
    z -= np.outer(z @ point.alpha, point.alpha)
    weights = spread ** (dimension - 1) * np.exp((z**2).sum(axis=1) * (spread**-2 - 1) / 2)
    return point.u + z, weights


def _span(changes: Floats) -> tuple[float, float]:
    """Bounds on the mean of a few skewed values: wider than Student's, and never excluding 0."""
    known = changes[~np.isnan(changes)]
    if len(known) < min(len(changes), 2):
        return -1.0, math.inf
    error = 0.0
    if len(known) > 1:
        error = float(stdtrit(len(known) - 1, 0.995) * known.std(ddof=1)) / math.sqrt(len(known))
    return min(known.mean() - error, 0.0), max(known.mean() + error, 0.0)
