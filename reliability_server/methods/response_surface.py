"""Pf of a polynomial that is fitted near the design point (Bucher & Macke 5; Sudret & Der
Kiureghian 2000, I, 4.5)."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.special import ndtr, ndtri

from protocol.arrays import Floats
from protocol.model import Notice
from protocol.tables import AnySpelling, Count, Integer, Positive
from reliability_server.design_points import DesignPoint
from reliability_server.design_points.point import norm
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.methods import sorm
from reliability_server.results import Result, no_answer
from reliability_server.surrogates.experiments import (
    Experiments,
    NoSurface,
    Surface,
    SurfaceOptions,
)
from reliability_server.surrogates.validation import as_limit_state, design_point_of, validate

_LONGEST_MOVE = 6.0  # of the centre, in standard deviations
_DOUBTFUL, _USELESS = 1.3, 5.0  # factors on Pf: a warning, and no answer


class Options(SurfaceOptions):
    scheme: Annotated[Literal["iterated", "bucher_bourgund", "single"], AnySpelling] = "iterated"
    """Move the design until it settles; or once, which takes 4N + 3 runs; or not at all."""
    recentre: Annotated[Literal["interpolated", "design_point"], AnySpelling] = "interpolated"
    """The next centre: where G is about 0 on the way to the design point, or that point itself."""
    tolerance: Positive = 0.01
    """The iteration ends when beta changes by less than this."""
    max_iterations: Annotated[Count, Field(le=200)] = 15
    """The most surfaces that the iteration may fit."""
    then: Annotated[Literal["sampling", "form", "sorm"], AnySpelling] = "sampling"
    """What is applied to the last surface."""
    checks: Annotated[Integer, Field(ge=0, le=500)] = 6
    """Model runs that test the last surface, of each of three kinds. They give the interval."""
    target_cov: Annotated[Positive, Field(le=1)] = 0.01
    """Of the sampling on the surface, which takes no model runs."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        idle = {"tolerance", "max_iterations"} if self.scheme != "iterated" else set()
        idle |= {"recentre"} if self.scheme == "single" else set()
        if given := sorted(self.model_fields_set & idle):
            raise ValueError(f'{given[0]} does not apply with scheme = "{self.scheme}"; remove it')
        if self.checks in (1, 2):
            raise ValueError("checks gives an interval only from 3 up; raise it, or set it to 0")
        return self


@dataclass(frozen=True)
class Step:
    surface: Surface
    point: DesignPoint  # the surface's
    gap: float  # how much further the model's limit state lies, by its value at that point
    evaluations: int


def run(g: LimitState, options: Options, rng: np.random.Generator) -> Result:
    if options.scheme == "bucher_bourgund" and options.surface is None:
        options = options.model_copy(update={"surface": "quadratic"})
    steps: list[Step] = []
    try:
        _adapt(Experiments([g], options, rng), options, steps)
    except NoSurface as error:
        return no_answer("no_surface", str(error), **_record(steps))
    known = _record(steps)
    if options.scheme == "iterated" and not _settled(steps, options.tolerance):
        message = (
            f'The surfaces had not settled after {len(steps)} steps. Try scale = "log", a '
            "richer surface or a smaller spread; or use active_learning."
        )
        return no_answer("max_iterations", message, **known)
    return _conclude(g, steps[-1], options, rng, known)


def _adapt(experiments: Experiments, options: Options, steps: list[Step]) -> None:
    centre: Floats = np.zeros(experiments.g.dimension)
    most = {"single": 1, "bucher_bourgund": 2}.get(options.scheme, options.max_iterations)
    while len(steps) < most and not _settled(steps, options.tolerance):
        spread = options.spread[min(len(steps), len(options.spread) - 1)]
        surface = experiments.surfaces(centre, spread)[0]
        polynomial = surface.regression.polynomial
        point = design_point_of(polynomial)
        if not point.converged:  # it bends away from 0; its tangent plane still shows the way
            point = design_point_of(replace(polynomial, hessian=0 * polynomial.hessian))
            point = replace(point, status="no_surface")
        if not point.alpha.any() or (len(steps) + 1 == most and not point.converged):
            raise NoSurface(
                "The surface reaches G = 0 nowhere near its runs. Try surface = "
                '"full_quadratic", scale = "log" or another spread; or use active_learning.'
            )
        move = point.u - centre
        target = centre + move * _LONGEST_MOVE / max(norm(move), _LONGEST_MOVE)
        at_centre, at_target = surface.scaled(experiments.run(np.array([centre, target]))[:, 0])
        gap = at_target / norm(point.gradient) if norm(move) <= _LONGEST_MOVE else np.inf
        steps.append(Step(surface, point, float(gap), experiments.g.runs.evaluations))
        share = 1.0
        if (
            options.recentre == "interpolated"
            and abs(at_target) < abs(at_centre - at_target) < np.inf
        ):
            share = at_centre / (at_centre - at_target)  # Sudret & Der Kiureghian's (4.93)
        if abs(at_centre) < 0.5 * norm(point.gradient):
            share = 1.0  # the centre is on the limit state already, and must slide along it
        centre = centre + share * (target - centre)


