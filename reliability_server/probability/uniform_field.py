"""A field with one distribution everywhere, and how its terms imitate a change of that."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from protocol.arrays import Floats
from protocol.model import FieldBasis
from reliability_server.probability.families import Marginal

_ROWS_AT_ONCE = 8192


@dataclass(frozen=True)
class UniformField:
    marginal: Marginal
    basis: FieldBasis
    weights: Floats  # the length, area or volume that each point stands for

    @cached_property
    def error(self) -> float:
        """The share of a uniform shift that the terms cannot make, as a root mean square."""
        shift = np.ones(len(self.weights))
        missed = shift - self.basis.modes @ self._terms_for(shift)
        return float(np.sqrt(np.average(missed**2, weights=self.weights)))

    def drift(self, coefficients: Floats, above: Marginal, below: Marginal) -> Floats:
        """The change of the coefficients that best imitates a small one from `below` to `above`."""
        values, slopes = self.basis.values_and_slopes(coefficients)
        with np.errstate(all="ignore"):
            z = self.marginal.to_standard(values)
            return self._terms_for((above.to_physical(z) - below.to_physical(z)) / slopes)

    def _terms_for(self, change: Floats) -> Floats:
        return np.linalg.solve(self._gram, (self.weights * change) @ self.basis.modes)

    @cached_property
    def _gram(self) -> Floats:
        gram = np.zeros((self.basis.terms, self.basis.terms))
        for first in range(0, len(self.weights), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            scaled = np.sqrt(self.weights[rows, None]) * self.basis.modes[rows]
            gram += scaled.T @ scaled
        gram += 1e-14 * np.trace(gram) * np.eye(len(gram))  # there may be more terms than points
        return gram
