"""The cost of a sample beside OpenSeesPy, CalculiX and OpenTURNS, each on one core.

All times are processor seconds, summed over the processes involved. Betalink's are those of a
study through one worker and the store, with the search for the design point and the training.
The peers' leave out their set-up, so Betalink's are given both with and without its start-up,
which is the time of the same study with next to no samples.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from benchmarks import solver_peers as peers
from benchmarks.plain_skfem import PlainFoundation
from benchmarks.solves import STUDY, foundation
from protocol.model import Batch
from reliability_server import Study

SIZES = [(60, 30), (180, 90)]
BRIDGE = STUDY.with_name("bridge.toml")
BRIDGE_MEANS = [2.1e11, 2.1e11, 2e-3, 1e-3, *[5e4] * 6]


def clock():
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def timed(task, *arguments):
    start = clock()
    result = task(*arguments)
    return clock() - start, result


def run_here(path, overrides):
    """In a process of its own, so that the peaks of memory are this study's."""
    with tempfile.TemporaryDirectory() as out:
        seconds, results = timed(lambda: Study.load(path, overrides).run(1, out=out))
    unit = 1e-6 if sys.platform == "darwin" else 1e-3
    driver, worker = (
        resource.getrusage(who).ru_maxrss * unit
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    if (status := Path("/proc/self/status")).exists():  # Linux's ru_maxrss takes in the parent's
        driver = int(status.read_text().split("VmHWM:")[1].split()[0]) * unit
    (result,) = results.analyses
    figures = {"seconds": seconds, "driver": driver, "worker": worker, "pf": result.pf}
    print(
        json.dumps(
            figures
            | {"runs": result.evaluations, "full": result.full_solves, "wall": result.seconds}
        )
    )


def betalink(path, method, samples, overrides=None):
    overrides = {"analyses": [{"method": method, "samples": samples}], **(overrides or {})}
    command = [sys.executable, "-m", __spec__.name, "--child", json.dumps([str(path), overrides])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def sized(across, down, terms=50):
    return {"model.mesh.x.cells": across, "model.mesh.y.cells": down, "fields.E.terms": terms}


def importance_sampling(across, down, samples, terms=50):
    return betalink(STUDY, "importance_sampling", samples, sized(across, down, terms))


def each_solve(across, down, rounds):
    """Seconds for one sample, by who solves it. All must give the same settlement."""
    backend, grid = foundation(across, down), peers.Grid(across, down)
    field, points = backend.fields["E"], KDTree(backend.description.fields["E"].points)
    x = np.random.default_rng(0).standard_normal((4 * rounds, field.terms))
    backend.evaluate(Batch(x[-1:]))
    took, outcome = timed(backend.evaluate, Batch(x))
    times, exact = {"Betalink, a full solve": took / len(x)}, outcome.values[:, 0]
    young = field.values(x)[:, points.query(grid.centres, 4)[1]].mean(axis=2)

    def measure(uy, count):
        took, values = zip(*(timed(uy, row) for row in young[:count]), strict=True)
        assert np.allclose(values, exact[:count], rtol=0.02), "the models differ"
        return np.median(took)

    if find_spec("openseespy"):
        own = {s: measure(peers.OpenSeesFoundation(grid, s).uy, rounds) for s in peers.SYSTEMS}
        times["OpenSeesPy"] = min(own.values())
        print(
            f"OpenSeesPy, ms: { {s: round(1e3 * t, 1) for s, t in own.items()} }", file=sys.stderr
        )
    if shutil.which("ccx"):
        with tempfile.TemporaryDirectory() as folder:
            times["CalculiX"] = measure(
                lambda e: peers.calculix_uy(grid, e, Path(folder)), rounds // 3
            )
    if find_spec("openturns"):
        plain = PlainFoundation(across, down)
        matching = points.query(plain.points)[1]
        assert np.isclose(plain.uy(field.values(x[0])[matching]), exact[0]), "the models differ"
        slopes = backend.solve(0 * x[0], "auto")[1][0]
        centre = -3.65 * slopes / np.linalg.norm(slopes)
        sampling = openturns(lambda terms: plain.uy(field.values(terms)[matching]), centre, rounds)
        times["OpenTURNS around a scikit-fem script"] = timed(sampling.run)[0] / rounds
    return len(backend.model.supports.free), times


def openturns(uy, centre, samples):
    import openturns as ot

    size = len(centre)
    margin = ot.PythonFunction(size, 1, lambda terms: [0.10 + uy(np.array(terms))])
    response = ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(size)))
    experiment = ot.ImportanceSamplingExperiment(ot.Normal(centre, np.ones(size)))
    event = ot.ThresholdEvent(response, ot.LessOrEqual(), 0.0)
    sampling = ot.ProbabilitySimulationAlgorithm(event, experiment)
    sampling.setMaximumOuterSampling(samples)
    sampling.setMaximumCoefficientOfVariation(-1.0)
    return sampling


