"""A bounded sample of the failures seen, and what it tells of the inputs."""

import numpy as np

from protocol.arrays import Floats
from reliability_server.probability.space import Space
from reliability_server.sampling.fitting import effective_size, find_centres

_KEPT = 1000


class Failures:
    """Priority sampling (Duffield, Lund & Thorup 2007): weighted sums stay unbiased."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self.points: Floats = np.empty((0, dimension))
        self._weights: Floats = np.empty(0)
        self._priorities: Floats = np.empty(0)
        self._threshold = 0.0
        self._rng = rng

    @property
    def weights(self) -> Floats:
        return np.maximum(self._weights, self._threshold)

    def add(self, points: Floats, weights: Floats | float = 1.0) -> None:
        weights = np.broadcast_to(weights, len(points))
        priorities = weights / (1 - self._rng.random(len(points)))
        new = priorities > self._threshold
        if not new.any():
            return
        priorities = np.append(self._priorities, priorities[new])
        order = np.argsort(-priorities)
        if len(order) > _KEPT:
            self._threshold, order = float(priorities[order[_KEPT]]), order[:_KEPT]
        self.points = np.vstack([self.points, points[new]])[order]
        self._weights = np.append(self._weights, weights[new])[order]
        self._priorities = priorities[order]

    def lie_beyond(self, point: Floats) -> bool:
        """Whether they are about those of a plane through `point`, across the way to it."""
        distance = float(np.linalg.norm(point))
        if not len(self.points) or distance == 0:
            return False
        mean = np.average(self.points, axis=0, weights=self.weights)
        along, noise = mean @ point / distance, len(mean) / effective_size(self.weights)
        beyond = np.average(self.points @ point / distance > distance - 0.7, weights=self.weights)
        return bool(beyond > 0.98 and mean @ mean - along**2 - noise < 0.02 * along**2)

    def importance(self, space: Space) -> dict[str, float] | None:
        """The importance factors of each failure region's mean, averaged by the regions' shares.

        For a plane limit state these are FORM's. None if the sample is too small to tell.
        """
        if len(self.points) < 10:
            return None
        size = effective_size(self.weights)
        centres, shares = find_centres(self.points, self.weights, self._rng)
        # What chance alone adds to the square of each coordinate would favour long fields.
        squares = np.maximum(centres**2 - 2 / (size * shares[:, None]), 0)
        if squares.any():
            return average_importance(space, np.sign(centres) * np.sqrt(squares), shares)
        # The failures lie all round the origin, and only their scatter tells the inputs apart.
        excess = np.abs(np.average(self.points**2, axis=0, weights=self.weights) - 1)
        excess = np.maximum(excess - 3 / np.sqrt(size), 0)
        return average_importance(space, np.sqrt(excess)[None], np.ones(1))


def average_importance(space: Space, directions: Floats, shares: Floats) -> dict[str, float] | None:
    known = directions.any(axis=1)
    if not known.any():
        return None
    each = [space.importance(direction) for direction in directions[known]]
    weights = shares[known] / shares[known].sum()
    return {name: float(weights @ [factors[name] for factors in each]) for name in each[0]}
