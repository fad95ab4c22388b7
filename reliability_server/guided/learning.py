"""Teaching the guide where failure is, by runs where its doubt matters most."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from protocol.arrays import Floats
from reliability_server.guided.guide import Guide
from reliability_server.sampling.fitting import clipped, effective_size, find_centres, resample
from reliability_server.sampling.mixture import Mixture
from reliability_server.surrogates.choosing import furthest_from

_CANDIDATES = 2000
_ENOUGH = 0.15  # of doubt; less would save fewer samples than it costs to learn
_MOST_RUNS = 400


def doubt_of(margins: Floats) -> Floats:
    """The root of the chance that the predicted sign is wrong, as Neyman's allocation asks.

    Below a chance of 1e-3 it falls faster, or the bulk of the inputs' law would take all the runs.
    """
    chance = ndtr(-np.abs(margins))
    return np.asarray(chance / np.sqrt(chance + 1e-3))


@dataclass(frozen=True)
class Cloud:
    """Weighted points of the view with the guide's predictions. They cost no runs."""

    density: Mixture
    z: Floats
    weights: Floats
    means: Floats
    margins: Floats

    @property
    def pf(self) -> float:
        return float(np.clip((self.weights * ndtr(-self.margins)).mean(), 1e-290, 1))

    @property
    def doubt(self) -> float:
        """Relative to Pf."""
        return float((self.weights * doubt_of(self.margins)).mean()) / self.pf

    def chances(self, margins: Floats) -> Floats:
        """Weights times the normal tail beyond `margins`, scaled so that they do not underflow."""
        logs = np.log(self.weights + 1e-300) + log_ndtr(-np.minimum(margins, 1e4))
        return np.asarray(np.exp(logs - logs.max()))


class Learner:
    def __init__(self, guide: Guide, rng: np.random.Generator) -> None:
        self.guide, self.rng = guide, rng
        self.anchors: Floats = np.empty((0, guide.g.dimension))  # design points, never lost
        self.beta = 3.0
        self.regions: Mixture | None = None

    def cloud(self) -> Cloud:
        """Move the candidates onto the predicted failure regions, by the cross-entropy method."""
        for _ in range(6):
            density = self.density()
            z, weights = density.draw(_CANDIDATES, self.rng)
            cloud = Cloud(density, z, weights, *self.guide.predict(z))
            chances = cloud.chances(cloud.margins)
            self.regions = Mixture.about(*find_centres(z, clipped(chances, 30), self.rng))
            if cloud.pf > 1e-290:
                self.beta = float(np.clip(-ndtri(cloud.pf), -3, 1.5 * max(self.beta, 2)))
            if effective_size(chances) > 60:
                break
        return cloud

    def density(self) -> Mixture:
        """On the regions, with a wide part that finds new ones, and the inputs' own law."""
        dimension = self.guide.view.dimension
        if self.beta < 0.8:
            return Mixture.standard(dimension)
        wide = Mixture.standard(dimension, max(self.beta / 1.6, 1.4))
        if self.regions is None or self.regions.centres.shape[1] != dimension:
            self.regions = wide
        density = self.regions
        if len(self.anchors):
            density = density.blend(Mixture.about(self.guide.view.centres(self.anchors)), 0.25)
        return density.blend(wide, 0.25).defended(0.05)

    def step(self, cloud: Cloud) -> None:
        """One batch of runs, spread over where a wrong sign would move Pf most."""
        guide = self.guide
        count = max(4, guide.view.dimension, len(guide.values) // 6)
        rows = np.unique(resample(cloud.chances(np.abs(cloud.margins)), 6 * count, self.rng))
        z = furthest_from(guide.view.reduce(guide.points), cloud.z[rows], count)
        u = guide.view.lift(z, self.rng)
        guide.add(u, guide.g.values(u, trial=True))

    def learn(self) -> Cloud:
        """Until little doubt is left, or runs no longer lessen it, as where G is noisy."""
        guide, least, stalled = self.guide, np.inf, 0
        most = min(_MOST_RUNS, len(guide.values) + guide.g.remaining // 4)
        while True:
            cloud = self.cloud()
            stalled = 0 if cloud.doubt < 0.85 * least else stalled + 1
            least = min(least, cloud.doubt)
            settled = cloud.doubt < _ENOUGH or stalled >= (2 if cloud.doubt < 0.6 else 5)
            if settled or len(guide.values) >= most:
                return cloud
            self.step(cloud)
