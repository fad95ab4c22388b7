"""A surrogate's picture of failure, on weighted points that cost no runs."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from protocol.arrays import Bools, Floats
from reliability_server.guided.view import View
from reliability_server.sampling.fitting import clipped, find_centres
from reliability_server.sampling.mixture import Mixture

LEAST_BETA = 0.8  # below it, failure is so common that plain samples find it
_SIZE = 2000


class Surrogate(Protocol):
    view: View

    def predict(self, z: Floats) -> tuple[Floats, Floats]:
        """A prediction with G's sign at points of the view, and that in its own deviations."""

    def describe(self) -> str: ...


def doubt_of(margins: Floats) -> Floats:
    """The root of the chance that the predicted sign is wrong, as Neyman's allocation asks.

    Below a chance of 1e-3 it falls faster, or the bulk of the inputs' law would take all the runs.
    """
    chance = ndtr(-np.abs(margins))
    return np.asarray(chance / np.sqrt(chance + 1e-3))


def wide_density(dimension: int, beta: float) -> Mixture:
    """It reaches a limit state at this distance, in any direction."""
    return Mixture.standard(dimension, max(beta / 1.6, 1.4))


@dataclass(frozen=True)
class Cloud:
    surrogate: Surrogate
    density: Mixture
    z: Floats
    weights: Floats
    means: Floats
    margins: Floats

    @classmethod
    def draw(cls, surrogate: Surrogate, density: Mixture, rng: np.random.Generator) -> Self:
        z, weights = density.draw(_SIZE, rng)
        return cls(surrogate, density, z, weights, *surrogate.predict(z))

    @property
    def pf(self) -> float:
        return float(np.clip((self.weights * ndtr(-self.margins)).mean(), 1e-290, 1))

    @property
    def beta(self) -> float:
        return max(-float(ndtri(self.pf)), -3.0)

    @property
    def doubt(self) -> float:
        """Relative to Pf."""
        return float((self.weights * doubt_of(self.margins)).mean()) / self.pf

    def predicts_failure(self, u: Floats) -> Bools:
        """At points of the whole space."""
        return self.surrogate.predict(self.surrogate.view.reduce(u))[1] <= 0

    def allows_failure(self, u: Floats) -> Bools:
        """Whether failure at these points of the whole space would be no surprise."""
        return self.surrogate.predict(self.surrogate.view.reduce(u))[1] < 2.5

    def centres(self, rng: np.random.Generator) -> Floats:
        """Of the failure regions, in the whole space."""
        centres = find_centres(self.z, clipped(self.chances(self.margins), 30), rng)[0]
        axes = self.surrogate.view.axes
        return centres if axes is None else centres[:, :-1] @ axes

    def chances(self, margins: Floats) -> Floats:
        """Weights times the normal tail beyond `margins`, scaled so that they do not underflow."""
        logs = np.log(self.weights + 1e-300) + log_ndtr(-np.minimum(margins, 1e4))
        return np.asarray(np.exp(logs - logs.max()))
