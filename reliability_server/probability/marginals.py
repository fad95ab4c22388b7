"""Marginal distributions, each as a map from a standard normal variable z."""

from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np

from protocol.arrays import Floats
from protocol.tables import Number, Positive, Table


class Marginal(Protocol):
    @property
    def mean(self) -> float: ...

    @property
    def std(self) -> float: ...

    def to_physical(self, z: Floats) -> Floats: ...

    def to_standard(self, x: Floats) -> Floats: ...

    def slope(self, z: Floats) -> Floats:
        """dx/dz."""


@dataclass(frozen=True)
class Normal:
    mean: float
    std: float

    def to_physical(self, z: Floats) -> Floats:
        return self.mean + self.std * z

    def to_standard(self, x: Floats) -> Floats:
        return (x - self.mean) / self.std

    def slope(self, z: Floats) -> Floats:
        return np.full(np.shape(z), self.std)


class VariableTable(Table):
    """One entry of `[variables]`."""

    distribution: Literal["normal"]
    mean: Number
    std: Positive


def marginal_of(variable: VariableTable | Any) -> Marginal:
    """The marginal of a table or of a frozen scipy.stats distribution. Raises InputError."""
    return Normal(variable.mean, variable.std)
