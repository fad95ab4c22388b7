"""The region that a field covers, known only by the model's points, and grids laid over it."""

import itertools
from collections.abc import Callable
from functools import cached_property

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.model import FieldSite

_MOST_DIVISIONS = 2**20  # along an axis, so that a cell's number fits an integer


class Region:
    """A grid is given by its `divisions` along each axis of the bounding box."""

    def __init__(self, site: FieldSite, lengths: Floats) -> None:
        self.site, self.points, self.lengths = site, site.points, lengths
        # Some quadrature rules have negative weights, and a ring's is zero on its axis.
        sizes = np.abs(site.weights)
        sizes = sizes + 1e-9 * (sizes.mean() or 1.0)
        self.weights = sizes / sizes.sum()
        self.low = site.box[0]
        widths = site.box[1] - self.low
        self.spread = widths > 1e-9 * widths.max()  # the axes along which the region is not flat
        self.widths = np.where(self.spread, widths, 0.0)

    @cached_property
    def is_box(self) -> bool:
        """Whether the region fills its bounding box. A straight edge or a plane face may."""
        weights, volume = self.site.weights, np.prod(self.widths[self.spread])
        if not abs(weights.sum() - volume) <= 1e-6 * volume:
            return not self.spread.any()
        # The length of a frame's members can equal the area around them; their moments differ.
        offsets = self.relative(self.points)[:, self.spread] - 0.5
        first, second = weights @ offsets / volume, weights @ offsets**2 / volume
        return bool((np.abs(first) < 1e-6).all() and (second < 1.3 / 12).all())

    def relative(self, points: Floats) -> Floats:
        """Coordinates from 0 to 1 across the box."""
        return np.asarray((points - self.low) / np.where(self.spread, self.widths, np.inf))

    def divisions_at(self, spacing: Floats) -> Ints:
        """The coarsest grid whose cells are no wider than `spacing`."""
        return np.asarray(np.clip(np.ceil(self.widths / spacing - 1e-9), 1, _MOST_DIVISIONS), int)

    def finest(self, most: int, count: Callable[[Ints], float]) -> Ints:
        """The finest grid with a `count` of at most `most`, its cells even in correlation."""
        coarse = max(float(np.max(self.widths / self.lengths)), 1e-300)
        fine = coarse / (8 * most)
        for _ in range(14):
            middle = coarse * (fine / coarse) ** 0.5
            too_fine = count(self.divisions_at(middle * self.lengths)) > most
            coarse, fine = (coarse, middle) if too_fine else (middle, fine)
        return self.divisions_at(coarse * self.lengths)

    def locate(self, divisions: Ints) -> tuple[Ints, Floats]:
        """Each point's cell, and its place from 0 to 1 in that cell, by axis."""
        places = self.relative(self.points) * divisions
        # The nudge keeps rounding from deciding the cell of a point on a cell's border.
        cells = np.clip(np.floor(places + 1e-7), 0, divisions - 1).astype(int)
        return cells, places - cells

    def labels(self, divisions: Ints) -> Ints:
        """Each point's cell, counting only the cells that hold a point."""
        numbers = np.ravel_multi_index(tuple(self.locate(divisions)[0].T), tuple(divisions))
        return np.unique(numbers, return_inverse=True)[1]

    def cell_count(self, divisions: Ints) -> float:
        if self.is_box:
            return float(np.prod(divisions, dtype=float))
        return float(self.labels(divisions).max() + 1)

    @cached_property
    def corner_offsets(self) -> Ints:
        return np.array(list(itertools.product(*([0, 1] if s else [0] for s in self.spread))))

    def corners(self, divisions: Ints) -> tuple[Floats, Ints]:
        """The corners of the cells that hold a point, and each point's own among them."""
        cells, shape = self.locate(divisions)[0], tuple(divisions + 1)
        numbers = np.add.outer(
            np.ravel_multi_index(tuple(cells.T), shape),
            np.ravel_multi_index(tuple(self.corner_offsets.T), shape),
        )
        used, own = np.unique(numbers, return_inverse=True)
        places = np.column_stack(np.unravel_index(used, shape)) / divisions
        return self.low + places * self.widths, own.reshape(numbers.shape)

    def nodes(self, divisions: Ints) -> Floats:
        """A grid's nodes: all of them in a box, and otherwise those around the region."""
        if not self.is_box:
            return self.corners(divisions)[0]
        counts = np.where(self.spread, divisions + 1, 1)
        return self.lattice([np.linspace(0, 1, count) for count in counts])

    def node_count(self, divisions: Ints) -> float:
        if self.is_box:
            return float(np.prod(divisions[self.spread] + 1, dtype=float))
        return len(self.corners(divisions)[0])

    def lattice(self, places: list[Floats]) -> Floats:
        """All the points with these relative coordinates along each axis."""
        relative = np.stack(np.meshgrid(*places, indexing="ij"), axis=-1).reshape(-1, len(places))
        return np.asarray(self.low + relative * self.widths)

    def lump(self, labels: Ints) -> tuple[Floats, Floats]:
        """The centroid and the weight of each label's points."""
        weights = np.bincount(labels, self.weights).astype(float)
        moments = [np.bincount(labels, self.weights * along) for along in self.points.T]
        return np.column_stack(moments) / weights[:, None], weights

    def sample(self, count: int) -> tuple[Ints, Floats]:
        """Rows and weights that stand for all the points."""
        if len(self.points) <= count:
            return np.arange(len(self.points)), self.weights
        # Steps of the golden ratio do not fall in with the pattern of points in the cells.
        shares = (np.arange(count) + 0.5) * (5**0.5 - 1) / 2 % 1
        return np.searchsorted(np.cumsum(self.weights), shares), np.full(count, 1 / count)
