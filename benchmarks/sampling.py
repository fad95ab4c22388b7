"""Accuracy and cost of `auto`, or of another sampling method, on black boxes.

    python -m benchmarks.sampling                    1 seed of each set of problems
    python -m benchmarks.sampling --seeds 20 --each  the full measure, with a row for each problem
    python -m benchmarks.sampling --set public --variants reordered rotated scaled_down scaled_up
    python -m benchmarks.sampling --set public --methods auto openturns_importance

The peers are openturns_importance, openturns_subset, pystra_importance and pystra_subset. The
variant "gradients" gives our methods the exact ones, and "as_written" lets them read the formula's
`min`, `max` and `abs`.
"""

import argparse
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from benchmarks.black_box import black_box
from benchmarks.held_out import HELD_OUT
from benchmarks.problems import PROBLEMS, VARIANTS
from benchmarks.random_problems import random_problem
from reliability_server.methods import find_method

# Each seed has its own ten random problems.
SETS = {"public": PROBLEMS, "held_out": HELD_OUT, "random": dict.fromkeys("0123456789")}
HEADS = (
    "runs",
    "converged",
    "warned",
    "over 30 % off, unwarned",
    "interval holds",
    "r.m.s. error",
    "median calls",
    "most calls",
    "CPU s a run",
)


class Run(NamedTuple):
    name: str
    seed: int
    ratio: float  # of Pf to the reference; NaN without an answer
    holds: bool
    warned: bool
    calls: int
    seconds: float


def answer(method, problem, seed, variant):
    """Pf, its interval, whether there was a warning, and the calls."""
    if method.startswith(("openturns", "pystra")):
        from benchmarks import sampling_peers

        return getattr(sampling_peers, method)(problem, seed)
    g = problem.limit_state(gradient="auto") if variant == "gradients" else problem.limit_state()
    module, g = find_method(method), g if variant == "as_written" else black_box(g)
    result = module.run(g, module.Options(), np.random.default_rng(seed))
    return result.pf, result.interval, bool(result.warnings or g.runs.warnings), g.runs.evaluations


def run_once(method, set_name, variant, name, seed):
    problem = SETS[set_name][name] or random_problem(10 * seed + int(name))
    if set_name == "public" and variant in VARIANTS:
        problem = problem.variant(variant, seed)
    # Each problem has its own random numbers, so that the runs are independent of each other.
    own_seed, started = 1000 * seed + list(SETS[set_name]).index(name), time.process_time()
    pf, interval, warned, calls = answer(method, problem, own_seed, variant)
    holds = pf is not None and interval[0] <= problem.pf <= interval[1]
    ratio = np.nan if pf is None else pf / problem.pf
    return Run(problem.name, seed, ratio, holds, warned, calls, time.process_time() - started)


def figures(runs):
    ratios = np.array([run.ratio for run in runs])
    answered, warned = np.isfinite(ratios), np.array([run.warned for run in runs])
    errors, calls = np.abs(ratios[answered] - 1), [run.calls for run in runs]
    return [
        len(runs),
        f"{100 * answered.mean():.1f} %",
        int((warned & answered).sum()),
        int(((errors > 0.3) & ~warned[answered]).sum()),
        f"{100 * np.mean([run.holds for run in runs]):.1f} %",
        f"{100 * np.sqrt(np.mean(errors**2)):.1f} %" if len(errors) else "-",
        f"{np.median(calls):,.0f}",
        f"{max(calls):,}",
        f"{np.mean([run.seconds for run in runs]):.2f}",
    ]


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--methods", nargs="+", default=["auto"])
    parser.add_argument("--set", nargs="+", default=list(SETS), choices=list(SETS))
    parser.add_argument(
        "--variants", nargs="+", default=["plain"], choices=[*VARIANTS, "gradients", "as_written"]
    )
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="a regular expression for the problems' names")
    parser.add_argument("--each", action="store_true", help="add a row for each problem")
    parser.add_argument("--jobs", type=int, default=1)
    flags = parser.parse_args()
    seeds = range(flags.first_seed, flags.first_seed + flags.seeds)

    row("method", "problems", *HEADS)
    row(*["---"] * (len(HEADS) + 2))
    with ProcessPoolExecutor(flags.jobs) as pool:
        for method, set_name, variant in product(flags.methods, flags.set, flags.variants):
            names = [name for name in SETS[set_name] if re.search(flags.only, name)]
            ours = not method.startswith(("openturns", "pystra"))
            for_all_sets = ours and variant in ("plain", "as_written")
            if not names or (set_name != "public" and not for_all_sets):
                continue
            cases = product([method], [set_name], [variant], names, seeds)
            runs = list(pool.map(run_once, *zip(*cases, strict=True)))
            for name in names if flags.each and set_name != "random" else ():
                row(method, name, *figures([run for run in runs if run.name == name]))
            row(method, f"**{set_name}, {variant}**".replace("_", " "), *figures(runs))
            if flags.each:
                wrong = [run for run in runs if not abs(run.ratio - 1) <= 0.2]
                for run in wrong if ours else ():
                    row(
                        method,
                        f"{run.name}, seed {run.seed}: {run.ratio:.2f} of Pf",
                        *[""] * len(HEADS),
                    )


if __name__ == "__main__":
    main()
