"""From a run's key to its place: a block's number and a row in it.

Keys are random, so writing each as it comes would touch a page of the file for every run. The
newest stay in memory and go to the file together, in order. Those that a crash takes are worked
out again from their blocks.
"""

import sqlite3
from collections.abc import Iterator

import numpy as np

from protocol.arrays import Ints
from reliability_server.pool.store.database import Damage, transaction

ROW_BITS = 16
_MOST_KEYS = 2**17
_MOST_BLOCKS = 2**11
_VALUES_IN_A_STATEMENT = 900


class Index:
    """The first run with a key keeps it, so that a replay sees what the first run saw."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._forget_newest()
        found = db.execute("SELECT last_block FROM indexed").fetchone()
        if not found or not isinstance(found[0], int):
            raise Damage("its index cannot be read")
        self.written = self._last = int(found[0])  # the last block whose keys are in the file

    def add(self, block: int, keys: Ints, rows: Ints) -> None:
        self._unsorted.append((keys, rows + (block << ROW_BITS)))
        self._count += len(keys)

    def complete(self, block: int) -> None:
        """All the keys of this block, and of those before it, have been added."""
        self._last = block
        if self._count >= _MOST_KEYS or block - self.written >= _MOST_BLOCKS:
            self.write()

    def write(self) -> None:
        if self._last == self.written:
            return
        self._sort()
        with transaction(self._db):
            for some in _portions(np.column_stack([self._keys, self._places]).ravel()):
                marks = ",".join(["(?,?)"] * (len(some) // 2))
                self._db.execute(f"INSERT OR IGNORE INTO keys VALUES {marks}", some)
            self._db.execute("UPDATE indexed SET last_block = ?", (self._last,))
        self.written = self._last
        self._forget_newest()

    def find(self, keys: Ints) -> Ints:
        """The place of each key, or 0."""
        self._sort()
        places = _look_up(keys, self._keys, self._places)
        found: list[tuple[int, int]] = []
        for some in _portions(np.sort(keys)) if self.written else ():
            marks = ",".join("?" * len(some))
            query = f"SELECT hash, ifnull(place | 0, 0) FROM keys WHERE hash IN ({marks})"
            found += self._db.execute(query, some)
        if not found:
            return places
        older = _look_up(keys, *np.array(sorted(found), np.int64).T)
        return np.where(older, older, places)

    def _forget_newest(self) -> None:
        self._keys: Ints = np.empty(0, np.int64)  # rising; equal ones in the order of their coming
        self._places: Ints = np.empty(0, np.int64)
        self._unsorted: list[tuple[Ints, Ints]] = []
        self._count = 0

    def _sort(self) -> None:
        if self._unsorted:
            keys, places = zip((self._keys, self._places), *self._unsorted, strict=True)
            joined = np.concatenate(keys)
            order = joined.argsort(kind="stable")  # which is quick where most are in order
            self._keys, self._places = joined[order], np.concatenate(places)[order]
            self._unsorted = []


def _look_up(wanted: Ints, keys: Ints, places: Ints) -> Ints:
    if not len(keys):
        return np.zeros(len(wanted), np.int64)
    nearest = keys.searchsorted(wanted)
    found: Ints = places.take(nearest, mode="clip") * (keys.take(nearest, mode="clip") == wanted)
    return found


def _portions(numbers: Ints) -> Iterator[list[int]]:
    for start in range(0, len(numbers), _VALUES_IN_A_STATEMENT):
        yield numbers[start : start + _VALUES_IN_A_STATEMENT].tolist()
