"""One analysis's model runs: counted, kept within its budget, and not repeated."""

from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats
from protocol.model import Batch, GradientMode, Notice, Outcome
from reliability_server.evaluation.model import Model
from reliability_server.progress import Progress

# Searches come back to their points, in small batches. Samples do not, and pass by the memory.
_LARGEST_REMEMBERED_BATCH = 1024
_REMEMBERED_BYTES = 32 * 2**20


class BudgetExhausted(Exception):
    """The next batch would pass `max_evaluations`. None of it was run."""


class _Run(NamedTuple):
    values: Floats
    jacobian: Floats | None
    error: str | None


class Runs:
    """Without a model a run has no responses, but it counts all the same."""

    def __init__(self, model: Model | None, budget: int, progress: Progress) -> None:
        self.model = model
        self.budget = budget
        self.progress = progress
        self.evaluations = 0
        self.gradient_evaluations = 0
        self.warnings: dict[str, Notice] = {}
        self._recent: OrderedDict[bytes, _Run] = OrderedDict()

    def warn(self, notice: Notice) -> None:
        """Add a warning to the analysis's result; the first of each code is kept."""
        self.warnings.setdefault(notice.code, notice)

    def evaluate(self, x: Floats, gradient: GradientMode | None = None) -> Outcome:
        if not 0 < len(x) <= _LARGEST_REMEMBERED_BATCH:
            return self.run(Batch(x, gradient))
        keys = [row.tobytes() for row in x]
        new = {key: row for row, key in enumerate(keys) if not self._knows(key, gradient)}
        if new:
            fresh = self.run(Batch(x[list(new.values())], gradient))
            for row, key in enumerate(new):
                jacobian = None if fresh.jacobian is None else fresh.jacobian[row]
                self._recent[key] = _Run(fresh.values[row], jacobian, fresh.errors.get(row))
        runs = [self._recent[key] for key in keys]
        run_bytes = 400 + 8 * (x.shape[1] + 1) * (len(runs[0].values) + 1)
        while len(self._recent) * run_bytes > _REMEMBERED_BYTES:
            self._recent.popitem(last=False)
        return Outcome(
            np.array([run.values for run in runs]),
            np.array([run.jacobian for run in runs]) if gradient else None,
            {row: run.error for row, run in enumerate(runs) if run.error is not None},
        )

    def run(self, batch: Batch) -> Outcome:
        """Ask the model, whatever is remembered."""
        count, columns = batch.x.shape
        if self.evaluations + count > self.budget:
            raise BudgetExhausted
        self.evaluations += count
        self.gradient_evaluations += count if batch.gradient else 0
        if self.model is None or count == 0:
            self.progress.runs_finished(count)
            shape = (count, len(self.model.description.responses) if self.model else 0)
            return Outcome(np.empty(shape), np.empty((*shape, columns)) if batch.gradient else None)
        outcome = self.model.evaluate(batch)
        for notice in outcome.warnings:
            self.warn(notice)
        return outcome

    def _knows(self, key: bytes, gradient: GradientMode | None) -> bool:
        run = self._recent.get(key)
        return run is not None and (gradient is None or run.jacobian is not None)
