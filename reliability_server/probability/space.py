"""The map from standard normal space to the physical inputs.

Coordinates are the variables in their order, then each field's terms.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from scipy.special import log_ndtr

from protocol.arrays import Floats, Ints
from protocol.model import Notice
from reliability_server.probability.foreign import ScipyMarginal
from reliability_server.probability.marginals import Marginal, Normal
from reliability_server.probability.nataf import normal_correlation
from reliability_server.probability.normal import index_of, tail
from reliability_server.probability.uniform_field import UniformField


class Space:
    """u, independent; z = mixing @ u, correlated; x, each from its own z."""

    def __init__(
        self,
        variables: Mapping[str, Marginal],
        correlation: Sequence[tuple[str, str, float]] = (),
        fields: Mapping[str, int] | None = None,
        field_mixing: Floats | None = None,
        uniform_fields: Mapping[str, UniformField] | None = None,
    ) -> None:
        """`fields` counts each field's terms; all their coefficients are `field_mixing @ u`.

        Raises InputError, with keys from `correlation` down, for pairs that no joint law has.
        """
        self.variables = dict(variables)
        self.uniform_fields = dict(uniform_fields or {})
        self.fields: dict[str, slice] = {}
        self.dimension = len(variables)
        for name, terms in (fields or {}).items():
            self.fields[name] = slice(self.dimension, self.dimension + terms)
            self.dimension += terms
        self.pairs = [pair for pair in correlation if pair[2] != 0]
        # The mixing matrix is the identity but for these blocks, each with its columns.
        self._blocks: list[tuple[Ints, Floats]] = []
        self.normal_correlations: dict[tuple[str, str], float] = {}
        if self.pairs:
            names, matrix = normal_correlation(self.variables, self.pairs)
            columns = np.flatnonzero(np.isin(list(self.variables), names))
            self._blocks.append((columns, np.linalg.cholesky(matrix)))
            row = {name: index for index, name in enumerate(names)}
            self.normal_correlations = {(a, b): matrix[row[a], row[b]] for a, b, _ in self.pairs}
        if field_mixing is not None:
            self._blocks.append((np.arange(len(variables), self.dimension), field_mixing))
        # Normal variables and field terms, often nearly all, are mapped together.
        self._offsets, self._scales = np.zeros(self.dimension), np.ones(self.dimension)
        self._others: list[tuple[int, Marginal]] = []
        for column, marginal in enumerate(self.variables.values()):
            if isinstance(marginal, Normal):
                self._offsets[column], self._scales[column] = marginal.mean, marginal.std
            else:
                self._others.append((column, marginal))

    def to_physical(self, u: Floats, shift: float = 0.0) -> Floats:
        """Rows of x for rows of u, with every z moved by `shift` for finite differences."""
        x = self.correlate(u)
        if shift:
            x += shift
        x *= self._scales
        x += self._offsets
        for column, marginal in self._others:
            x[:, column] = marginal.to_physical(x[:, column].copy())
        return x

    def to_standard(self, x: Floats) -> Floats:
        u = (x - self._offsets) / self._scales
        for column, marginal in self._others:
            u[:, column] = marginal.to_standard(x[:, column])
        for columns, mixing in self._blocks:
            u[:, columns] = np.linalg.solve(mixing, u[:, columns].T).T
        return u

    def correlate(self, u: Floats) -> Floats:
        """Rows of z for rows of u."""
        z = np.array(u, dtype=float)
        for columns, mixing in self._blocks:
            z[:, columns] = z[:, columns] @ mixing.T
        return z

    def pull_back(self, u: Floats, by_x: Floats) -> Floats:
        """Rows of dG/du from rows of dG/dx."""
        z, by_u = self.correlate(u), by_x * self._scales
        with np.errstate(invalid="ignore"):
            for column, marginal in self._others:
                by_u[:, column] *= marginal.slope(z[:, column])
            for columns, mixing in self._blocks:
                by_u[:, columns] = by_u[:, columns] @ mixing
        return by_u

    def by_correlated(self, by_u: Floats) -> Floats:
        """Rows of dG/dz from rows of dG/du."""
        by_z = np.array(by_u, dtype=float)
        for columns, mixing in self._blocks:
            by_z[:, columns] = np.linalg.solve(mixing.T, by_z[:, columns].T).T
        return by_z

    def importance(self, direction: Floats) -> dict[str, float]:
        """Each input's share in a direction of u, such as a gradient; a field's terms are summed.

        These are the squares of Der Kiureghian's (2005) vector gamma. Unlike those of alpha they do
        not depend on the order of correlated variables, and an unused variable gets none.
        """
        by_z = self.by_correlated(direction[None] / np.abs(direction).max())[0]
        shares = self.by_name(by_z**2 / (by_z @ by_z))
        return {name: float(np.sum(share)) for name, share in shares.items()}

    def tail_warnings(self, beta: float | None) -> Iterator[Notice]:
        """Of foreign laws that go wrong where a thousandth of this index's probability lies."""
        if beta is None:
            return
        most = index_of(float(log_ndtr(-abs(beta))) - math.log(1000))
        for name, marginal in self.variables.items():
            if isinstance(marginal, ScipyMarginal) and (flaw := marginal.first_flaw(most)):
                yield Notice(
                    "inexact_tail",
                    f"The quantiles of '{name}' disagree with its density from |u| = {flaw:g} on, "
                    f"so Pf may be off by about {tail(flaw - 0.5):.0e}. Use a built-in "
                    "distribution, or give this one exact sf and isf methods.",
                )

    def means(self) -> Floats:
        """The x of the variables' means, with the field terms at 0."""
        x = np.zeros(self.dimension)
        x[: len(self.variables)] = [marginal.mean for marginal in self.variables.values()]
        return x

    def by_name(self, row: Floats) -> dict[str, float | list[float]]:
        """One number for each variable, and a list for each field."""
        named: dict[str, float | list[float]] = dict(
            zip(self.variables, row.tolist(), strict=False)
        )
        return named | {name: row[terms].tolist() for name, terms in self.fields.items()}
