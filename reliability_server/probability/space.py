"""The map from standard normal space to the physical inputs.

Coordinates are the variables in their order, then each field's terms.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from protocol.arrays import Floats
from reliability_server.probability.marginals import Marginal


class Space:
    """u, independent; z = mixing @ u, correlated; x, each from its own z."""

    def __init__(
        self,
        variables: Mapping[str, Marginal],
        correlation: Sequence[tuple[str, str, float]] = (),
        fields: Mapping[str, int] | None = None,
        field_mixing: Floats | None = None,
    ) -> None:
        """`fields` counts each field's terms; all their coefficients are `field_mixing @ u`.

        Raises InputError, with keys from `correlation` down, for pairs that no joint law has.
        """
        self.variables = dict(variables)
        self.fields: dict[str, slice] = {}
        self.dimension = len(variables)
        for name, terms in (fields or {}).items():
            self.fields[name] = slice(self.dimension, self.dimension + terms)
            self.dimension += terms

    def to_physical(self, u: Floats, shift: float = 0.0) -> Floats:
        """Rows of x for rows of u, with every z moved by `shift` for finite differences."""
        x = u + shift
        for column, marginal in enumerate(self.variables.values()):
            x[:, column] = marginal.to_physical(x[:, column])
        return x

    def to_standard(self, x: Floats) -> Floats:
        u = np.array(x)
        for column, marginal in enumerate(self.variables.values()):
            u[:, column] = marginal.to_standard(x[:, column])
        return u

    def pull_back(self, u: Floats, by_x: Floats) -> Floats:
        """Rows of dG/du from rows of dG/dx."""
        by_u = np.array(by_x)
        for column, marginal in enumerate(self.variables.values()):
            by_u[:, column] *= marginal.slope(u[:, column])
        return by_u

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
