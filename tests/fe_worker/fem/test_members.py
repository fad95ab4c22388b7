"""Trusses and frames against closed forms, published values and OpenSees."""

import importlib.util
import tomllib

import numpy as np
import pytest

from tests.fe_worker.fem.models import Solver
from tests.support import EXAMPLES, require

YOUNG, AREA, INERTIA, SPAN, LOAD = 200.0, 3.0, 5.0, 4.0, 7.0
RIGIDITY = YOUNG * INERTIA
SECTION = {"young": YOUNG, "area": AREA, "inertia": INERTIA}


def model_of(example):
    table = tomllib.loads((EXAMPLES / f"{example}.toml").read_text(encoding="utf-8"))["model"]
    return {key: value for key, value in table.items() if key != "backend"}


def test_the_bridge_at_its_means():
    means = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3} | {
        f"P{i + 1}": 5e4 for i in range(6)
    }
    assert Solver(means, **model_of("bridge")).values()["uy"] == pytest.approx(
        -0.07783612, abs=5e-9
    )


def test_the_tower_sways_as_computed_and_has_the_published_bar_forces():
    """Kadry (2007), section II.4.2, lists the forces under a unit load in another bar order."""
    table = model_of("tower")
    table["responses"] |= {str(n): {"force": "axial", "on": {"elements": n}} for n in range(1, 26)}
    values = Solver({"E": 2e5}, **table).values(E=1.3e5)
    assert values.pop("sway") == pytest.approx(1.6666074e7 / 1.3e5, rel=1e-7)
    forces = abs(np.array(list(values.values()))) / 240e3
    for published in (0.88916, 0.65356, 0.6071, 0.54426):
        assert abs(forces - published).min() < 2e-5


def beam(supports, loads, responses, cells=1, **more):
    mesh = {"x": {"from": 0, "to": SPAN, "cells": cells}}
    table = {"supports": supports, "loads": loads, "responses": responses, **more}
    return Solver(physics="frame", mesh=mesh, materials=[SECTION], **table).values()


PINNED = [{"on": "left", "fix": ["x", "y"]}, {"on": "right", "fix": "y"}]
CLAMPED = [{"on": ["left", "right"], "fix": ["x", "y", "rz"]}]


@pytest.mark.parametrize("cells", [1, 2, 3])
def test_a_simple_beam_is_exact_between_its_nodes(cells):
    responses = {
        "sag": {"displacement": "y", "at": [SPAN / 2]},
        "turn": {"displacement": "rz", "at": [SPAN / 4, 0]},
        "moment": {"force": "moment", "take": "max"},
        "shear": {"force": "shear", "at": [0]},
        "pull": {"force": "axial", "at": [1]},
        "stretch": {"displacement": "x", "at": [1]},
        "strain": {"strain": "axial", "take": "max"},
        "support": {"reaction": "y", "on": "right"},
    }
    assert beam(PINNED, [{"line_load": [2, -LOAD]}], responses, cells) == pytest.approx(
        {
            "sag": -5 * LOAD * SPAN**4 / (384 * RIGIDITY),
            "turn": -11 * LOAD * SPAN**3 / (384 * RIGIDITY),
            "moment": LOAD * SPAN**2 / 8,
            "shear": -LOAD * SPAN / 2,
            "pull": 2 * (SPAN - 1),
            "stretch": 2 * (SPAN - 0.5) / (YOUNG * AREA),
            "strain": 2 * SPAN / (YOUNG * AREA),
            "support": LOAD * SPAN / 2,
        },
        rel=1e-11,
    )


def test_the_greatest_moment_under_a_triangular_load_lies_between_the_nodes():
    responses = {"moment": {"force": "moment", "take": "max_abs"}}
    values = beam(PINNED, [{"line_load": [0, f"-{LOAD} * x / {SPAN}"]}], responses)
    assert values["moment"] == pytest.approx(LOAD * SPAN**2 / (9 * 3**0.5), rel=1e-12)


@pytest.mark.parametrize(
    ("end", "least", "most", "sag"),
    [
        ("first", -1 / 8, 9 / 128, 1 / 192),
        ("second", -1 / 8, 9 / 128, 1 / 192),
        ("both", 0, 1 / 8, 5 / 384),
    ],
)
def test_hinges(end, least, most, sag):
    responses = {take: {"force": "moment", "take": take} for take in ("min", "max")}
    responses["sag"] = {"displacement": "y", "at": [SPAN / 2]}
    responses["hinge"] = {"force": "moment", "on": "left" if end == "first" else "right"}
    hinges = [{"on": {"elements": 1}, "end": end}]
    values = beam(CLAMPED, [{"line_load": [0, -LOAD]}], responses, hinges=hinges)
    moment = LOAD * SPAN**2
    exact = {"min": least * moment, "max": most * moment, "sag": -sag * moment * SPAN**2 / RIGIDITY}
    assert values == pytest.approx(exact | {"hinge": 0}, abs=1e-11)


def test_a_settling_support_and_a_rotational_spring():
    supports = [
        {"on": "left", "fix": ["x", "y"], "spring": {"rz": 500}},
        {"on": "right", "displacement": {"y": -0.1}},
    ]
    values = beam(supports, [], {"moment": {"reaction": "rz", "on": "left"}}, 2)
    assert values["moment"] == pytest.approx(0.1 / SPAN / (1 / 500 + SPAN / (3 * RIGIDITY)))


