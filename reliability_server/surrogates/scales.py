"""Scales on which a function may be simpler. Each rises with the function, and keeps 0 at 0."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from protocol.arrays import Floats


class Scale(Protocol):
    def apply(self, values: Floats) -> Floats:
        """NaN for a value that has no place on the scale."""

    def undo(self, scaled: Floats) -> Floats: ...

    def slope(self, values: Floats) -> Floats: ...


class Plain:
    def apply(self, values: Floats) -> Floats:
        return values

    def undo(self, scaled: Floats) -> Floats:
        return scaled

    def slope(self, values: Floats) -> Floats:
        return np.ones(len(values))


@dataclass(frozen=True)
class Logarithmic:
    """ln(1 + G / shift). It makes a line of `product - limit`, for a shift of `limit`.

    With a negative shift the sign is turned, and it does the same for `limit - product`.
    """

    shift: float

    def apply(self, values: Floats) -> Floats:
        ratio = values / self.shift
        return np.asarray(np.sign(self.shift) * np.log1p(np.where(ratio > -1, ratio, np.nan)))

    def undo(self, scaled: Floats) -> Floats:
        return np.asarray(self.shift * np.expm1(np.minimum(np.sign(self.shift) * scaled, 100)))

    def slope(self, values: Floats) -> Floats:
        return np.asarray(1 / np.abs(values + self.shift))


@dataclass(frozen=True)
class Compressed:
    """asinh(G / knee). It tames the huge values that powers and poles give far from G = 0."""

    knee: float

    def apply(self, values: Floats) -> Floats:
        return np.asarray(np.arcsinh(values / self.knee))

    def undo(self, scaled: Floats) -> Floats:
        return np.asarray(self.knee * np.sinh(np.clip(scaled, -100, 100)))

    def slope(self, values: Floats) -> Floats:
        return 1 / np.hypot(self.knee, values)


def likeliest_logarithm(u: Floats, values: Floats) -> Logarithmic:
    """The one that makes the values most nearly linear in u, by Box and Cox's (1964) likelihood."""
    low, high = min(values.min(), 0.0), max(values.max(), 0.0)
    basis = np.linalg.qr(np.column_stack([np.ones(len(u)), u]))[0]
    if len(u) < basis.shape[1] + 2 or low == high:
        return Logarithmic(1e3 * float(high - low) or 1.0)  # the runs cannot tell: nearly plain

    def scale_at(side: int, log_gap: float) -> Logarithmic:
        gap = (high - low) * np.exp(log_gap)  # from the pole to the nearest value
        return Logarithmic(float(gap - low if side > 0 else -gap - high))

    def misfit(side: int, log_gap: float) -> float:
        scale = scale_at(side, log_gap)
        scaled = scale.apply(values)
        residuals = scaled - basis @ (scaled @ basis)
        return float(
            np.log(residuals @ residuals + 1e-300) / 2 - np.log(scale.slope(values)).mean()
        )

    coarse = [(side, float(log_gap)) for side in (1, -1) for log_gap in range(-14, 6)]
    side, log_gap = min(coarse, key=lambda pair: misfit(*pair))
    for step in 0.5 ** np.arange(1, 13):
        log_gap = min(log_gap + step * np.array([0, -1, 1]), key=lambda x: misfit(side, x))
    return scale_at(side, log_gap)
