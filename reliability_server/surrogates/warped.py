"""Kriging of a limit state, with the kernel and the scale that its runs support best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from protocol.arrays import Floats
from reliability_server.probability.marginals import Normal
from reliability_server.probability.space import Space
from reliability_server.surrogates.covariance import Kernel, Trend, polynomial_trend
from reliability_server.surrogates.kriging import Kriging

# A kernel, and the knee of asinh(G / knee) in typical values of |G|. That map keeps the sign, and
# tames the huge values that powers and poles give far from the limit state.
_FORMS: tuple[tuple[Kernel, float], ...] = (
    ("gaussian", np.inf),
    ("matern52", np.inf),
    ("matern32", np.inf),
    ("gaussian", 1.0),
    ("matern52", 1.0),
    ("matern52", 0.2),
)


def trend_of(space: Space) -> Trend:
    """Also linear in the physical inputs, as many limit states are, where those are not normal."""
    if all(isinstance(marginal, Normal) for marginal in space.variables.values()):
        return polynomial_trend
    low, middle, high = (
        space.to_physical(np.zeros((1, space.dimension)), shift) for shift in (-1.0, 0.0, 1.0)
    )

    def trend(u: Floats) -> list[Floats]:
        x = np.clip(2 * (space.to_physical(u) - middle) / (high - low), -1e3, 1e3)
        return [*polynomial_trend(u), x]

    return trend


@dataclass(frozen=True)
class Warped:
    """`kriging` predicts G on a scale that keeps its sign."""

    kriging: Kriging
    knee: float
    evidence: float

    def scaled(self, values: Floats) -> Floats:
        return _scaled(values, self.knee)

    def unscaled(self, scaled: Floats) -> Floats:
        return scaled if np.isinf(self.knee) else self.knee * np.sinh(np.clip(scaled, -40, 40))

    def on_runs(self, points: Floats, values: Floats) -> "Warped":
        """With other runs, and the same hyperparameters."""
        kriging = Kriging(points, self.scaled(values), self.kriging.covariance)
        return Warped(kriging, self.knee, self.evidence)


def fit_forms(
    points: Floats, values: Floats, trend: Trend, noise: float, earlier: Sequence[Warped] = ()
) -> list[Warped]:
    """One model for each form. Their evidence is that of the unscaled values, so it compares."""
    typical = float(np.median(np.abs(values))) or float(np.abs(values).max()) or 1.0
    models = []
    for index, (kernel, knees) in enumerate(_FORMS):
        knee = knees * typical
        kriging = Kriging.fit(
            points,
            _scaled(values, knee),
            kernel=kernel,
            trend=trend,
            noise=noise if np.isinf(knee) else noise / knee,
            start=earlier[index].kriging if earlier else None,
        )
        stretch = 0.0 if np.isinf(knee) else np.log(np.hypot(knee, values)).mean()
        models.append(Warped(kriging, knee, kriging.evidence - (len(values) - 1) * stretch))
    return models


def _scaled(values: Floats, knee: float) -> Floats:
    return values if np.isinf(knee) else np.arcsinh(values / knee)
