"""Small models solved a batch at a time, against single solves."""

import numpy as np
import pytest

from protocol.model import Batch
from tests.fe_worker.fem.linear_models import MODELS, draw, single_solves, solver
from tests.fe_worker.fem.models import Solver


@pytest.mark.parametrize("name", MODELS)
def test_a_batch_agrees_with_single_solves_and_has_the_same_digits_however_it_is_split(name):
    model = solver(name)
    x = draw(model, 70, 1.0, np.random.default_rng(0))
    whole, exact = model.backend.shortcuts.solve(x), single_solves(model, x[:20])
    assert (abs(whole[:20] - exact) <= 1e-9 * abs(exact).max(axis=0)).all()
    parts = [model.backend.evaluate(Batch(part)).values for part in np.split(x, [1, 2, 5, 38])]
    assert model.backend.vectorised and np.array_equal(whole, np.vstack(parts))
    assert np.array_equal(model.backend.evaluate(Batch(x[:2], "auto")).values, whole[:2])


@pytest.mark.parametrize("name, bad", [("truss", "A"), ("truss", "B"), ("solid", "nu")])
def test_a_bad_sample_fails_alone_and_says_why(name, bad):
    model = solver(name)
    x = np.array([model.row(), model.row(**{bad: -0.4}), model.row()])
    outcome = model.backend.evaluate(Batch(x))
    assert list(outcome.errors) == [1] and "must be" in outcome.errors[1]
    assert np.isnan(outcome.values[1]).all()
    assert outcome.values[[0, 2]] == pytest.approx(single_solves(model, x[[0, 2]]))


def test_a_sample_that_makes_a_mechanism_fails():
    model = Solver(
        variables={"k": 1.0},
        physics="truss",
        mesh={"x": {"from": 0, "to": 1, "cells": 1}},
        materials=[{"young": 1, "area": 1}],
        supports=[{"on": {"x": 0}, "spring": {"x": "k"}}],
        loads=[{"on": {"x": 1}, "force": [1]}],
        responses={"u": {"displacement": "x", "at": [1]}},
    )
    outcome = model.backend.evaluate(Batch(np.array([[0.5], [0.0]])))
    assert outcome.values[0] == pytest.approx(3) and "mechanism" in outcome.errors[1]


def test_a_response_with_one_value_only_at_the_means_still_fails_elsewhere():
    model = Solver(
        variables={"H": 0.0},
        physics="truss",
        mesh={"nodes": [[0, 0], [1, 1], [2, 0]], "elements": [[1, 2], [2, 3]]},
        materials=[{"young": 1e9, "area": 1}],
        supports=[{"on": {"y": 0}, "fix": ["x", "y"]}],
        loads=[{"on": {"y": 1}, "force": ["H", -1e7]}],
        responses={"force": {"force": "axial", "on": {"elements": [1, 2]}}},
    )
    outcome = model.backend.evaluate(Batch(np.array([[0.0], [1e6]])))
    assert list(outcome.errors) == [1] and "no single value" in outcome.errors[1]


OTHERS = {
    "plane stress": [
        {"stress": "von_mises", "take": "max"},
        {"stress": "min_principal", "take": "min", "on": "top"},
        {"strain": "zz", "at": [4.2, 2]},
        {"displacement": "magnitude", "at": [3, 2]},
        {"displacement": "y", "take": "max_abs"},
    ],
    "heat": [{"heat_flux": "magnitude", "take": "max"}, {"temperature": True, "take": "min"}],
    "truss": [{"stress": "axial", "take": "max_abs"}, {"displacement": "y", "take": "min"}],
    "frame": [
        {"force": "moment", "take": "max", "on": {"x": [4, 10]}},
        {"displacement": "magnitude", "take": "max"},
        {"displacement": "y", "at": [5.5]},
        {"displacement": "rz", "on": {"x": 5}},
    ],
}


@pytest.mark.parametrize("name", OTHERS)
def test_extremes_and_invariants_come_in_batches_too(name):
    responses = {f"r{index}": response for index, response in enumerate(OTHERS[name])}
    model = Solver(**MODELS[name] | {"responses": responses})
    x = draw(model, 30, 0.5, np.random.default_rng(0))
    whole, exact = model.backend.shortcuts.solve(x), single_solves(model, x[:10])
    assert (abs(whole[:10] - exact) <= 1e-9 * abs(exact).max(axis=0)).all()
    parts = [model.backend.evaluate(Batch(part)).values for part in np.split(x, [1, 2, 5])]
    assert np.array_equal(whole, np.vstack(parts))
    x[1] = np.nan
    assert list(model.backend.evaluate(Batch(x[:3])).errors) == [1]


@pytest.mark.parametrize("first, second", [("E", "2 * G"), ("E", "1 + x"), ("E", "E")])
def test_two_moduli_need_no_factorisation(first, second):
    model = Solver(
        variables={"E": 2e5, "G": 3.0, "p": 1.0, "q": 0.0},
        physics="plane_stress",
        mesh=MODELS["heat"]["mesh"],
        materials=[
            {"on": {"x": [1, 3]}, "young": first, "poisson": 0.3},
            {"on": {"x": [3, 5]}, "young": second, "poisson": 0.1},
        ],
        supports=[{"on": "left", "fix": ["x", "y"]}],
        loads=[{"on": "right", "traction": ["q", "p"]}],
        responses={name: MODELS["plane stress"]["responses"][name] for name in ("tip", "bending")},
    )
    x = draw(model, 30, 1.0, np.random.default_rng(0))
    x[0] = model.row(E=1e9)
    whole, exact = model.backend.evaluate(Batch(x)).values, single_solves(model, x)
    assert model.backend.shortcuts.direct.pencil
    assert (abs(whole - exact) <= 1e-9 * abs(exact).max(axis=0)).all()
    parts = [model.backend.evaluate(Batch(part)).values for part in np.split(x, [1, 2, 5])]
    assert np.array_equal(whole, np.vstack(parts))
