"""A model whose runs are looked up before they are made, and kept as they finish."""

import secrets
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from protocol.arrays import Floats, Ints
from protocol.model import Batch, Description, FieldBasis, Outcome
from reliability_server.pool.errors import PoolError
from reliability_server.pool.hashing import hash_rows
from reliability_server.pool.pooled_model import PooledModel, with_jacobian
from reliability_server.pool.store.blocks import Block, Question, basis_of
from reliability_server.pool.store.database import StoreError
from reliability_server.pool.store.store import Store
from reliability_server.progress import Progress

# A back end gives this warning when its answer depends on a file outside the fingerprint.
_UNSAFE_TO_KEEP = "unlisted_file"


class StoredModel:
    """Rows are stored with their columns sorted by name, so the study's order does not matter."""

    def __init__(
        self, model: PooledModel, store: Store, progress: Progress, reuse_failed: bool
    ) -> None:
        self.reused = 0
        self._model = model
        self._store = store
        self._progress = progress
        self._reuse_failed = reuse_failed

    @property
    def description(self) -> Description:
        return self._model.description

    @property
    def fingerprint(self) -> str:
        return self._model.fingerprint

    def set_fields(self, fields: Mapping[str, FieldBasis]) -> None:
        self._model.set_fields(fields)
        description = self.description
        columns = [(name, -1) for name in description.inputs]
        columns += [(name, k) for name in description.fields for k in range(fields[name].terms)]
        self._order = np.array(sorted(range(len(columns)), key=columns.__getitem__), np.intp)
        self._back = np.argsort(self._order)
        names = [name if term < 0 else f"{name}[{term}]" for name, term in sorted(columns)]
        # Where the model can change unseen, its runs are kept apart from any other command's.
        apart = "" if description.version is not None else f"-{secrets.token_hex(8)}"
        try:
            self._number = self._store.register(
                self.fingerprint + apart, names, description.responses
            )
        except StoreError as error:
            raise PoolError(error) from None

    def operate(self, operation: str, arguments: Mapping[str, Any]) -> Mapping[str, Any]:
        return self._model.operate(operation, arguments)

    def evaluate(self, batch: Batch) -> Outcome:
        try:
            return self._evaluate(batch)
        except StoreError as error:
            raise PoolError(error) from None

    def _evaluate(self, batch: Batch) -> Outcome:
        x = self._sorted(batch.x)
        hashes = hash_rows(x)
        snapshots = None if batch.snapshots is None else self._sorted(batch.snapshots)
        question = Question(batch.gradient, basis_of(snapshots, batch.wanted))
        parts = self._store.recall(self._number, x, hashes, question)
        if self._reuse_failed:
            new = _missing(len(x), parts)
            failed = question._replace(failed=True)
            for rows, outcome in self._store.recall(self._number, x[new], hashes[new], failed):
                parts.append((new[rows], outcome))
        if not parts:
            return self._model.evaluate(batch, partial(self._keep, x, hashes, question))
        new = _missing(len(x), parts)
        parts = [(rows, _reordered(outcome, self._back)) for rows, outcome in parts]
        self.reused += len(x) - len(new)
        self._progress.runs_finished(len(x) - len(new))
        if len(new):
            keep = partial(self._keep, x[new], hashes[new], question)
            parts.append((new, self._model.evaluate(replace(batch, x=batch.x[new]), keep)))
        return with_jacobian(Outcome.gather(len(x), parts), batch)

    def _keep(
        self, x: Floats, hashes: Ints, question: Question, first: int, outcome: Outcome
    ) -> None:
        if all(notice.code != _UNSAFE_TO_KEEP for notice in outcome.warnings):
            rows = slice(first, first + len(outcome.values))
            stored = _reordered(outcome, self._order)
            block = Block(x[rows], stored, question.gradient, question.basis)
            self._store.keep(self._number, block, hashes[rows])

    def _sorted(self, x: Floats) -> Floats:
        return x.take(self._order, axis=1).astype(np.float64, order="C", copy=False)


def _missing(count: int, parts: list[tuple[Ints, Outcome]]) -> Ints:
    unknown = np.ones(count, bool)
    for rows, _ in parts:
        unknown[rows] = False
    return unknown.nonzero()[0]


def _reordered(outcome: Outcome, columns: Ints) -> Outcome:
    if outcome.jacobian is None:
        return outcome
    return replace(outcome, jacobian=np.take(outcome.jacobian, columns, axis=2))
