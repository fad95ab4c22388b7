"""FORM on the 28 public problems as black boxes, beside OpenTURNS and Pystra with their defaults.

Each cell gives the calls of g, finite differences included. A beta that is more than 1e-3 off is
marked with a cross, and no answer with a dash.

With `--set held_out` or `--set random` it lists instead the hard problems on which Pf is more than
a factor 2 off with no warning, with the formula as written and as a black box.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec
from statistics import median

import numpy as np

from benchmarks.black_box import black_box
from benchmarks.held_out import HELD_OUT
from benchmarks.peers import openturns_event, pystra_model
from benchmarks.problems import PROBLEMS, VARIANTS
from benchmarks.random_problems import random_problem
from reliability_server.methods import form


def run_form(g, **keys):
    return form.run(g, form.Options(**keys), np.random.default_rng(0))


def betalink(problem, **keys):
    g = black_box(problem.limit_state())
    return run_form(g, **keys).beta, g.runs.evaluations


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


def silent_errors(problems):
    row("formula", "answers", "median calls", "needless warnings", "a factor 2 off, unwarned")
    row(*["---"] * 5)
    for label, disguise in (("as written", lambda g: g), ("black box", black_box)):
        states = [disguise(problem.limit_state()) for problem in problems]
        results = zip(problems, map(run_form, states), strict=True)
        answers = [(p.name, r.pf / p.pf, r.warnings) for p, r in results if r.pf is not None]
        needless = sum(bool(warned) and 0.8 < ratio < 1.25 for _, ratio, warned in answers)
        wrong = [f"{n} ({r:.2g})" for n, r, warned in answers if not (warned or 0.5 < r < 2)]
        calls = median(g.runs.evaluations for g in states)
        row(label, len(answers), f"{calls:g}", needless, f"{len(wrong)}: {'; '.join(wrong)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variant", choices=VARIANTS, default="plain")
    parser.add_argument("--set", choices=["public", "held_out", "random"], default="public")
    parser.add_argument("--first", type=int, default=0, help="the first of 100 random problems")
    flags = parser.parse_args()
    if flags.set == "public":
        beside_peers(flags.variant)
    elif flags.set == "held_out":
        silent_errors(list(HELD_OUT.values()))
    else:
        silent_errors([random_problem(flags.first + k) for k in range(100)])


def beside_peers(variant):
    tools = contenders()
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
