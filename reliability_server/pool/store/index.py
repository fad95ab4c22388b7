"""From a run's key to its place: a block's number and a row in it.

Keys are random, so writing each as it comes would touch a page of the file for every run. The
newest stay in memory and go to the file together, in order. Those that a crash takes are worked
out again from their blocks.
"""

import sqlite3

import numpy as np

from protocol.arrays import Ints
from reliability_server.pool.store.database import Damage, transaction

ROW_BITS = 16
_MOST_KEYS = 2**16
_MOST_BLOCKS = 2**11
_KEYS_IN_A_QUERY = 900


class Index:
    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._newest: dict[int, int] = {}
        found = db.execute("SELECT last_block FROM indexed").fetchone()
        if not found or not isinstance(found[0], int):
            raise Damage("its index cannot be read")
        self.written = self._last = int(found[0])  # the last block whose keys are in the file

    def add(self, block: int, keys: Ints, rows: Ints) -> None:
        """The first run with a key keeps it, so that a replay sees what the first run saw."""
        for key, place in zip(keys.tolist(), (rows + (block << ROW_BITS)).tolist(), strict=True):
            self._newest.setdefault(key, place)

    def complete(self, block: int) -> None:
        """All the keys of this block, and of those before it, have been added."""
        self._last = block
        if len(self._newest) >= _MOST_KEYS or block - self.written >= _MOST_BLOCKS:
            self.write()

    def write(self) -> None:
        if self._last == self.written:
            return
        keys = np.sort(np.fromiter(self._newest, np.int64, len(self._newest))).tolist()
        with transaction(self._db):
            pairs = zip(keys, map(self._newest.get, keys), strict=True)
            self._db.executemany("INSERT OR IGNORE INTO keys VALUES (?, ?)", pairs)
            self._db.execute("UPDATE indexed SET last_block = ?", (self._last,))
        self.written = self._last
        self._newest.clear()

    def find(self, keys: Ints) -> Ints:
        """The place of each key, or 0."""
        wanted = keys.tolist()
        places = {key: self._newest[key] for key in self._newest.keys() & wanted}
        in_order = np.sort(keys).tolist() if self.written else []
        for start in range(0, len(in_order), _KEYS_IN_A_QUERY):
            some = in_order[start : start + _KEYS_IN_A_QUERY]
            marks = ",".join("?" * len(some))
            query = f"SELECT hash, CAST(place AS INTEGER) FROM keys WHERE hash IN ({marks})"
            places.update(self._db.execute(query, some))
        if not places:
            return np.zeros(len(keys), np.int64)
        return np.array([places.get(key) or 0 for key in wanted], np.int64)
