"""Sampling densities: mixtures of normal laws in standard normal space."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from protocol.arrays import Floats


@dataclass(frozen=True)
class Gaussian:
    """Its deviation is `deviations` along the orthonormal rows of `axes`, and `spread` across."""

    centre: Floats
    spread: float = 1.0
    axes: Floats | None = None
    deviations: Floats = field(default_factory=lambda: np.empty(0))

    def from_standard(self, z: Floats) -> Floats:
        u = self.centre + self.spread * z
        if self.axes is not None:
            u += ((z @ self.axes.T) * (self.deviations - self.spread)) @ self.axes
        return u

    def log_ratio(self, u: Floats, squares: Floats) -> Floats:
        """The logarithm of this density over the standard one. `squares` is |u|²."""
        distances = (squares - 2 * (u @ self.centre) + self.centre @ self.centre) / self.spread**2
        log_volume = len(self.centre) * np.log(self.spread)
        if self.axes is not None:
            along = u @ self.axes.T - self.axes @ self.centre
            distances += along**2 @ (self.deviations**-2.0 - self.spread**-2.0)
            log_volume += np.log(self.deviations / self.spread).sum()
        return np.asarray((squares - distances) / 2 - log_volume)


@dataclass(frozen=True)
class Mixture:
    parts: Sequence[Gaussian]
    shares: Floats  # they add up to 1

    @staticmethod
    def about(centres: Floats, shares: Floats | None = None) -> "Mixture":
        """Standard normal laws, moved to the rows of `centres`."""
        shares = np.ones(len(centres)) if shares is None else shares
        return Mixture([Gaussian(centre) for centre in centres], shares / shares.sum())

    @staticmethod
    def standard(dimension: int, spread: float = 1.0) -> "Mixture":
        return Mixture([Gaussian(np.zeros(dimension), spread)], np.ones(1))

    @property
    def centres(self) -> Floats:
        return np.array([part.centre for part in self.parts])

    def blend(self, other: "Mixture", share: float) -> "Mixture":
        """This density, with `share` of it given to `other`."""
        if share == 0:
            return self
        shares = np.append((1 - share) * self.shares, share * other.shares)
        return Mixture([*self.parts, *other.parts], shares)

    def defended(self, share: float) -> "Mixture":
        """With a part of the inputs' own law, no weight passes 1 / share (Hesterberg 1995)."""
        return self.blend(Mixture.standard(len(self.parts[0].centre)), share)

    @property
    def largest_weight(self) -> float:
        plain = [p.axes is None and p.spread == 1 and not p.centre.any() for p in self.parts]
        return 1 / float(self.shares[plain].sum()) if any(plain) else np.inf

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points, and their weights. Each part gets its share of them, to within one."""
        u = rng.standard_normal((count, len(self.parts[0].centre)))
        ends = np.minimum(np.cumsum(self.shares) * count + rng.random(), count).astype(int)
        for part, rows in zip(self.parts, np.split(u, ends[:-1]), strict=True):
            rows[:] = part.from_standard(rows)
        return u, self.weights(u)

    def weights(self, u: Floats) -> Floats:
        """The standard normal density over this one."""
        logs = self.log_ratios(u)
        top = logs.max(axis=0)
        return np.asarray(np.exp(-top) / np.exp(np.maximum(logs - top, -50)).sum(axis=0))

    def log_ratios(self, u: Floats) -> Floats:
        """(parts, points): each part's share of the density, over the standard density."""
        squares = np.einsum("ij,ij->i", u, u)
        logs = np.array([part.log_ratio(u, squares) for part in self.parts])
        return np.asarray(logs + np.log(np.maximum(self.shares, 1e-300))[:, None])
