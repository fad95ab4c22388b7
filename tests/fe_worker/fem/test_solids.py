"""Plane, axisymmetric and solid models against closed forms."""

import numpy as np
import pytest

from fe_worker.fem import assembly
from tests.fe_worker.fem.models import Solver

YOUNG, POISSON, PRESSURE, OUTER = 1000.0, 0.3, 10.0, 2.0


def lame(inner):
    """A thick cylinder in plane strain: the bore's displacement and hoop stress (Lamé)."""
    share = PRESSURE * inner**2 / (OUTER**2 - inner**2)
    spread = (1 + POISSON) / YOUNG * share * ((1 - 2 * POISSON) * inner + OUTER**2 / inner)
    return {"u": spread, "hoop": share * (1 + OUTER**2 / inner**2)}


def cylinder(cell, cells):
    return Solver(
        {"a": 1.0},
        physics="axisymmetric",
        mesh={"x": {"from": "a", "to": OUTER, "cells": cells}, "y": [0, 0.1], "cell": cell},
        materials=[{"young": YOUNG, "poisson": POISSON}],
        supports=[{"on": ["bottom", "top"], "fix": "y"}],
        loads=[{"on": "left", "pressure": PRESSURE}],
        responses={
            "u": {"displacement": "x", "at": ["a", 0]},
            "hoop": {"stress": "hoop", "on": "left", "take": "max"},
        },
    )


def quarter_ring():
    """A grid of radius and angle, bent into a ring whose cells have curved edges."""
    return Solver(
        {"a": 1.0},
        physics="plane_strain",
        mesh={
            "x": {"from": "a", "to": OUTER, "cells": 24, "grading": 3},
            "y": {"from": 0, "to": "pi / 2", "cells": 16},
            "cell": "quad8",
            "moves": [{"x": "x * cos(y)", "y": "x * sin(y)"}],
        },
        materials=[{"young": YOUNG, "poisson": POISSON}],
        supports=[{"on": "bottom", "fix": "y"}, {"on": "top", "fix": "x"}],
        loads=[{"on": "left", "pressure": PRESSURE}],
        responses={
            "u": {"displacement": "x", "at": [1, 0]},
            "hoop": {"stress": "yy", "at": ["a", 0]},
        },
    )


@pytest.mark.parametrize("make", [lambda: cylinder("quad8", 40), quarter_ring])
@pytest.mark.parametrize("inner", [1.0, 1.2])
def test_lame_cylinder_and_its_derivative_by_the_inner_radius(make, inner):
    solver = make()
    values, gradients = solver.values(a=inner), solver.gradients(a=inner)
    for name, tolerance in (("u", 1e-5), ("hoop", 2e-3)):
        slope = lame(inner + 1e-20j)[name].imag / 1e-20
        assert values[name] == pytest.approx(lame(inner)[name], rel=tolerance)
        assert gradients[name]["a"] == pytest.approx(slope, rel=tolerance)


@pytest.mark.parametrize(("cell", "order"), [("quad4", 2), ("quad8", 4), ("quad9", 4)])
def test_axisymmetric_cells_converge_at_the_nodes(cell, order):
    coarse, fine = (cylinder(cell, cells).values()["u"] - lame(1.0)["u"] for cells in (8, 16))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_two_materials_in_series_under_their_own_weight_on_an_elastic_bed():
    values = Solver(
        physics="plane_stress",
        mesh={"x": [0, 2], "y": [0, 1, 3], "cell": "quad8"},
        materials=[
            {"on": {"y": [0, 1]}, "young": 100, "poisson": 0, "thickness": 2},
            {"on": {"y": [1, 3]}, "young": 50, "poisson": 0},
        ],
        supports=[{"on": "left", "fix": "x"}, {"on": "bottom", "bedding": {"y": 40}}],
        loads=[{"body_force": [0, -3]}],
        responses={
            "top": {"displacement": "y", "at": [1, 3]},
            "weight": {"reaction": "y"},
            "below": {"stress": "yy", "at": [1, 1], "on": {"y": [0, 1]}},
            "above": {"stress": "yy", "at": [1, 1], "on": {"elements": [2]}},
        },
    ).values()
    top = -(6 / 40 + 4.5 / 100 + 3 * 2 / 50)
    assert values == pytest.approx({"top": top, "weight": 24, "below": -3, "above": -6})


def test_overlapping_groups_are_loaded_once_and_point_forces_act_at_each_node():
    values = Solver(
        physics="solid",
        mesh={"x": [0, 1, 2], "y": [0, 1], "z": [0, 3]},
        materials=[{"young": 1, "poisson": 0.2}],
        supports=[{"on": "left", "fix": ["x", "y", "z"]}],
        loads=[{"on": ["top", "top"], "pressure": "x"}, {"on": "right", "force": [0, 0, 2]}],
        responses={axis: {"reaction": axis} for axis in "yz"},
    ).values()
    assert values == pytest.approx({"y": 6, "z": -8})


