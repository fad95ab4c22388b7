"""The Neumann series against a factorisation of each sample, in processor time on one core."""

import time
import tomllib
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.solves import STUDY
from fe_worker.backends import Context
from fe_worker.backends.skfem import SkfemBackend
from protocol.model import Batch, ModelSpec
from reliability_server import Study
from reliability_server.probability.fields.expand import expand_fields
from reliability_server.probability.fields.table import FieldTable

PLATE = STUDY.with_name("yamazaki_plate.toml")
TOLERANCES = (1e-6, 1e-3)
BLOCK = {
    "backend": "skfem",
    "physics": "solid",
    "mesh": {axis: {"from": 0, "to": 30, "cells": 18} for axis in "xyz"},
    "materials": [{"young": "E", "poisson": 0.3}],
    "supports": [{"on": "bottom", "fix": ["x", "y", "z"]}],
    "loads": [{"on": "top", "pressure": 0.2}],
    "responses": {"uy": {"displacement": "y", "at": [0, 30, 0]}},
}


def row(name, model, field, count):
    times, values, bases = [], [], None
    for keys in ({}, *({"solver": "neumann", "tolerance": t} for t in TOLERANCES)):
        backend = SkfemBackend(
            Context(ModelSpec(model | keys, fields={"E": field["mean"]}), Path, Path())
        )
        bases = bases or expand_fields({"E": FieldTable(**field)}, backend.description.fields).bases
        backend.set_fields(bases)
        x = np.random.default_rng(0).standard_normal((count + 1, field["terms"]))
        backend.evaluate(Batch(x[:1]))
        start = time.process_time()
        values.append(backend.evaluate(Batch(x[1:])).values[:, -1])
        times.append(1e3 * (time.process_time() - start) / count)
    errors = [abs(own / values[0] - 1).max() for own in values[1:]]
    cells = [f"{took:.3g} ({error:.0e})" for took, error in zip(times[1:], errors, strict=True)]
    print(
        f"| {name} | {len(backend.model.supports.free):,} | {times[0]:.3g} | {' | '.join(cells)} |",
        flush=True,
    )


def main():
    plate, soil = (tomllib.loads(path.read_text(encoding="utf-8")) for path in (PLATE, STUDY))
    heads = " | ".join(f"series to {tolerance:g} (largest error)" for tolerance in TOLERANCES)
    print(f"| ms for a sample | unknowns | factored | {heads} |\n{'|---' * 5}|")
    with threadpool_limits(1):
        row("Yamazaki's plate, c.o.v. 0.2", plate["model"], plate["fields"]["E"], 200)
        row("foundation, c.o.v. 0.2", soil["model"], soil["fields"]["E"], 50)
        for cov in (0.2, 0.05):
            field = soil["fields"]["E"] | {"cov": cov, "length": 30, "terms": 20}
            row(f"a cube, c.o.v. {cov}", BLOCK, field, 2)
    print("\n| Yamazaki's plate, 2,048 samples | mean of uy | deviation |\n|---|---|---|")
    for solver in ("auto", "neumann"):
        changes = {"model.solver": solver, "analyses": [plate["analyses"][2] | {"quantity": "uy"}]}
        (result,) = Study.load(PLATE, changes).run(1, store=False).analyses
        print(f"| solver = {solver} | {result.mean:.7g} | {result.std:.7g} |")


if __name__ == "__main__":
    main()
