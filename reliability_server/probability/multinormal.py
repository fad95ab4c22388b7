"""The standard normal probability of intersections of half-spaces, and of unions of those.

A half-space is normal @ u >= distance, with a unit normal. The integrals are Genz's (1992)
separation of variables on a fixed lattice, tilted as by Botev (2017). They work in logarithms, so
the relative error does not grow as the probability falls, and they allow dependent normals.
"""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from protocol.arrays import Floats, Ints
from reliability_server.probability import normal

_SHIFTS = 8  # independent copies of the lattice; their scatter gives the error
_POINTS = 2048  # in each
_DEPENDENT = 1e-4  # a normal this close to the span of others counts as lying in it
_LONGEST_CHAIN = 24


class Integral(NamedTuple):
    log: float
    error: float  # relative, as three standard errors

    @property
    def value(self) -> float:
        return math.exp(self.log)


def nearest_in_all(normals: Floats, distances: Floats) -> tuple[Floats, Floats] | None:
    """The nearest point of an intersection, and its multipliers; None if that is empty.

    This is Lawson & Hanson's (1974) least distance programming.
    """
    from scipy.optimize import nnls

    scale = max(float(distances.max()), 1.0)
    matrix, wanted = np.vstack([normals.T, distances / scale]), np.zeros(normals.shape[1] + 1)
    wanted[-1] = 1
    weights, residual = nnls(matrix, wanted, maxiter=100 * len(distances) + 100)
    if residual < 1e-4:
        return None
    multipliers = scale * weights / residual**2
    return multipliers @ normals, multipliers


def intersection(normals: Floats, distances: Floats, points: int = _POINTS) -> Integral:
    """The probability of lying in all the half-spaces."""
    return _mean_of(_by_shift(_sample(normals, distances, points)[0]))


def union(
    normals: Floats,
    distances: Floats,
    cut_sets: Sequence[Sequence[int]] | None = None,
    points: int = _POINTS,
) -> Integral:
    """The probability of lying in all the half-spaces of any cut set; by default, in any one."""
    sets = [[k] for k in range(len(distances))] if cut_sets is None else list(map(list, cut_sets))
    if not all(sets):
        return Integral(0.0, 0.0)
    if len(sets) == 1:
        return intersection(normals[sets[0]], distances[sets[0]], points)
    alone = np.array([intersection(normals[s], distances[s], 64).log for s in sets])
    if not np.isfinite(alone).any():
        return Integral(-math.inf, 0.0)
    shares = np.exp(alone - logsumexp(alone))
    order = [k for k in np.argsort(-shares) if shares[k] > 1e-10]
    sets, counts = [sets[k] for k in order], [max(int(points * shares[k] * 2), 32) for k in order]
    chained = len(sets) <= _LONGEST_CHAIN and all(len(members) == 1 for members in sets)
    terms = (_first_to_fail if chained else _shared_out)(normals, distances, sets, counts)
    return _mean_of(logsumexp(terms, axis=0))


def _first_to_fail(
    normals: Floats, distances: Floats, sets: list[list[int]], counts: list[int]
) -> list[Floats]:
    """Disjoint terms: each half-space, less those before it."""
    rows, terms = [members[0] for members in sets], []
    for k, count in enumerate(counts):
        signs = np.append(-np.ones(k), 1)
        limits = signs * distances[rows[: k + 1]]
        terms.append(_by_shift(_sample(signs[:, None] * normals[rows[: k + 1]], limits, count)[0]))
    return terms


def _shared_out(
    normals: Floats, distances: Floats, sets: list[list[int]], counts: list[int]
) -> list[Floats]:
    """Each cut set's points, shared among all the sets that hold there (Karp & Luby 1983)."""
    normals = np.linalg.qr(normals.T).R.T
    membership = np.zeros((len(distances), len(sets)), dtype=np.float32)
    for column, members in enumerate(sets):
        membership[members, column] = 1
    terms = []
    for members, count in zip(sets, counts, strict=True):
        log_weights, z, basis = _sample(normals[members], distances[members], 2 * count)
        u = ndtri(_lattice(2 * count, len(basis) + normals.shape[1])[:, len(basis) :])
        u += (z - u @ basis.T) @ basis
        inside = (u @ normals.T >= distances).astype(np.float32)
        holding = (inside @ membership == membership.sum(axis=0)).sum(axis=1)
        terms.append(_by_shift(log_weights - np.log(np.maximum(holding, 1))))
    return terms