def _settled(steps: list[Step], tolerance: float) -> bool:
    if len(steps) < 2 or not (steps[-1].point.converged and np.isfinite(steps[-1].gap)):
        return False
    last, before = steps[-1].point, steps[-2].point
    return abs(last.beta - before.beta) < tolerance and norm(last.u - before.u) < tolerance**0.5 * 2


def _conclude(
    g: LimitState, step: Step, options: Options, rng: np.random.Generator, known: dict[str, Any]
) -> Result:
    surface, point = step.surface, step.point
    polynomial = surface.regression.polynomial
    if not np.isfinite(step.gap):
        message = f"The surface's design point, at beta = {point.beta:.3g}, is far from its runs."
        return no_answer("poor_fit", f"{message} Iterate, or use active_learning.", **known)

    def model(u: Floats) -> Floats:
        return surface.scaled(g.values(u, trial=True))

    found = validate(polynomial, point, model, options.checks, options.target_cov, rng)
    pf = float(ndtr(-point.beta)) if options.then == "form" else found.pf
    if options.then == "sorm":
        surrogate = as_limit_state(polynomial)
        start = dict(zip(surrogate.space.variables, point.u.tolist(), strict=True))
        curved = sorm.run(surrogate, sorm.Options(start=start, probes=0), rng)
        if curved.pf is None:
            return no_answer(curved.warnings[0].code, curved.warnings[0].message, **known)
        pf = curved.pf
    factor, missed = found.factor(pf), found.missed
    warnings = _doubts(step, options, factor, missed)
    if missed or factor > _USELESS:
        return no_answer(warnings[0].code, warnings[0].message, **known)
    names = {"sampling": "response surface", "form": "first-order", "sorm": "second-order"}
    return Result(
        status="converged",
        pf=pf,
        beta=point.beta if options.then == "form" else -float(ndtri(pf)),
        approximation=names[options.then],
        interval=found.including(pf) if options.checks else None,
        design_point=g.space.by_name(g.space.to_physical(point.u[None])[0]),
        importance=g.space.importance(point.alpha),
        warnings=tuple(warnings),
        **known,
    )


def _doubts(step: Step, options: Options, factor: float, missed: int) -> list[Notice]:
    remedy = 'Try scale = "log" or surface = "full_quadratic"; or use active_learning.'
    error = step.surface.regression.statistics["leave_one_out"]
    doubts = []
    if missed:
        message = (
            f"{missed} model runs passed the limit state far from where the surface does, so there "
            "is a failure region that it lacks. Use active_learning or auto."
        )
        doubts.append(Notice("other_failure_region", message))
    if factor > _DOUBTFUL:
        size = f"a factor of {factor:.2g}" if factor < 100 else "any factor"
        message = f"Runs of the model show that this Pf may be off by {size}. {remedy}"
        doubts.append(Notice("poor_fit", message))
    elif error > 0.1:
        message = (
            f"The surface predicts its own runs badly: the leave-one-out error is {error:.2g}."
        )
        doubts.append(Notice("poor_fit", f"{message} {remedy}"))
    if not options.checks:
        message = "With checks = 0 the surface was tested at its design point alone."
        doubts.append(Notice("unchecked", message))
    return doubts


def _record(steps: list[Step]) -> dict[str, Any]:
    if not steps:
        return {}
    last = steps[-1]
    each = [
        {**step.surface.regression.statistics, "u": step.point.u.tolist(), "beta": step.point.beta}
        for step in steps
    ]
    return {
        "iterations": len(steps),
        "history": {
            "evaluations": [step.evaluations for step in steps],
            "beta": [step.point.beta for step in steps],
        },
        "explanation": (
            f"Surface {len(steps)} has its design point at beta = {last.point.beta:.3f}; the "
            f"model's value there puts its own limit state at {last.point.beta + last.gap:.3f}.",
            last.surface.describe(),
        ),
        "details": {**last.surface.details(), **each[-1], "gap": last.gap, "steps": each},
    }
