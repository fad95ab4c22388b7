"""Time and memory of a numerical Karhunen-Loève expansion, as the points grow.

    python -m benchmarks.fields [--points N ...] [--terms N]

The field is exponential in the distance, on a plate with a hole, so that no closed form applies.
"""

import argparse
import time
import tracemalloc

import numpy as np

from protocol.model import FieldSite
from protocol.tables import validate
from reliability_server.probability.fields.expand import expand_fields
from reliability_server.probability.fields.table import FieldTable


def plate(cells: int, hole: float) -> FieldSite:
    """60 x 30, in 2 cells x cells squares of four Gauss points, less those in a round hole."""
    width = 30 / cells
    middles = (np.indices((2 * cells, cells)).reshape(2, -1).T + 0.5) * width
    middles = middles[np.hypot(*(middles - [30, 15]).T) >= hole]
    offsets = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * width / 12**0.5
    points = (middles[:, None] + offsets).reshape(-1, 2)
    box = np.array([[0.0, 0.0], [60.0, 30.0]])
    return FieldSite(points, np.full(len(points), width**2 / 4), np.arange(len(points)) // 4, box)


def report(label: str, site: FieldSite, **keys: object) -> None:
    table = validate(
        FieldTable, {"distribution": "lognormal", "mean": 50, "cov": 0.2, "length": 30, **keys}
    )
    started = time.process_time()
    summary = expand_fields({"E": table}, {"E": site}).summary["E"]
    seconds, count = time.process_time() - started, len(site.points)
    tracemalloc.start()
    expand_fields({"E": table}, {"E": site})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    print(
        f"| {label} | {count:,} | {summary['terms']} | {summary['variance_error']:.4f} "
        f"| {seconds:.3f} | {1e6 * seconds / count:.1f} | {peak / 1e6:.0f} |"
    )


def main() -> None:
    from threadpoolctl import threadpool_limits

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--points", type=int, nargs="+", default=[50_000, 100_000, 200_000, 400_000]
    )
    parser.add_argument("--terms", type=int, default=100)
    arguments = parser.parse_args()
    print("| field | points | terms | variance error | seconds | µs a point | peak MB of arrays |")
    print("|---|---|---|---|---|---|---|")
    with threadpool_limits(1):
        report("fine foundation, closed form", plate(30, 0), separable=True, terms=50)
        for points in arguments.points:
            site = plate(int(np.ceil(np.sqrt(points / 8 / (1 - np.pi * 64 / 1800)))), 8)
            report("plate with a hole, numerical", site, terms=arguments.terms)


if __name__ == "__main__":
    main()
