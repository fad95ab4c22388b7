"""Correlation functions."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from protocol.arrays import Bools, Floats
from reliability_server.probability.fields.table import FieldTable

_SMOOTHNESS = {"exponential": 0.5, "matern": 1.5, "squared_exponential": math.inf}


@dataclass(frozen=True)
class Kernel:
    """Matérn's family (Rasmussen & Williams 2006, 4.14), with exp(-r²) for a smoothness of inf."""

    smoothness: float
    lengths: tuple[float, ...]
    separable: bool = False
    angle: float = 0.0  # in degrees

    @staticmethod
    def of(table: FieldTable, axes: int) -> "Kernel":
        smoothness = table.smoothness or _SMOOTHNESS[table.correlation]
        lengths = tuple(table.length * (axes // len(table.length)))
        separable = table.separable and math.isfinite(smoothness)  # exp(-r²) is a product anyway
        return Kernel(smoothness, lengths, separable, table.angle % 180)

    @property
    def scaling(self) -> Floats:
        """Coordinates times this matrix are in correlation lengths."""
        turn = np.eye(len(self.lengths))
        if self.angle:
            cos, sin = math.cos(math.radians(self.angle)), math.sin(math.radians(self.angle))
            turn[:2, :2] = [[cos, -sin], [sin, cos]]
        return np.asarray(turn / self.lengths)

    @property
    def axial_lengths(self) -> Floats:
        """The correlation lengths along x, y and z themselves."""
        return np.asarray(1 / np.linalg.norm(self.scaling, axis=1))

    def __call__(self, first: Floats, second: Floats) -> Floats:
        """The correlation of each point of `first` with each of `second`."""
        a, b = (np.ascontiguousarray((points @ self.scaling).T) for points in (first, second))
        total = np.full((len(first), len(second)), 1.0 if self.separable else 0.0)
        for along_a, along_b in zip(a, b, strict=True):
            squares = np.subtract.outer(along_a, along_b)
            squares *= squares
            if self.separable:
                total *= self._of_squares(squares)
            else:
                total += squares
        return total if self.separable else self._of_squares(total)

    def joined(self, other: "Kernel", spread: Bools) -> tuple["Kernel", float]:
        """The cross-correlation function of two fields, and the most that they can correlate.

        This is Paciorek & Schervish's (2006) kernel, which is valid for any two sets of lengths.
        Only the axes along which the fields `spread` limit the correlation.
        """
        mine, theirs = np.array(self.lengths), np.array(other.lengths)
        between = np.sqrt((mine**2 + theirs**2) / 2)
        overlaps = np.sqrt(mine * theirs) / between
        most = float(np.prod(overlaps if self.angle else overlaps[spread]))
        return replace(self, lengths=tuple(between.tolist())), most

    def _of_squares(self, squares: Floats) -> Floats:
        """Overwrites its argument, since these arrays take most of an expansion's time."""
        nu = self.smoothness
        if math.isinf(nu):
            return np.exp(np.negative(squares, out=squares), out=squares)
        r = np.sqrt(squares, out=squares)
        if nu == 0.5:
            return np.exp(np.negative(r, out=r), out=r)
        r *= math.sqrt(2 * nu)
        if nu in (1.5, 2.5):
            return np.asarray(np.exp(-r) * (1 + r if nu == 1.5 else 1 + r + r * r / 3))
        apart = np.clip(r, 1e-12, 1e3)
        values = 2 ** (1 - nu) / math.gamma(nu) * apart**nu * special.kv(nu, apart)
        return np.where(r < 1e-12, 1.0, values)
