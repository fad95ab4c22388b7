"""Sampling densities that fit a weighted sample of failures (the cross-entropy method)."""

import numpy as np

from protocol.arrays import Floats, Ints
from reliability_server.sampling.mixture import Gaussian, Mixture

_MOST_CENTRES = 12
_FITTED_POINTS = 600
_LEAST_DEVIATION = 0.15


def effective_size(weights: Floats) -> float:
    """How many equal weights would tell as much."""
    if not weights.any():
        return 0.0
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / (relative @ relative))


def clipped(weights: Floats, count: int) -> Floats:
    """With the `count` largest made equal, so that a fit does not collapse on a few points."""
    positive = np.sort(weights[weights > 0])
    return np.minimum(weights, positive[-min(count, len(positive))]) if len(positive) else weights


def resample(weights: Floats, count: int, rng: np.random.Generator) -> Ints:
    """`count` indices by systematic sampling, each as often as its weight asks."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], (np.arange(count) + 1 - rng.random()) / count)


def find_centres(
    points: Floats, weights: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The centres and shares of a mixture of unit normal laws, by expectation-maximisation.

    A centre is added where the sample is least likely, while that gains more than chance would.
    """
    size = min(effective_size(weights), _FITTED_POINTS)
    if len(points) > _FITTED_POINTS:
        rows, counts = np.unique(resample(weights, _FITTED_POINTS, rng), return_counts=True)
        points, weights = points[rows], counts.astype(float)
    weights = weights / weights.sum()
    centres, shares, fit = _improve(points, weights, (weights @ points)[None], np.ones(1), 1)
    while len(centres) < _MOST_CENTRES:
        worst = points[np.argmax(np.log(weights + 1e-300) - 2 * fit)]
        start = np.vstack([centres, worst]), np.append(0.8 * shares, 0.2)
        *more, better = _improve(points, weights, *start, 8)
        if size * (weights @ (better - fit)) < 1.5 * (points.shape[1] + 2):
            break
        (centres, shares), fit = more, better
    return centres, shares


def _improve(
    points: Floats, weights: Floats, centres: Floats, shares: Floats, steps: int
) -> tuple[Floats, Floats, Floats]:
    """The centres and shares after some steps, with the log density at each point."""
    for _ in range(steps):
        logs = centres @ points.T + (np.log(shares) - (centres**2).sum(axis=1) / 2)[:, None]
        top = logs.max(axis=0)
        belonging = np.exp(np.maximum(logs - top, -50))
        total = belonging.sum(axis=0)
        belonging *= weights / total
        shares = belonging.sum(axis=1)
        centres = belonging @ points / shares[:, None]
    return centres, shares, top + np.log(total) - np.einsum("ij,ij->i", points, points) / 2


def adapt(density: Mixture, points: Floats, weights: Floats) -> Mixture:
    """Give each part the mean and covariance of the failures that belong to it.

    These are Bucher & Macke's (4.24) and (4.25), divided by the sum of the weights.
    """
    logs = density.log_ratios(points)
    belonging = np.exp(logs - logs.max(axis=0))
    belonging *= weights / weights.max() / belonging.sum(axis=0)
    pairs = zip(density.parts, belonging, strict=True)
    shares = belonging.sum(axis=1) / belonging.sum()
    # A part that had no luck this time keeps a little.
    return Mixture([_adapt(*pair, points) for pair in pairs], 0.9 * shares + 0.1 * density.shares)


def _adapt(part: Gaussian, weights: Floats, points: Floats) -> Gaussian:
    size, dimension = effective_size(weights), points.shape[1]
    if size < 8 or weights.sum() < 1e-3:
        return part
    weights = weights / weights.sum()
    mean = weights @ points
    if size >= 4 * dimension**2:
        variances, axes = np.linalg.eigh((points - mean).T * weights @ (points - mean))
        return Gaussian(mean, 1.0, axes.T, np.sqrt(np.maximum(variances, _LEAST_DEVIATION**2)))
    # Too few for a whole covariance: adapt along the centre's direction, and one spread across.
    centre = shrunk(mean, part.centre, size)
    if not centre.any():
        return part
    axis = centre / np.linalg.norm(centre)
    along = weights @ ((points - mean) @ axis) ** 2
    across = (weights @ ((points - centre) ** 2).sum(axis=1) - along) / max(dimension - 1, 1)
    deviations = np.sqrt(np.maximum([along, across], _LEAST_DEVIATION**2))
    return Gaussian(centre, float(deviations[1]), axis[None], deviations[:1])


def shrunk(mean: Floats, earlier: Floats, size: float) -> Floats:
    """A mean of `size` points, drawn to the line of an earlier one by James and Stein's rule."""
    along = earlier * (earlier @ mean) / (earlier @ earlier) if earlier.any() else earlier
    across = mean - along
    noise = max(len(mean) - 2, 0) / size
    return np.asarray(along + across * max(1 - noise / max(float(across @ across), 1e-300), 0))
