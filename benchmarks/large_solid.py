"""A solid of 100,000 unknowns against CalculiX, and how set-up grows with the cells.

    python -m benchmarks.large_solid [--cell tet10 hex20 hex8] [--length 6] [--unknowns N]

A block of `length` x 1 x 1 is clamped at one end and pressed on top. Each program is a new process
on one thread that reads the same mesh file, and is timed from its start to its end. CalculiX gives
the tip's deflection. Betalink also gives its gradient by the modulus, Poisson's ratio, the pressure
and the block's height. Needs `ccx`, and Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.calculix_deck import mesh_cards, node_at, step_cards
from fe_worker.backends import Context, find_backend
from fe_worker.mesh.build import build_mesh
from protocol.model import ModelSpec

MEANS = {"E": 210e3, "nu": 0.3, "p": 1.0, "height": 1.0}
NODES_PER_BOX = {"hex8": 1, "tet4": 1, "hex20": 4, "tet10": 8}
THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def write_job(folder: Path, cell: str, length: int, unknowns: int) -> tuple[int, int]:
    """The coarsest mesh that has the unknowns; its cells, and its unknowns."""
    with ProcessPoolExecutor(1) as pool:  # a child's peak memory starts at its parent's
        return pool.submit(_write_job, folder, cell, length, unknowns).result()


def _write_job(folder: Path, cell: str, length: int, unknowns: int) -> tuple[int, int]:
    across = max(int((unknowns / 3 / NODES_PER_BOX[cell] / length) ** (1 / 3)) - 1, 1)
    side = {"from": 0, "to": 1, "cells": across}
    for along in range(across * length, 10**6):
        table = {"x": {"from": 0, "to": length, "cells": along}, "y": side, "z": side, "cell": cell}
        mesh = build_mesh(table, Path, {}).mesh
        if (free := 3 * int((mesh.points[:, 0] > 0).sum())) >= unknowns:
            break
    step = step_cards(MEANS["E"], MEANS["nu"], MEANS["p"], node_at(mesh, [length, 0, 0]))
    (folder / "job.inp").write_text(mesh_cards(mesh, "left", "top") + step)
    return len(mesh.cell_labels), free


def run_betalink(length: int, solve: bool) -> None:
    """In the child process."""
    table = {
        "backend": "skfem",
        "physics": "solid",
        "mesh": {"file": "job.inp", "moves": [{"on": "PRESSED", "y": "height"}]},
        "materials": [{"young": "E", "poisson": "nu"}],
        "supports": [{"on": "CLAMPED", "fix": ["x", "y", "z"]}],
        "loads": [{"on": "PRESSED", "pressure": "p"}],
        "responses": {"tip": {"displacement": "y", "at": [length, 0, 0]}},
    }
    backend_type, marks, values = find_backend("skfem"), [time.process_time()], [np.nan]
    backend = backend_type(Context(ModelSpec(table, variables=MEANS), Path, Path()))
    # The first run would make these: the matrix's pattern and terms, and the unknowns' order.
    assert backend.model.assembler.operator.nnz and backend.model.solver
    marks.append(time.process_time())
    if solve:
        x = np.array([MEANS[name] for name in backend.description.inputs])
        values, jacobian = backend.solve(x, "auto")
        assert np.isfinite(jacobian).all() and jacobian.all()
    marks.append(time.process_time())
    print(json.dumps([values[0], *np.diff(marks)]))


def measure(command: list[str], folder: Path) -> tuple[str, float, float]:
    """A process's output, its processor seconds and its peak memory in GB."""
    own = dict.fromkeys(THREADS, "1") | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    with subprocess.Popen(
        command, cwd=folder, env=os.environ | own, stdout=subprocess.PIPE
    ) as child:
        output = child.stdout.read().decode()
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"{command[0]} failed:\n{output}")
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return output, usage.ru_utime + usage.ru_stime, peak


def betalink(folder: Path, length: int, stage: str) -> tuple[list[float], float, float]:
    command = [sys.executable, "-m", __spec__.name, "--length", str(length), "--child", stage]
    output, seconds, peak = measure(command, folder)
    return json.loads(output), seconds, peak


def compare(folder: Path, cells: list[str], length: int, unknowns: int) -> None:
    print(
        "| cell | unknowns | CalculiX, value | Betalink, value and gradient | of which set-up "
        "| ratio | CalculiX memory | Betalink memory | deflections differ by |\n" + "|---" * 9 + "|"
    )
    for cell in cells:
        _, free = write_job(folder, cell, length, unknowns)
        (ours, set_up, _), seconds, peak = betalink(folder, length, "solve")
        _, their_seconds, their_peak = measure(["ccx", "job"], folder)
        theirs = float((folder / "job.dat").read_text().split()[-2])
        print(
            f"| {cell} | {free:,} | {their_seconds:.1f} s | {seconds:.1f} s | {set_up:.1f} s "
            f"| {seconds / their_seconds:.2f} | {their_peak:.2f} GB | {peak:.2f} GB "
            f"| {abs(ours / theirs - 1):.0e} |",
            flush=True,
        )


def scale(folder: Path, cell: str, length: int, unknowns: int) -> None:
    print(f"\n| {cell} cells | unknowns | set-up | memory | ms a cell | kB a cell |\n{'|---' * 6}|")
    write_job(folder, cell, length, 1)
    idle = betalink(folder, length, "set-up")[2]
    for share in (0.25, 0.5, 1, 2):
        cells, free = write_job(folder, cell, length, int(share * unknowns))
        (_, seconds, _), _, peak = betalink(folder, length, "set-up")
        print(
            f"| {cells:,} | {free:,} | {seconds:.1f} s | {peak:.2f} GB "
            f"| {1e3 * seconds / cells:.2f} | {1e6 * (peak - idle) / cells:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cell", nargs="+", choices=NODES_PER_BOX, default=["tet10"])
    parser.add_argument("--length", type=int, default=6)
    parser.add_argument("--unknowns", type=int, default=100_000)
    parser.add_argument("--only", choices=["compare", "scale"])
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return run_betalink(options.length, options.child == "solve")
    with tempfile.TemporaryDirectory() as folder:
        if options.only != "scale":
            compare(Path(folder), options.cell, options.length, options.unknowns)
        if options.only != "compare":
            scale(Path(folder), options.cell[0], options.length, options.unknowns)


if __name__ == "__main__":
    main()
