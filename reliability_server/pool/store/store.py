"""Keeps runs, and finds them again."""

import json
import sqlite3
import threading
import time
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.model import Outcome
from reliability_server.pool.hashing import hash_rows
from reliability_server.pool.store.blocks import Block, Question, salt_of
from reliability_server.pool.store.database import FILE_NAME, Damage, connect, explaining
from reliability_server.pool.store.index import ROW_BITS, Index

_BLOCK_BYTES = 2**18  # one run is found by reading its whole block
_SYNC_SECONDS = 1.0


class Store:
    """All its methods raise StoreError."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._synced = time.monotonic()
        self._lock = threading.Lock()  # a service's studies share one store
        with self._lock, explaining(self.path):
            self._db = connect(self.path)
            try:
                self._index = Index(self._db)
                self._catch_up()
            except BaseException:
                self._db.close()
                raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        with self._lock, closing(self._db), suppress(sqlite3.Error, Damage):
            if error is None:
                self._index.write()  # this only saves the next run some time

    def register(self, fingerprint: str, inputs: Sequence[str], responses: Sequence[str]) -> int:
        """The number of the model with this fingerprint."""
        with self._lock, explaining(self.path):
            self._db.execute(
                "INSERT INTO models VALUES (NULL, ?, ?, ?, ?) "
                "ON CONFLICT (fingerprint) DO UPDATE SET last_used = excluded.last_used",
                (fingerprint, json.dumps(inputs), json.dumps(responses), time.time()),
            )
            query = "SELECT id FROM models NOT INDEXED WHERE fingerprint = ?"
            found = self._db.execute(query, (fingerprint,)).fetchone()
            if found is None:
                raise Damage("its list of models cannot be read")
        return int(found[0])

    def keep(self, model: int, block: Block, hashes: Ints) -> None:
        """`hashes` are `hash_rows` of the block's inputs."""
        outcome, runs = block.outcome, len(block.x)
        arrays = (block.x, outcome.values, outcome.jacobian, outcome.bounds)
        size = sum(array.nbytes for array in arrays if array is not None)
        step = min(max(1, runs * _BLOCK_BYTES // max(size, 1)), 2**ROW_BITS)
        with self._lock, explaining(self.path):
            if step >= runs:
                return self._insert(model, block, hashes)
            for start in range(0, runs, step):
                some = slice(start, min(start + step, runs))
                part = outcome.take(np.arange(some.start, some.stop))
                self._insert(model, replace(block, x=block.x[some], outcome=part), hashes[some])

    def recall(
        self, model: int, x: Floats, hashes: Ints, question: Question
    ) -> list[tuple[Ints, Outcome]]:
        """The stored answers to the question, in parts, each with its rows of `x`."""
        with self._lock, explaining(self.path):
            places = self._index.find(hashes + salt_of(model, question))
            found = places.nonzero()[0]
            if not len(found):
                return []
            found = found[np.argsort(places[found] >> ROW_BITS, kind="stable")]
            groups = np.split(found, np.flatnonzero(np.diff(places[found] >> ROW_BITS)) + 1)
            parts = (self._read(model, x, question, rows, places[rows]) for rows in groups)
            return [part for part in parts if part is not None]

    def _read(
        self, model: int, x: Floats, question: Question, rows: Ints, places: Ints
    ) -> tuple[Ints, Outcome] | None:
        """A key is only a hint: the block itself must bear it out."""
        query = "SELECT model, checksum, data FROM blocks WHERE id = ? AND model = ?"
        found = self._db.execute(query, (int(places[0]) >> ROW_BITS, model)).fetchone()
        block = found and Block.unpacked(*found)
        if not block or (settles := block.answers().get(question)) is None:
            return None
        stored = np.minimum(places & (2**ROW_BITS - 1), len(block.x) - 1)
        same = (block.x[stored].view(np.int64) == x[rows].view(np.int64)).all(axis=1)
        same &= settles[stored]
        if not same.any():
            return None
        outcome = block.outcome.take(stored[same])
        return rows[same], replace(
            outcome,
            jacobian=outcome.jacobian if question.gradient else None,
            bounds=outcome.bounds if question.basis else None,
        )

    def _insert(self, model: int, block: Block, hashes: Ints) -> None:
        # A commit outlives the process. One a second, and so every slow run, outlives the machine.
        sync = time.monotonic() - self._synced > _SYNC_SECONDS
        if sync:
            self._db.execute("PRAGMA synchronous = FULL")
        row = (model, len(block.x), *block.packed(model))
        number = self._db.execute("INSERT INTO blocks VALUES (NULL, ?, ?, ?, ?)", row).lastrowid
        if sync:
            self._db.execute("PRAGMA synchronous = NORMAL")
            self._synced = time.monotonic()
        self._add_keys(number or 0, model, block, hashes)

    def _add_keys(self, number: int, model: int, block: Block, hashes: Ints) -> None:
        for question, settled in block.answers().items():
            rows = settled.nonzero()[0]
            self._index.add(number, hashes[rows] + salt_of(model, question), rows)
        self._index.complete(number)

    def _catch_up(self) -> None:
        number = self._index.written
        query = "SELECT id, model, checksum, data FROM blocks WHERE id > ? ORDER BY id LIMIT 1"
        while found := self._db.execute(query, (number,)).fetchone():
            if found[0] <= number:
                raise Damage("its blocks are out of order")
            number, block = found[0], Block.unpacked(*found[1:])
            self._add_keys(number, found[1], block, hash_rows(block.x))
