"""Polynomial surfaces in place of the model, for a transformation (Kadry 2007, II.2.3.1)."""

from dataclasses import replace
from typing import Any

import numpy as np

from protocol.arrays import Floats
from protocol.model import Notice
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.surrogates.experiments import Experiments, SurfaceOptions
from reliability_server.surrogates.stand_in import stand_ins
from reliability_server.surrogates.validation import design_point_of, validate
from reliability_server.transformation.request import Answer, Law

_CHECKS = 4  # model runs of each kind, at each of the outermost levels


class Surfaces:
    """One design about the origin, and a surface for each function."""

    def __init__(
        self, functions: list[LimitState], options: SurfaceOptions, rng: np.random.Generator
    ) -> None:
        self.functions, self.rng = functions, rng
        dimension = functions[0].dimension
        experiments = Experiments(functions, options, rng)
        self.surfaces = experiments.surfaces(np.zeros(dimension), options.spread[0])
        self.stand_ins = stand_ins(dimension, [surface.values for surface in self.surfaces])

    def details(self) -> dict[str, Any]:
        return self.surfaces[0].details()

    def describe(self) -> str:
        return f"The model was replaced by a polynomial surface. {self.surfaces[0].describe()}"

    def doubts(self) -> list[Notice]:
        """By the leave-one-out error alone, where there are no levels to check."""
        errors = [surface.regression.statistics["leave_one_out"] for surface in self.surfaces]
        if all(error < 1e-3 for error in errors):
            return []
        message = 'The surfaces do not predict their own runs to 3 %. Try using = "model".'
        return [Notice("poor_fit", message)]

    def checked(self, answer: Answer) -> Answer:
        """With the surface's own error added, as model runs at the outermost levels show it."""
        levels = np.append(answer.density.levels, answer.quantiles.levels)
        error = max(self._error(0, level) for level in {levels.min(), levels.max()})
        errors = [self._error(index + 1, 0.0) for index in range(len(answer.failures))]
        warnings = list(answer.warnings)
        for worst, what in ((max(errors, default=0), "Pf"), (error, "the tails of the density")):
            if worst > 0.2:
                size = f"by {100 * worst:.0f} %" if worst < 1 else "by any amount"
                message = (
                    f"Model runs show that the surface may put {what} off {size}. "
                    'Try scale = "log", or using = "model".'
                )
                warnings.append(Notice("poor_fit", message))
        return replace(
            answer,
            density=_widened(answer.density, error),
            quantiles=_widened(answer.quantiles, error),
            failures=[_widened(*pair) for pair in zip(answer.failures, errors, strict=True)],
            explanation=[self.describe(), *answer.explanation],
            warnings=warnings,
            freedom=np.inf,
        )

    def _error(self, function: int, level: float) -> float:
        """The relative error of the probability beyond `level`, at 95 %."""
        surface, g = self.surfaces[function], self.functions[function]
        zero = float(surface.scale.apply(np.array([level]))[0])
        polynomial = surface.regression.polynomial
        polynomial = replace(polynomial, constant=polynomial.constant - zero)
        if np.isnan(zero) or not (point := design_point_of(polynomial)).converged:
            return np.inf

        def model(u: Floats) -> Floats:
            return surface.scaled(g.values(u, trial=True)) - zero

        found = validate(polynomial, point, model, _CHECKS, 0.01, self.rng)
        return np.inf if found.missed else found.factor(found.pf) - 1


def _widened(law: Law, error: float) -> Law:
    share = min(error, 10.0) / 1.96
    below_error = np.hypot(law.below_error, share * np.minimum(law.below, 1 - law.below))
    return replace(law, below_error=below_error, pdf_error=np.hypot(law.pdf_error, share * law.pdf))
