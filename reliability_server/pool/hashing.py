"""Quick hashes of whole arrays of rows. They are stored, so they must never change."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from protocol.arrays import Floats, Ints

_CHUNK = 2**14  # words that stay in the cache
_STEP = np.uint64(0x9E3779B97F4A7C15)
_ROUNDS = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)


def scramble(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014), in place."""
    for shift, factor in _ROUNDS:
        words ^= words >> shift
        words *= factor
    words ^= words >> np.uint64(31)
    return words


def hash_rows(x: Floats) -> Ints:
    """A 64-bit hash of the bits of each row: the sum of its scrambled words."""
    step = _CHUNK // max(x.shape[1], 1) + 1
    if len(x) > step:
        return np.concatenate([hash_rows(x[at : at + step]) for at in range(0, len(x), step)])
    offsets, ones = _by_column(x.shape[1])
    return (scramble(x.view(np.uint64) + offsets) @ ones).view(np.int64)


@lru_cache(maxsize=16)
def _by_column(count: int) -> tuple[NDArray[np.uint64], NDArray[np.uint64]]:
    return np.arange(1, count + 1, dtype=np.uint64) * _STEP, np.ones(count, np.uint64)
