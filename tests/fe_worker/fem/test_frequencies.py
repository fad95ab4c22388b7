"""Natural frequencies against closed forms, and repeated ones."""

import numpy as np
import pytest

from protocol.model import Batch
from tests.fe_worker.fem.models import Solver

CANTILEVER = np.array([1.875104068712, 4.694091132974, 7.854757438238]) ** 2 / (2 * np.pi)
MODES = {f"f{n}": {"frequency": n} for n in (1, 2, 3)}


def cantilever(cells, density=1, **more):
    return Solver(
        physics="frame",
        mesh={"x": {"from": 0, "to": 1, "cells": cells}},
        materials=[{"young": 1, "inertia": 1e-4, "area": 1, "density": density}],
        supports=[{"on": "left", "fix": ["x", "y", "rz"]}],
        **{"responses": MODES, **more},
    )


def test_a_cantilever_converges_at_the_fourth_order():
    coarse, fine, finest = (
        np.array(list(cantilever(cells).values().values())) / (0.01 * CANTILEVER) - 1
        for cells in (8, 16, 100)
    )
    assert np.log2(coarse / fine) == pytest.approx([4, 4, 4], abs=0.1)
    assert finest == pytest.approx([0, 0, 0], abs=1e-7)


@pytest.mark.parametrize("cells", [2, 60])
def test_a_point_mass_on_a_massless_beam(cells):
    responses = {name: MODES[name] for name in ("f1", "f2")}
    values = cantilever(cells, 0, masses=[{"on": "right", "mass": 2}], responses=responses).values()
    assert list(values.values()) == pytest.approx(np.sqrt([3e-4 / 2, 1 / 2]) / (2 * np.pi))


@pytest.mark.parametrize(
    ("physics", "cell"),
    [("plane_stress", "tri6"), ("axisymmetric", "quad8"), ("solid", "tet10"), ("truss", "line2")],
)
def test_a_rod_in_axial_vibration(physics, cell):
    long = {"from": 0, "to": 2, "cells": 400 if physics == "truss" else 12}
    axes = {"truss": "x", "solid": "xyz"}.get(physics, "xy")
    axis = "x" if physics == "truss" else "y"
    across = [name for name in axes if name != axis]
    section = {"area": 3} if physics == "truss" else {"poisson": 0}
    supports = [{"on": {axis: 0}, "fix": axis}]
    supports += [{"on": {axis: [0, 2]}, "fix": across}] if across else []
    values = Solver(
        physics=physics,
        mesh={axis: long, "cell": cell} | {name: [0, 0.1] for name in across},
        materials=[{"young": 18, "density": 2, **section}],
        supports=supports,
        responses={"f": {"frequency": 1}},
    ).values()
    assert values["f"] == pytest.approx(3 / 8, rel=2e-6)


def mast(cells):
    nodes = [[0, 0, f"h * {i / cells}"] for i in range(cells + 1)]
    section = {"inertia_y": "a * I", "inertia_z": "I", "torsion": 1e-4, "poisson": 0.25}
    return Solver(
        {"E": 2.0, "I": 1e-4, "h": 1.0, "a": 1.0},
        physics="frame",
        mesh={"nodes": nodes, "elements": [[i + 1, i + 2] for i in range(cells)]},
        materials=[{"young": "E", "area": 1, "density": 1, **section}],
        supports=[{"on": {"z": 0}, "fix": ["x", "y", "z", "rx", "ry", "rz"]}],
        responses=MODES,
    )


@pytest.mark.parametrize("cells", [10, 40])
def test_a_repeated_frequency_has_derivatives_by_the_inputs_that_do_not_split_it(cells):
    solver = mast(cells)
    values, gradients = solver.values(), solver.gradients()
    first = 0.01 * 2**0.5 * CANTILEVER[0]
    assert [values["f1"], values["f2"]] == pytest.approx([first, first], rel=1e-5)
    for name in ("f1", "f2"):
        assert np.isnan(gradients[name].pop("a"))
        exact = {"E": first / 4, "I": first / 2e-4, "h": -2 * first}
        assert gradients[name] == pytest.approx(exact, rel=1e-5)
    warnings = solver.backend.evaluate(Batch(solver.row()[None], "auto")).warnings
    assert {notice.code for notice in warnings} == {"repeated_frequency"}
    assert not solver.backend.evaluate(Batch(solver.row(a=1.1)[None], "auto")).warnings
    assert solver.gradients(a=1.1)["f1"]["a"] == pytest.approx(0, abs=1e-12)


def test_a_space_frame_in_torsion():
    solver = Solver(
        physics="frame",
        mesh={
            "nodes": [[i / 40, 0, 0] for i in range(41)],
            "elements": [[i + 1, i + 2] for i in range(40)],
        },
        materials=[
            {"young": 5, "poisson": 0.25, "area": 1, "density": 1, "inertia": 1, "torsion": 0.01}
        ],
        supports=[{"on": {"x": 0}, "fix": ["x", "y", "z", "rx", "ry", "rz"]}],
        responses={"f": {"frequency": 1}},
    )
    assert solver.values()["f"] == pytest.approx(0.1 / 4, rel=1e-4)
