"""The Karhunen-Loève expansion of the exponential kernel on a box, in closed form."""

from dataclasses import dataclass

import numpy as np

from protocol.arrays import Floats, Ints
from reliability_server.probability.fields.covariance import blocks
from reliability_server.probability.fields.kernels import Kernel
from reliability_server.probability.fields.modes import Modes, most_terms, terms_to_keep, ties
from reliability_server.probability.fields.region import Region
from reliability_server.probability.fields.table import FieldTable


@dataclass(frozen=True)
class ExponentialModes:
    """Cosines and sines in turn, about the middle (Ghanem & Spanos 1991, section 2.3.3)."""

    middle: float
    half_width: float
    angles: Floats  # frequency times half-width
    shares: Floats  # eigenvalue over width: each mode's share of the variance

    def at(self, x: Floats, which: Ints) -> Floats:
        """The modes `which` (points, modes), each with a mean square of 1."""
        angles, odd = self.angles[which], which % 2
        phase = np.outer((x - self.middle) / self.half_width, angles) - odd * (np.pi / 2)
        mean_squares = (1 + (1 - 2 * odd) * np.sinc(2 * angles / np.pi)) / 2
        return np.asarray(np.cos(phase) / np.sqrt(mean_squares))


def exponential_modes(low: float, high: float, length: float, count: int) -> ExponentialModes:
    half_width = (high - low) / 2
    ratio = half_width / length
    # Both families of roots solve angle = k pi / 2 + arctan(ratio / angle). The two sides differ
    # by a concave rising function, so Newton's method climbs to the root from below.
    start = np.arange(count) * (np.pi / 2)
    angles = start.copy()
    angles[0] = min(np.sqrt(ratio), 1.0) / 2
    for _ in range(60):
        excess = angles - start - np.arctan2(ratio, angles)
        angles -= excess / (1 + ratio / (angles**2 + ratio**2))
    return ExponentialModes(low + half_width, half_width, angles, ratio / (angles**2 + ratio**2))


def has_closed_form(kernel: Kernel, region: Region) -> bool:
    is_product = kernel.separable or region.spread.sum() <= 1
    return kernel.smoothness == 0.5 and not kernel.angle and is_product and region.is_box


def expand_in_closed_form(table: FieldTable, region: Region) -> Modes:
    """Products of the modes along each axis, the largest first."""
    count = most_terms(table, len(region.points))
    axes = np.flatnonzero(region.spread)
    lines = [
        exponential_modes(region.low[a], region.site.box[1, a], region.lengths[a], count)
        for a in axes
    ]
    shares, orders = _largest_products(lines, count)
    errors = 1 - np.cumsum(shares)
    terms = terms_to_keep(table, errors)
    values = np.tile(np.sqrt(shares[:terms]), (len(region.points), 1))
    for axis, line, order in zip(axes, lines, orders[:terms].T, strict=True):
        used, columns = np.unique(order, return_inverse=True)
        for rows in blocks(len(values), terms):
            values[rows] *= line.at(region.points[rows, axis], used)[:, columns]
    return Modes(values, float(errors[terms - 1]))


def _largest_products(lines: list[ExponentialModes], count: int) -> tuple[Floats, Ints]:
    """Their shares, and their orders by axis. Of equal ones, the smoother in x comes first."""
    shares, orders = np.ones(1), np.zeros((1, 0), dtype=int)
    for line in lines:
        # The product of the i-th and the j-th has at least i j - 1 larger ones.
        partners = count // np.arange(1, len(shares) + 1)
        first = np.repeat(np.arange(len(shares)), partners)
        second = np.concatenate([np.arange(number) for number in partners])
        shares = shares[first] * line.shares[second]
        orders = np.column_stack([orders[first], second])
        falling = np.argsort(-shares)
        shares, orders = shares[falling], orders[falling]
        best = np.lexsort((*orders.T[::-1], ties(shares, 1e-12)))[:count]
        shares, orders = shares[best], orders[best]
    return shares, orders
