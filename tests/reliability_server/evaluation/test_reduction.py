"""The driver with a reduced basis, against the same driver without."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.model import FieldBasis
from reliability_server import Study
from reliability_server.evaluation.chain import Chain
from reliability_server.evaluation.failed_runs import FailedRuns, RunFailed
from reliability_server.evaluation.reduction import ReductionTable
from reliability_server.evaluation.runs import Runs
from reliability_server.methods import moments, subset
from reliability_server.probability.marginals import Normal
from reliability_server.probability.space import Space
from reliability_server.progress import Progress
from tests.support import EXAMPLES, backend, limit_state

TABLE = {
    "backend": "skfem",
    "physics": "plane_stress",
    "mesh": {"x": {"from": 0, "to": 4, "cells": 8}, "y": {"from": 0, "to": 2, "cells": 4}},
    "materials": [
        {"on": {"x": [0, 3]}, "young": "F", "poisson": 0.3},
        {"on": {"x": [3, 4]}, "young": "E", "poisson": 0.2},
    ],
    "supports": [{"on": "left", "fix": ["x", "y"]}],
    "loads": [{"on": "right", "total_force": ["Q", "-P"]}],
    "responses": {
        "tip": {"displacement": "y", "at": [4, 2]},
        "root": {"stress": "xx", "at": [1, 2]},
        "peak": {"stress": "von_mises", "take": "max"},
    },
}


class Local:
    """The real back end in this process. Its bases claim to be cheap, as a large model's are."""

    reused = 0

    def __init__(self, cov=0.3, cheap=True):
        self.backend, self.cheap = _backend(cov), cheap
        self.description, self.batches = self.backend.description, []

    def evaluate(self, batch):
        self.batches.append(batch)
        return self.backend.evaluate(batch)

    def operate(self, operation, arguments):
        costs = {"training": 5, "request": 0.1, "run": 0.01} if self.cheap else {}
        return {
            "levels": [
                level | costs for level in self.backend.operate(operation, arguments)["levels"]
            ]
        }

    def bases(self):
        return sorted(
            {len(batch.snapshots) for batch in self.batches if batch.snapshots is not None}
        )


@cache
def _backend(cov, peak=False):
    responses = {n: r for n, r in TABLE["responses"].items() if peak or n != "peak"}
    made = backend(
        TABLE | {"responses": responses},
        Path(),
        variables={"E": 1, "P": 1, "Q": 0},
        fields={"F": 1},
    )
    points = made.description.fields["F"].points
    waves = np.random.default_rng(0).normal(0, 1.5, (3, 10))
    modes = np.cos(points @ waves[:2] + waves[2]) * np.sqrt(np.log(1 + cov**2) / 5)
    made.set_fields({"F": FieldBasis(np.zeros(len(points)), modes, "exp")})
    return made


def state(text, model, spread=0.1, **keys):
    variables = {"E": Normal(1, spread), "P": Normal(1, 0.2), "Q": Normal(0, 1)}
    space = Space(variables, [], {"F": 10})
    runs = Runs(model, 10**6, Progress(), ReductionTable(**keys))
    return replace(limit_state(text, space), chain=Chain(space, [], runs))


FORMULAS = [
    "45 + tip",
    "min(50 - abs(tip), 6 - root)",
    "max(45 + tip, 4 * P - root)",
    "where(tip < -40, 1 - (root / 5) ** 2, sin(root))",
]


@settings(max_examples=8)
@given(st.sampled_from(FORMULAS), st.sampled_from([1.0, 0.3, 0.01]), st.integers(0, 999))
def test_the_same_samples_fail_and_count_once(text, cov, seed):
    on, off = (state(text, Local(cov), enabled=enabled) for enabled in (True, False))
    rng = np.random.default_rng(seed)
    for count in (150, 1100):
        u = rng.standard_normal((count, on.dimension))
        assert np.array_equal(on.fails(u), off.fails(u))
    assert on.runs.evaluations == off.runs.evaluations == 1250
    assert on.runs.reduced > 600 and off.runs.reduced == 0
    in_full = [len(batch.x) for batch in on.runs.model.batches if batch.snapshots is None]
    assert sum(in_full) == 1250 - on.runs.reduced


def test_values_keep_their_tolerance_and_their_side_of_each_level():
    g, u = state("45 + tip", Local()), np.random.default_rng(0).standard_normal((400, 13))
    exact = state("45 + tip", Local()).values(u)
    assert 0 < abs(g.values(u, tolerance=0.01) - exact).max() <= 0.01
    assert len(g.runs.model.bases()) > 1
    levels = exact[:20]  # ties, which only a full solve can settle
    rough = g.values(u, tolerance=np.inf, levels=levels)
    assert np.array_equal(rough[:, None] <= levels, exact[:, None] <= levels)
    assert np.array_equal(g.values(u), exact)
    assert (g.runs.evaluations, g.runs.reduced) == (400, 0)