def table(heading, rows):
    print(f"| {' | '.join(heading)} |\n{'|---' * len(heading)}|")
    print("".join(f"| {' | '.join(row)} |\n" for row in rows), flush=True)


def compare(samples, runs):
    columns = dict(each_solve(*size, rounds) for size, rounds in zip(SIZES, (15, 3), strict=True))
    ours, full = f"Betalink, {samples:,} importance samples", "Betalink, a full solve"
    whole = "the same with start-up and the report"
    for times, run, size in zip(columns.values(), runs, SIZES, strict=True):
        idle = betalink(STUDY, "monte_carlo", 1, sized(*size))
        times[ours] = (run["seconds"] - idle["seconds"]) / samples
        times[whole] = run["seconds"] / samples
    each = list(columns.values())
    rows = [[name, *(f"{1e3 * times[name]:,.2f}" for times in each)] for name in each[0]]
    rows.append(["full solves among them", *(f"{r['full']:,} of {r['runs']:,}" for r in runs)])
    for label, top, bottom in [
        ("OpenSeesPy / sample (target: 25, aim: 50)", "OpenSeesPy", ours),
        ("full solve / sample (target: 8)", full, ours),
        ("OpenSeesPy / full solve (target: 2)", "OpenSeesPy", full),
    ]:
        if top in each[0]:
            rows.append([label, *(f"{times[top] / times[bottom]:.1f}" for times in each)])
    table(["ms for a sample", *(f"{count:,} unknowns" for count in columns)], rows)


def scale(samples, runs):
    cases = {
        f"3,659 unknowns, 50 terms, {samples:,} samples": runs[0],
        "32,579 unknowns": runs[1],
        "500 terms": importance_sampling(*SIZES[0], samples, 500),
        f"{10 * samples:,} samples": importance_sampling(*SIZES[0], 10 * samples),
    }
    table(
        ["foundation", "seconds", "full solves", "driver, MB", "worker, MB", "Pf"],
        [
            [
                name,
                f"{r['seconds']:.1f}",
                f"{r['full']:,}",
                f"{r['driver']:.0f}",
                f"{r['worker']:.0f}",
                f"{r['pf']:.3e}",
            ]
            for name, r in cases.items()
        ],
    )


def bridge():
    run, idle = (betalink(BRIDGE, "monte_carlo", samples) for samples in (10**6, 10))
    rows = [
        [
            f"Betalink, 1,000,000 Monte Carlo samples, stored (Pf {run['pf']:.3e})",
            f"{run['seconds'] - idle['seconds']:.2f}",
        ],
        ["the same by the wall clock, with driver and worker side by side", f"{run['wall']:.2f}"],
        ["besides: starting the study and writing its report", f"{idle['seconds']:.2f}"],
    ]
    if find_spec("openseespy"):
        x = np.random.default_rng(0).lognormal(np.log(BRIDGE_MEANS), 0.1, (20_000, 10))
        anew, values = timed(peers.opensees_bridge, x, False)
        in_place, same = timed(peers.opensees_bridge, x, True)
        assert np.allclose(values, same), "the models differ"
        rows.append(["OpenSeesPy, 20,000 solves, each built anew", f"{anew:.2f}"])
        rows.append(["OpenSeesPy, 20,000 solves, changing parameters in place", f"{in_place:.2f}"])
    table(["bridge", "seconds"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--samples", type=int, default=20_000)
    parser.add_argument("--only", choices=["compare", "scale", "bridge"])
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return run_here(*json.loads(options.child))
    os.environ |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    with threadpool_limits(1):
        if options.only != "bridge":
            runs = [importance_sampling(*size, options.samples) for size in SIZES]
        for part in (compare, scale):
            if options.only in (None, part.__name__):
                part(options.samples, runs)
        if options.only in (None, "bridge"):
            bridge()


if __name__ == "__main__":
    main()
