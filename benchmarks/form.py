"""FORM on the 28 public problems as black boxes, beside OpenTURNS and Pystra with their defaults.

Each cell gives the calls of g, finite differences included. A beta that is more than 1e-3 off is
marked with a cross, and no answer with a dash.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec
from statistics import median

from benchmarks.peers import openturns_event, pystra_model
from benchmarks.problems import PROBLEMS, VARIANTS
from reliability_server import Study


def betalink(problem, **keys):
    result = Study(**problem.tables(method="form", **keys)).run().analyses[0]
    return result.beta, result.evaluations


def openturns(problem, solver):
    import openturns as ot

    event, law, box = openturns_event(problem)
    search = getattr(ot, solver)()
    search.setStartingPoint(law.getMean())
    try:
        form = ot.FORM(search, event)
        form.run()
    except (RuntimeError, TypeError):
        return None, box.calls
    return form.getResult().getGeneralisedReliabilityIndex(), box.calls


def pystra(problem):
    import pystra

    model, state, box = pystra_model(problem)
    try:
        with warnings.catch_warnings(action="ignore"):
            return pystra.FORM(model, state).run().beta, box.calls
    except (RuntimeError, ValueError):
        return None, box.calls


def contenders():
    tools = {
        "form": betalink,
        "form, probes = 0": partial(betalink, probes=0),
        "ihlrf, probes = 0": partial(betalink, probes=0, algorithm="ihlrf"),
        'design_points = "all"': partial(betalink, design_points="all"),
    }
    peers = {
        "OpenTURNS Abdo-Rackwitz": ("openturns", partial(openturns, solver="AbdoRackwitz")),
        "OpenTURNS Cobyla": ("openturns", partial(openturns, solver="Cobyla")),
        "Pystra": ("pystra", pystra),
    }
    for name, (package, tool) in peers.items():
        if find_spec(package):
            tools[name] = tool
        else:
            print(f"{name} is skipped: {package} is not installed (Pystra needs Python 3.12).\n")
    return tools


def is_right(beta, name):
    return beta is not None and abs(beta - PROBLEMS[name].beta) <= 1e-3


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variant", choices=VARIANTS, default="plain")
    variant, tools = parser.parse_args().variant, contenders()
    found = {tool: {} for tool in tools}
    row("problem", *tools)
    row(*["---"] * (len(tools) + 1))
    for name, problem in PROBLEMS.items():
        cells = []
        for tool, run in tools.items():
            beta, calls = found[tool][name] = run(problem.variant(variant))
            cells.append(
                f"{calls:,}" + ("" if is_right(beta, name) else " –" if beta is None else " ✗")
            )
        row(name, *cells)
    right = [{n: c for n, (beta, c) in own.items() if is_right(beta, n)} for own in found.values()]
    row("answers", *(sum(beta is not None for beta, _ in own.values()) for own in found.values()))
    row("right", *map(len, right))
    row("median calls where right", *(f"{median(own.values()):,g}" for own in right))
    if "Pystra" in tools:
        sums = (sum(own[name][1] for name in right[-1]) for own in found.values())
        row(f"calls on the {len(right[-1])} that Pystra has right", *(f"{s:,}" for s in sums))


if __name__ == "__main__":
    main()
