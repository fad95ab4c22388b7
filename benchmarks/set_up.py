"""How the skfem back end's set-up grows with the cells, and the memory of a large solid.

Set-up is all that precedes the first factorisation: the mesh, the checks, the pattern and the
first assembly. Memory is the peak of what numpy and Python allocate.
"""

import argparse
import time
import tracemalloc
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from fe_worker.backends import Context
from fe_worker.backends.skfem import SkfemBackend
from protocol.model import FieldBasis, ModelSpec

CASES = {"quad4": (100, 200, 400), "hex8": (15, 22, 32), "hex20": (10, 14, 20)}  # cells a side
TERMS = 10


def block(cell, side):
    """A clamped square or cube whose modulus is a random field."""
    axes = "xy" if cell.startswith("quad") else "xyz"
    table = {
        "backend": "skfem",
        "physics": "plane_strain" if axes == "xy" else "solid",
        "mesh": {axis: {"from": 0, "to": 1, "cells": side} for axis in axes} | {"cell": cell},
        "materials": [{"young": "E", "poisson": 0.3}],
        "supports": [{"on": "bottom", "fix": list(axes)}],
        "loads": [{"on": "top", "pressure": 1}],
        "responses": {"stress": {"stress": "von_mises", "at": [0.4] * len(axes)}},
    }
    backend = SkfemBackend(Context(ModelSpec(table, fields={"E": 1.0}), Path, Path()))
    along = backend.description.fields["E"].points.sum(axis=1)
    modes = 0.05 * np.cos(np.outer(along, np.arange(TERMS)))
    backend.set_fields({"E": FieldBasis(np.zeros(len(along)), modes, "exp")})
    backend.model.assembler.entries(backend.sample(np.zeros(TERMS))[0])
    return backend


def measured(task):
    tracemalloc.reset_peak()
    start = time.process_time()
    result = task()
    return result, time.process_time() - start, tracemalloc.get_traced_memory()[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-solve", action="store_true", help="leave out the large solid's run")
    solve = not parser.parse_args().no_solve
    print("| cell | cells | unknowns | set-up, s | µs a cell | peak, MB | kB a cell |")
    print("|---" * 7 + "|")
    with threadpool_limits(1):
        for cell in CASES:
            block(cell, 2)  # imports
        tracemalloc.start()
        for cell, sides in CASES.items():
            for side in sides:
                backend = None
                backend, seconds, peak = measured(lambda c=cell, s=side: block(c, s))
                cells, unknowns = (
                    len(backend.model.body.material_of),
                    len(backend.model.supports.free),
                )
                print(
                    f"| {cell} | {cells:,} | {unknowns:,} | {seconds:.2f} "
                    f"| {1e6 * seconds / cells:.0f} | {peak / 1e6:.0f} | {peak / 1e3 / cells:.1f} |"
                )
        if solve:
            _, seconds, peak = measured(lambda: backend.solve(np.ones(TERMS), "auto"))
            print(
                f"\nThe last model's value and gradient: {seconds:.1f} s, peak {peak / 1e9:.2f} GB."
            )


if __name__ == "__main__":
    main()