def test_points_that_share_a_run_are_each_judged_by_their_own_formula():
    def with_allowance(**keys):
        g = state("45 + tip", Local(), **keys)
        space = Space({"R": Normal(0, 1), **g.space.variables}, [], {"F": 10})
        return replace(limit_state("R + tip", space), chain=Chain(space, [], g.runs))

    on, off = with_allowance(), with_allowance(enabled=False)
    u = np.random.default_rng(0).standard_normal((200, 14)) * np.r_[0, np.ones(13)]
    tips = off.values(u)
    u = np.vstack([u] * 3)
    u[:, 0] = np.concatenate([-tips - 1e-9, -tips + 1e-9, 1e3 - tips])  # the last are plainly safe
    assert np.array_equal(on.fails(u), np.arange(600) < 200)
    assert on.runs.evaluations == 200


def test_a_point_that_is_asked_for_again_is_not_counted_as_reused_either():
    class AllStored(Local):
        def evaluate(self, batch):
            self.reused += len(batch.x)
            return super().evaluate(batch)

    g, u = state("45 + tip", AllStored()), np.random.default_rng(0).standard_normal((200, 13))
    for ask in (g.fails, g.fails, g.values):
        ask(u)
        assert g.runs.model.reused - g.runs.reused_again == g.runs.evaluations == 200
    assert g.runs.model.bases()


def test_a_negative_modulus_is_a_failed_run_all_the_same():
    u = np.random.default_rng(0).standard_normal((600, 13))
    g = replace(state("1e6 + tip", Local(), spread=0.5), failed_runs=FailedRuns("failure"))
    assert np.array_equal(g.fails(u), u[:, 0] <= -2) and g.runs.reduced > 500
    assert g.failed_runs.count == np.sum(u[:, 0] <= -2) > 5
    with pytest.raises(RunFailed, match="must be positive"):
        state("1e6 + tip", Local(), spread=0.5).fails(u)


@pytest.mark.parametrize(
    "count, cheap, keys",
    [(50, True, {}), (500, False, {}), (500, True, {"memory": 1})],
    ids=["few samples", "a small model", "no room"],
)
def test_it_stays_off(count, cheap, keys):
    model = Local(cheap=cheap)
    if keys:
        model.operate = lambda *_: {"levels": [Local().operate(*_)["levels"][-1]]}
    g = state("45 + tip", model, **keys)
    g.fails(np.random.default_rng(0).standard_normal((count, 13)))
    assert not model.bases()


def test_a_response_that_is_not_linear_takes_full_solves_only_where_it_is_used():
    model, u = Local(), np.random.default_rng(0).standard_normal((120, 13))
    model.backend = _backend(0.3, peak=True)
    model.description = model.backend.description
    linear, other = state("45 + tip", model), state("min(45 + tip, 9 - peak)", model)
    assert (linear.fails(u) <= other.fails(u)).all()
    assert linear.runs.reduced > 80 and other.runs.reduced == 0


def test_a_study_is_the_same_on_any_workers_from_the_store_and_without(tmp_path):
    changes = {
        "model.mesh.x.cells": 36,
        "model.mesh.y.cells": 18,
        "constants.allowed": 0.065,
        "analyses": [{"method": "monte_carlo", "samples": 900}],
    }

    def run(workers, out, **more):
        study = Study.load(EXAMPLES / "foundation_fine.toml", changes | more)
        return study.run(workers, out=tmp_path / out).analyses[0]

    one, two, again = run(1, "one"), run(2, "two"), run(1, "two")
    assert one.pf > 0.05 and one.evaluations == 900 and one.full_solves < 90
    assert replace(two, seconds=0) == replace(one, seconds=0)
    assert replace(again, seconds=0) == replace(one, seconds=0, reused=900)
    off = run(1, "one", **{"reduced_basis.enabled": False})
    assert (off.pf, off.full_solves, off.reused) == (one.pf, 900, one.full_solves)


def test_sampled_moments_allow_for_their_tolerance():
    options = moments.Options(scheme="sampling", samples=512, quantity=["tip", "root"])
    states = [state("tip", Local(), enabled=enabled) for enabled in (True, False)]
    on, off = (moments.run(g, options, np.random.default_rng(0)) for g in states)
    assert states[0].runs.reduced > 100
    allowed = 0.05 / 512**0.5 * off.std
    assert 0 < abs(on.mean - off.mean) < allowed and abs(on.std - off.std) < allowed


def test_subset_simulation_draws_the_same_chains():
    states = [state("75 + tip", Local(), enabled=enabled) for enabled in (True, False)]
    on, off = (subset.run(g, subset.Options(samples=300), np.random.default_rng(0)) for g in states)
    assert states[0].runs.reduced > 300 and 0 < on.pf == off.pf
    assert states[0].runs.evaluations == states[1].runs.evaluations
