"""FORM on examples/foundation_fine.toml, beside OpenTURNS around a plain scikit-fem script.

Betalink runs through one worker process, and is timed by the wall clock; OpenTURNS by its CPU time,
which is never more. Both use one thread, and leave out start-up: imports, mesh and expansion.
"""

import time
from importlib.util import find_spec
from statistics import median

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from benchmarks.plain_skfem import PlainFoundation
from benchmarks.solves import STUDY, foundation
from reliability_server import Study

ALLOWED = 0.10


def betalink():
    """Each run is one factorisation, which its gradient shares."""
    study = Study.load(STUDY, {"constants.allowed": ALLOWED})
    results = [study.run(workers=1, method="form", store=False).analyses[0] for _ in range(3)]
    return results[0].beta, results[0].evaluations, median(result.seconds for result in results)


def openturns():
    import openturns as ot

    backend, plain, solves = foundation(), PlainFoundation(), []
    field = backend.fields["E"]
    matching = KDTree(backend.description.fields["E"].points).query(plain.points)[1]

    def margin(terms):
        solves.append(terms)
        return [ALLOWED + plain.uy(field.values(np.array(terms))[matching])]

    function, law = ot.PythonFunction(field.terms, 1, margin), ot.Normal(field.terms)
    response = ot.CompositeRandomVector(function, ot.RandomVector(law))
    search = ot.AbdoRackwitz()
    search.setStartingPoint(law.getMean())
    form = ot.FORM(search, ot.ThresholdEvent(response, ot.LessOrEqual(), 0.0))
    start = time.process_time()
    form.run()
    return form.getResult().getHasoferReliabilityIndex(), len(solves), time.process_time() - start


def main():
    with threadpool_limits(1):
        rows = {"Betalink": betalink()}
        if find_spec("openturns"):
            rows["OpenTURNS (Abdo-Rackwitz), plain script"] = openturns()
        else:
            print("OpenTURNS is skipped: it is not installed.\n")
    print("| tool | beta | factorisations | seconds | times Betalink's |\n|---|---|---|---|---|")
    for name, (beta, solves, seconds) in rows.items():
        ratio = seconds / rows["Betalink"][2]
        print(f"| {name} | {beta:.4f} | {solves:,} | {seconds:.3g} | {ratio:,.0f} |")


if __name__ == "__main__":
    main()