def test_a_long_beam_on_an_elastic_foundation_converges_at_the_fourth_order():
    """Hetényi's infinite beam under a point load, by symmetry."""
    wave = 5.0
    bed = 4 * RIGIDITY * wave**4
    supports = [{"on": "left", "fix": ["x", "rz"]}, {"on": {"x": [0, SPAN]}, "bedding": {"y": bed}}]
    responses = {"sag": {"displacement": "y", "at": [0]}, "moment": {"force": "moment", "at": [0]}}
    coarse, fine = (
        beam(supports, [{"on": "left", "force": [0, -LOAD / 2]}], responses, n) for n in (40, 80)
    )
    errors = [values["sag"] / (-LOAD * wave / (2 * bed)) - 1 for values in (coarse, fine)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(4, abs=0.1)
    assert fine["moment"] == pytest.approx(LOAD / (4 * wave), rel=1e-4)


def test_an_inclined_cantilever_under_local_loads_and_its_weight():
    values = Solver(
        physics="frame",
        mesh={"nodes": [[0, 0], [3, 4]], "elements": [[1, 2]]},
        materials=[SECTION],
        supports=[{"on": {"nodes": 1}, "fix": ["x", "y", "rz"]}],
        loads=[
            {"local_line_load": [0, -2]},
            {"body_force": [0, -1]},
            {"on": {"nodes": 2}, "moment": 6},
        ],
        responses={name: {"reaction": name} for name in ("x", "y", "rz")},
    ).values()
    assert values == pytest.approx({"x": -8, "y": 6 + 15, "rz": 25 + 22.5 - 6})


def test_a_bar_of_varying_section_converges_at_the_second_order():
    def error(cells):
        values = Solver(
            physics="truss",
            mesh={"x": {"from": 0, "to": 1, "cells": cells}},
            materials=[{"young": 1, "area": "1 + x"}],
            supports=[{"on": "left", "fix": "x"}],
            loads=[{"on": "right", "force": 1}],
            responses={
                "u": {"displacement": "x", "on": "right"},
                "s": {"stress": "axial", "take": "max"},
            },
        ).values()
        assert values["s"] == pytest.approx(1)
        return values["u"] - np.log(2)

    assert np.log2(error(8) / error(16)) == pytest.approx(2, abs=0.02)


def test_a_space_frame_agrees_with_opensees():
    require(importlib.util.find_spec("openseespy"), "openseespy")
    import openseespy.opensees as ops

    nodes = [[0.0, 0, 0], [0.5, 0.2, 3], [4, 1, 3.5], [4.2, 4, 3], [4, 4.5, 0]]
    elements = [[1, 2], [2, 3], [3, 4], [4, 5], [2, 4]]
    upward, load = [0.3, 1.0, 0.6], [1.0, -2, 3, 0.5, -1, 2]
    ops.wipe()
    ops.model("basic", "-ndm", 3, "-ndf", 6)
    for number, node in enumerate(nodes, 1):
        ops.node(number, *map(float, node))
    ops.fix(1, *[1] * 6)
    ops.fix(5, 1, 1, 1, 0, 0, 0)
    ops.geomTransf("Linear", 1, *upward)
    for number, ends in enumerate(elements, 1):
        hinges = ["-releasez", 2, "-releasey", 2] if number == 5 else []
        ops.element(
            "elasticBeamColumn", number, *ends, AREA, YOUNG, 80.0, 0.7, 0.4, 0.9, 1, *hinges
        )
    ops.timeSeries("Constant", 1)
    ops.pattern("Plain", 1, 1)
    ops.load(3, *map(float, load))
    ops.eleLoad("-ele", 2, 5, "-type", "-beamUniform", -1.5, 0.8, 0.3)
    ops.system("FullGeneral")
    ops.analysis("Static", "-noWarnings")
    ops.analyze(1)

    motions = ("x", "y", "z", "rx", "ry", "rz")
    forces = ("axial", "shear_y", "shear_z", "torsion", "moment_y", "moment_z")
    responses = {name: {"displacement": name, "at": nodes[2]} for name in motions}
    expected = list(ops.nodeDisp(3))
    for number in (2, 5):
        on = {"on": {"elements": number}, "at": nodes[elements[number - 1][1] - 1]}
        responses |= {f"{name}{number}": {"force": name, **on} for name in forces}
        expected += ops.eleResponse(number, "localForce")[6:]
    ops.wipe()
    section = {"shear_modulus": 80, "torsion": 0.7, "inertia_y": 0.4, "inertia_z": 0.9}
    values = Solver(
        physics="frame",
        mesh={"nodes": nodes, "elements": elements},
        materials=[{"young": YOUNG, "area": AREA, "orientation": upward, **section}],
        supports=[{"on": {"nodes": 1}, "fix": motions}, {"on": {"nodes": 5}, "fix": motions[:3]}],
        hinges=[{"on": {"elements": 5}, "end": "second"}],
        loads=[
            {"on": {"nodes": 3}, "force": load[:3], "moment": load[3:]},
            {"on": {"elements": [2, 5]}, "local_line_load": [0.3, -1.5, 0.8]},
        ],
        responses=responses,
    ).values()
    assert list(values.values()) == pytest.approx(expected, rel=1e-9, abs=1e-10)


def test_an_extreme_over_a_group_of_nodes_takes_them_all_and_nothing_between():
    responses = {
        "nodes": {"displacement": "y", "on": {"nodes": [2, 3]}, "take": "min"},
        "member": {"displacement": "y", "on": {"elements": 2}, "take": "min"},
        "third": {"displacement": "y", "at": [SPAN / 3]},
        "middle": {"displacement": "y", "at": [SPAN / 2]},
    }
    values = beam(PINNED, [{"line_load": [0, -LOAD]}], responses, 3)
    assert [values["nodes"], values["member"]] == pytest.approx([values["third"], values["middle"]])
