"""From a run's key to its place: a block's number and a row in it.

Keys are random, so writing each as it comes would touch a page of the file for every run, and a
row of the database for each would cost more than a quick model's run. The newest stay in memory,
and go to the file together as a sorted segment. Those that a crash takes are worked out again from
their blocks.
"""

import sqlite3
from collections.abc import Iterator

import numpy as np

from protocol.arrays import Ints
from reliability_server.pool.store.database import Damage, transaction

ROW_BITS = 16
_MOST_KEYS = 2**17
_MOST_BLOCKS = 2**11
_PAGES = 32  # of a segment, each for an equal range of keys
_GUIDED_KEYS = 16  # of one page: for fewer, reading each segment is quicker than making a guide
_PAGE_STARTS = (np.arange(_PAGES) - _PAGES // 2) * (2**64 // _PAGES)


class _Guide:
    """Which segment has each key of one range, by 32 of its bits. It takes six bytes a key."""

    def __init__(self) -> None:
        self._marks, self._segments = np.empty(0, np.uint32), np.empty(0, np.uint16)

    def add(self, rising: Ints, segment: int) -> None:
        marks = _marks_of(rising)
        after = self._marks.searchsorted(marks, side="right")
        self._marks = np.insert(self._marks, after, marks)
        self._segments = np.insert(self._segments, after, segment)

    def segments_of(self, wanted: Ints) -> tuple[Ints, Ints]:
        """The keys that may be stored, and the first segment in which each may be."""
        found, at = _look_up(_marks_of(wanted), self._marks)
        return found, self._segments[at]


class Index:
    """The first run with a key keeps it, so that a replay sees what the first run saw."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db = db
        self._forget_newest()
        found = db.execute("SELECT last_block, (SELECT count(*) FROM keys) FROM indexed").fetchone()
        if not found or not isinstance(found[0], int):
            raise Damage("its index cannot be read")
        self.written = self._last = int(found[0])  # the last block whose keys are in the file
        self._segments = int(found[1]) // _PAGES
        self._guides: dict[int, _Guide] = {}  # by page of a segment

    def add(self, block: int, keys: Ints, rows: Ints) -> None:
        self._unsorted.append((keys, rows + (block << ROW_BITS)))
        self._count += len(keys)

    def complete(self, block: int) -> None:
        """All the keys of this block, and of those before it, have been added."""
        self._last = block
        if self._count >= _MOST_KEYS or block - self.written >= _MOST_BLOCKS:
            self.write()

    def write(self) -> None:
        """The newest keys join the last segment, unless that is full."""
        if self._last == self.written:
            return
        self._sort()
        segment, parts = self._segments, [(self._keys, self._places)]
        pages = range((segment - 1) * _PAGES, segment * _PAGES) if segment else range(0)
        stored = [self._read(page, "hashes") for page in pages]
        if 0 < sum(map(len, stored)) < _MOST_KEYS:
            segment -= 1
            parts[:0] = zip(stored, [self._read(page, "places") for page in pages], strict=True)
        keys, places = _merged(parts)
        with transaction(self._db):
            for page, rows in enumerate(_pages_of(keys), segment * _PAGES):
                blobs = [column[rows].astype("<i8").tobytes() for column in (keys, places)]
                self._db.execute("REPLACE INTO keys VALUES (?, ?, ?)", (page, *blobs))
            self._db.execute("UPDATE indexed SET last_block = ?", (self._last,))
        self.written, self._segments = self._last, segment + 1
        for page, rows in enumerate(_pages_of(self._keys)):
            if page in self._guides:
                self._guides[page].add(self._keys[rows], segment)
        self._forget_newest()

    def find(self, keys: Ints) -> Ints:
        """The place of each key, or 0."""
        self._sort()
        order = keys.argsort()
        wanted, places = keys[order], np.zeros(len(keys), np.int64)
        found, at = _look_up(wanted, self._keys)
        places[order[found]] = self._places[at]
        for page, rows in enumerate(_pages_of(wanted) if self._segments else ()):
            if rows.start < rows.stop:
                older = self._find_stored(page, wanted[rows])
                places[order[rows][older != 0]] = older[older != 0]
        return places

    def _find_stored(self, page: int, wanted: Ints) -> Ints:
        places, segments = np.zeros(len(wanted), np.int64), list(range(self._segments))
        if page not in self._guides and len(wanted) >= _GUIDED_KEYS:
            guide = _Guide()
            for segment in segments:
                guide.add(self._read(segment * _PAGES + page, "hashes"), segment)
            self._guides[page] = guide
        rows: Ints = np.arange(len(wanted))
        if page in self._guides:
            rows, likely = self._guides[page].segments_of(wanted)
            for segment in np.unique(likely).tolist():
                self._fill(places, wanted, rows[likely == segment], segment * _PAGES + page)
        for segment in segments:
            if not len(rows := rows[places[rows] == 0]):
                break
            self._fill(places, wanted, rows, segment * _PAGES + page)
        return places

    def _fill(self, places: Ints, wanted: Ints, rows: Ints, page: int) -> None:
        stored = self._read(page, "hashes")
        found, at = _look_up(wanted[rows], stored)
        if len(found):
            places[rows[found]] = self._read(page, "places", len(stored))[at]

    def _read(self, page: int, column: str, count: int | None = None) -> Ints:
        found = self._db.execute(f"SELECT {column} FROM keys WHERE page = ?", (page,)).fetchone()
        blob = found and found[0]
        if not isinstance(blob, bytes) or len(blob) % 8 or count not in (None, len(blob) // 8):
            raise Damage("its index cannot be read")
        return np.frombuffer(blob, "<i8")

    def _forget_newest(self) -> None:
        self._keys: Ints = np.empty(0, np.int64)  # rising; equal ones in the order of their coming
        self._places: Ints = np.empty(0, np.int64)
        self._unsorted: list[tuple[Ints, Ints]] = []
        self._count = 0

    def _sort(self) -> None:
        if self._unsorted:
            self._keys, self._places = _merged([(self._keys, self._places), *self._unsorted])
            self._unsorted = []


def _merged(parts: list[tuple[Ints, Ints]]) -> tuple[Ints, Ints]:
    keys, places = map(np.concatenate, zip(*parts, strict=True))
    if len(keys) != len(places):
        raise Damage("its index cannot be read")
    order = keys.argsort(kind="stable")  # which is quick where most are in order
    return keys[order], places[order]


def _marks_of(keys: Ints) -> Ints:
    """The 32 bits below those that choose the page, so that they rise as the keys do."""
    return (keys >> 27).astype(np.uint32)


def _pages_of(rising: Ints) -> Iterator[slice]:
    starts = rising.searchsorted(_PAGE_STARTS).tolist()
    return map(slice, starts, [*starts[1:], len(rising)])


def _look_up(wanted: Ints, keys: Ints) -> tuple[Ints, Ints]:
    """Which of the wanted keys are there, and where each is first."""
    if not len(keys):
        return wanted[:0], wanted[:0]
    nearest = keys.searchsorted(wanted)
    found = (keys.take(nearest, mode="clip") == wanted).nonzero()[0]
    return found, nearest[found]
