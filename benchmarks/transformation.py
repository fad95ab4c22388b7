"""The transformation method on the bridge: its error and its runs, against plain Monte Carlo's.

python -m benchmarks.transformation [--seeds N]
"""

import argparse
from pathlib import Path

import numpy as np

from reliability_server import Study

BRIDGE = Path(__file__).parent.parent / "examples" / "bridge.toml"
PF = 3.336e-5  # at 0.14 m, to 0.2 %, by sampling a separate stiffness method
PLAIN_RUNS = (1 - PF) / (PF * 0.02**2)  # for a c.o.v. of 2 %
WAYS = {
    "on the model": {},
    "on a logarithmic surface": {"using": "surface", "scale": "log"},
    "by a sweep of FORM": {"using": "form"},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args().seeds)
    print("| ptm | worst error of Pf | density at 0.14 m | most runs | saving | warnings |")
    print("|---|---|---|---|---|---|")
    for way, keys in WAYS.items():
        analysis = {"method": "ptm", "quantity": "-uy", "at": [0.06, 0.08, 0.1, 0.12, 0.14], **keys}
        study = Study.load(BRIDGE, {"constants.allowed": 0.14, "analyses": [analysis]})
        results = [study.run(workers=1, seed=seed, store=False).analyses[0] for seed in seeds]
        error = max(abs(result.pf / PF - 1) for result in results)
        runs = max(result.evaluations for result in results)
        pdf = np.mean([result.density.pdf[-1] for result in results])
        codes = ", ".join(sorted({notice.code for result in results for notice in result.warnings}))
        saving = f"{PLAIN_RUNS / runs:,.0f} x"
        print(f"| {way} | {100 * error:.1f} % | {pdf:.3e} | {runs:,} | {saving} | {codes} |")


if __name__ == "__main__":
    main()
