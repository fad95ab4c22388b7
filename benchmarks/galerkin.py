"""Galerkin's polynomial chaos on the fine foundation, in units of one direct solve.

    python -m benchmarks.galerkin [--terms N] [--order N]

Both are timed in this process, on one thread. The whole analysis includes its checks on the true
model, the density and Pf; the solve is the worker's part alone.
"""

import argparse
import time
import tomllib
from contextlib import nullcontext
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from fe_worker.backends import Context
from fe_worker.backends.skfem import SkfemBackend
from protocol.model import Batch
from reliability_server.progress import Progress
from reliability_server.study.plan import make_plan
from reliability_server.study.runner import run_analyses
from reliability_server.study.setup import set_up
from reliability_server.study.source import Source

STUDY = Path(__file__).parent.parent / "examples" / "foundation_fine.toml"


class TimedModel(SkfemBackend):
    fingerprint, reused, seconds = "", 0, 0.0

    def operate(self, operation, arguments):
        started = time.process_time()
        reply = super().operate(operation, arguments)
        self.seconds = time.process_time() - started
        return reply


def measure(distribution: str, terms: int, order: int) -> str:
    tables = tomllib.loads(STUDY.read_text(encoding="utf-8"))
    tables["fields"]["E"] |= {"distribution": distribution, "terms": terms}
    tables["analyses"] = [{"method": "chaos", "scheme": "galerkin", "order": order}]

    def opener(spec):
        return nullcontext(TimedModel(Context(spec, Path, STUDY.parent)))

    with set_up(make_plan(Source(tables)), opener, Progress()) as setup:
        rows = np.random.default_rng(0).uniform(-1, 1, (201, terms))
        setup.model.evaluate(Batch(rows[:1]))
        started = time.process_time()
        setup.model.evaluate(Batch(rows[1:]))
        direct, started = (time.process_time() - started) / 200, time.process_time()
        (result,) = run_analyses(setup).analyses
        whole, solve = time.process_time() - started, setup.model.seconds
    details = result.details
    return (
        f"| {distribution} | {details['terms']} | {details['solver_iterations']} "
        f"| {1e3 * direct:.1f} | {solve:.2f} | {solve / direct:,.0f} | {whole / direct:,.0f} "
        f"| {details['validation_error']:.1e} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", type=int, default=10)
    parser.add_argument("--order", type=int, default=3)
    arguments = parser.parse_args()
    print(
        "| field | polynomials | iterations | direct solve, ms | Galerkin solve, s "
        "| in direct solves | whole analysis, in direct solves | mean square error / variance |"
    )
    print("|---" * 8 + "|")
    with threadpool_limits(1):
        for distribution in ("normal", "lognormal"):
            print(measure(distribution, arguments.terms, arguments.order), flush=True)


if __name__ == "__main__":
    main()