def _sample(normals: Floats, distances: Floats, points: int) -> tuple[Floats, Floats, Floats]:
    """Points in the intersection: their log weights, their coordinates, and the basis of those."""
    basis, last = _triangulate(normals, distances)
    rows = normals @ basis.T
    tilt: Floats = np.zeros(len(basis))
    if len(basis) > 1 and (nearest := nearest_in_all(normals, distances)):
        tilt = nearest[1] @ np.where(np.arange(len(basis)) < last[:, None], rows, 0.0)
    uniform = _lattice(points, len(basis))
    z, log_weights = np.zeros(uniform.shape), np.zeros(len(uniform))
    for k, shift in enumerate(tilt):
        own = rows[last == k]
        limits = (distances[last == k] - z[:, :k] @ own[:, :k].T) / own[:, k] - shift
        low = limits[:, own[:, k] > 0].max(axis=1, initial=-np.inf)
        high = limits[:, own[:, k] < 0].min(axis=1, initial=np.inf)
        log_mass = normal.log_between(low, high)
        below = np.logaddexp(log_ndtr(low), np.log(uniform[:, k]) + log_mass)
        above = np.logaddexp(log_ndtr(-high), np.log1p(-uniform[:, k]) + log_mass)
        z[:, k] = shift + np.where(np.isfinite(log_mass), normal.from_log_tails(below, above), 0.0)
        log_weights += log_mass + shift * (shift / 2 - z[:, k])
    return log_weights, z, basis


def _triangulate(normals: Floats, distances: Floats) -> tuple[Floats, Ints]:
    """An orthonormal basis, the tightest half-space first, and the last axis that each one uses."""
    rest, needed = np.array(normals), np.array(distances, dtype=float)
    basis: list[Floats] = []
    last = np.full(len(distances), -1)
    while len(free := np.flatnonzero(last < 0)):
        lengths = np.linalg.norm(rest[free], axis=1)
        pick = int(np.argmax(needed[free] / lengths))
        axis, limit = rest[free[pick]] / lengths[pick], needed[free[pick]] / lengths[pick]
        along = rest @ axis
        needed -= along * normal.hazard(limit)
        rest -= np.outer(along, axis)
        last[free[np.linalg.norm(rest[free], axis=1) < _DEPENDENT]] = len(basis)
        basis.append(axis)
    return np.array(basis), last


def _lattice(points: int, dimension: int) -> Floats:
    """Richtmyer's points, shifted and folded: (_SHIFTS * points, dimension), inside (0, 1)."""
    steps = np.sqrt(_primes()[:dimension])
    steps[0] = 1 / points
    shifts = np.random.default_rng(0).random((dimension, _SHIFTS)).T
    folded = np.abs(2 * ((np.arange(points)[:, None] * steps + shifts[:, None]) % 1) - 1)
    return np.clip(folded.reshape(-1, dimension), 1e-15, 1 - 1e-15)


@cache
def _primes() -> Ints:
    sieve = np.arange(200_000) > 1
    for k in range(2, 448):
        sieve[k * k :: k] = False
    return np.flatnonzero(sieve)


def _by_shift(log_weights: Floats) -> Floats:
    rows = log_weights.reshape(_SHIFTS, -1)
    return np.asarray(np.logaddexp.reduce(rows, axis=1) - math.log(rows.shape[1]))


def _mean_of(logs: Floats) -> Integral:
    mean = float(np.logaddexp.reduce(logs)) - math.log(_SHIFTS)
    if mean == -math.inf:
        return Integral(mean, 0.0)
    return Integral(min(mean, 0.0), 3 * float(np.exp(logs - mean).std(ddof=1)) / _SHIFTS**0.5)
