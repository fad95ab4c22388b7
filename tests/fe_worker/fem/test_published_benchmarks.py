"""NAFEMS LE1, LE10 and T4, and Cook's membrane, with the targets that FeenoX and DOLFINx quote."""

import numpy as np
import pytest

from fe_worker.mesh.build import build_mesh
from fe_worker.mesh.outline import nodes_of
from tests.support import backend


def span(end, cells, grading=1):
    return {"from": 0, "to": end, "cells": cells, "grading": grading}


def solve(folder, response, **table):
    model = backend({"backend": "skfem", "responses": {"r": response}, **table}, folder)
    return model.solve(np.empty(0), None)[0][0]


# The unit square onto a quarter of the elliptic ring: x runs outwards, and y from the major axis.
RING = {"x": "(2 + 1.25*x) * cos(pi*y/2)", "y": "(1 + 1.75*x) * sin(pi*y/2)"}
STEEL = {"young": 210e3, "poisson": 0.3}
SYMMETRY = [{"on": "bottom", "fix": "y"}, {"on": "top", "fix": "x"}]


@pytest.mark.parametrize("cell", ["tri6", "quad8", "quad9"])
def test_nafems_le1(tmp_path, cell):
    stress = solve(
        tmp_path,
        {"stress": "yy", "at": [2, 0]},
        physics="plane_stress",
        mesh={"x": span(1, 20, 8), "y": span(1, 24, 4), "cell": cell, "moves": RING},
        materials=STEEL,
        supports=SYMMETRY,
        loads={"on": "right", "pressure": -10},
    )
    assert stress == pytest.approx(92.7, rel=0.01)


@pytest.mark.parametrize("cell", ["hex20", "tet10"])
def test_nafems_le10(tmp_path, cell):
    grid = {
        "x": span(1, 14, 12),
        "y": span(1, 16, 10),
        "z": span(0.6, 8),
        "cell": cell,
        "moves": RING,
    }
    mesh = build_mesh(grid, None, {}).mesh
    outer = nodes_of(mesh, mesh.groups["right"])
    mid_line = mesh.node_labels[outer[np.isclose(mesh.points[outer, 2], 0.3)]].tolist()
    stress = solve(
        tmp_path,
        {"stress": "yy", "at": [2, 0, 0.6]},
        physics="solid",
        mesh=grid,
        materials=STEEL,
        supports=[
            *SYMMETRY,
            {"on": "right", "fix": ["x", "y"]},
            {"on": {"nodes": mid_line}, "fix": "z"},
        ],
        loads={"on": "front", "pressure": 1},
    )
    assert stress == pytest.approx(-5.38, rel=0.01)


@pytest.mark.parametrize(("cell", "per_metre"), [("quad4", 80), ("tri6", 30), ("quad8", 30)])
def test_nafems_t4(tmp_path, cell, per_metre):
    temperature = solve(
        tmp_path,
        {"temperature": True, "at": [0.6, 0.2]},
        physics="heat",
        mesh={"x": span(0.6, 6 * per_metre // 10), "y": span(1, per_metre), "cell": cell},
        materials={"conductivity": 52},
        supports={"on": "bottom", "temperature": 100},
        loads={"on": ["right", "top"], "convection": 750, "ambient": 0},
    )
    assert temperature == pytest.approx(18.3, rel=0.01)


@pytest.mark.parametrize(("cell", "cells"), [("quad4", 64), ("tri6", 24), ("quad9", 24)])
def test_cooks_membrane(tmp_path, cell, cells):
    skew = {"x": "48*x", "y": "44*x + (44 - 28*x) * y"}
    deflection = solve(
        tmp_path,
        {"displacement": "y", "at": [48, 52]},
        physics="plane_stress",
        mesh={"x": span(1, cells), "y": span(1, cells), "cell": cell, "moves": skew},
        materials={"young": 1, "poisson": "1/3"},
        supports={"on": "left", "fix": ["x", "y"]},
        loads={"on": "right", "total_force": [0, 1]},
    )
    assert deflection == pytest.approx(23.97, rel=0.01)