def test_heat_through_a_pipe_wall():
    values = Solver(
        physics="heat",
        axisymmetric=True,
        mesh={"x": {"from": 1, "to": 2, "cells": 12}, "y": [0, 3], "cell": "quad9"},
        materials=[{"conductivity": 5}],
        supports=[{"on": "left", "temperature": 100}],
        loads=[{"on": "right", "convection": 4, "ambient": 20}],
        responses={"flow": {"reaction": "heat", "on": "left"}},
    ).values()
    assert values["flow"] == pytest.approx(2 * np.pi * 3 * 80 / (np.log(2) / 5 + 1 / 8), rel=1e-6)


def block(**more):
    return Solver(
        {"nu": 0.3},
        {"E": 100.0},
        physics="solid",
        mesh={axis: {"from": 0, "to": 2, "cells": 4} for axis in "xyz"},
        materials=[{"young": "E", "poisson": "nu"}],
        supports=[{"on": "bottom", "fix": ["x", "y", "z"]}],
        loads=[{"on": "top", "traction": [1, -2, 0.5]}],
        responses={"u": {"displacement": "magnitude", "take": "max"}},
        **more,
    )


def test_every_route_to_the_solution_gives_the_same(monkeypatch):
    def results(solver):
        return [solver.values(E0=1, E2=-2)["u"], *solver.gradients(E0=1, E2=-2)["u"].values()]

    banded = results(block(solver="banded"))
    assert results(block(solver="sparse")) == pytest.approx(banded, rel=1e-10)
    monkeypatch.setattr(assembly, "_OPERATOR_LIMIT", 0)
    assert results(block()) == pytest.approx(banded, rel=1e-10)


def test_a_run_does_not_depend_on_the_runs_before_it_or_on_asking_for_gradients():
    fresh, used = block(), block()
    used.values(nu=0.1)
    used.gradients(E1=1)
    assert used.values(E1=1) == fresh.values(E1=1)
    assert used.backend.solve(used.row(E0=1), "direct")[0][0] == fresh.values(E0=1)["u"]


def test_a_field_is_asked_for_at_the_integration_points_of_its_region():
    site = Solver(
        fields={"E": 5.0},
        physics="plane_strain",
        mesh={"x": [0, 1, 4], "y": [0, 2, 3]},
        materials=[
            {"on": {"y": [0, 2]}, "young": "E", "poisson": "0.1 + 0.01 * E"},
            {"on": {"y": [2, 3]}, "young": 1, "poisson": 0},
        ],
        supports=[{"on": "bottom", "fix": ["x", "y"]}],
        responses={"u": {"displacement": "y", "at": [0, 3]}},
    ).description.fields["E"]
    assert site.box.tolist() == [[0, 0], [4, 2]]
    assert site.cells.tolist() == [0] * 4 + [1] * 4
    assert site.weights @ site.points**2 == pytest.approx([2 * 64 / 3, 4 * 8 / 3])


def test_an_edge_weighs_in_a_field_only_where_it_lies_apart_from_the_fields_cells():
    site = Solver(
        fields={"E": 5.0},
        physics="plane_strain",
        mesh={"x": [0, 1, 9], "y": [0, 1]},
        materials=[
            {"on": {"x": [0, 1]}, "young": "E", "poisson": 0},
            {"on": {"x": [1, 9]}, "young": 1, "poisson": 0},
        ],
        supports=[{"on": "bottom", "fix": ["x", "y"]}],
        loads=[{"on": ["left", "right"], "pressure": "E"}],
        responses={"u": {"displacement": "x", "at": [9, 1]}},
    ).description.fields["E"]
    x = site.points[:, 0]
    edges = [site.weights[np.isclose(x, place)].sum() for place in (0, 9)]
    assert edges == pytest.approx([0, 0.25], abs=1e-8)


def test_an_extreme_over_sides_covers_them_all_though_they_enclose_a_corner_cell():
    values = Solver(
        physics="heat",
        mesh={"x": [0, 1, 2, 3], "y": [0, 1, 2, 3], "cell": "tri3"},
        materials=[{"conductivity": 1}],
        supports=[{"on": ["left", "right"], "temperature": "x"}],
        responses={
            f"{side} {end}": {"temperature": True, "on": [side, end], "take": take}
            for side, take in (("left", "max"), ("right", "min"))
            for end in ("bottom", "top")
        },
    ).values()
    assert list(values.values()) == pytest.approx([3, 3, 0, 0])
