"""Each fault of a model or a sample gets its own message, under its own key."""

# ruff: noqa: E501 (the table reads best with one fault a line)

import re

import numpy as np
import pytest

from fe_worker.backends.skfem import SkfemBackend
from fe_worker.fem import trial
from protocol.errors import InputError
from protocol.model import Batch
from tests.fe_worker.fem.models import Solver

STEEL = {"young": "E", "poisson": 0.3}
PLATE = {
    "physics": "plane_strain",
    "mesh": {"x": [0, 1, 2], "y": [0, 1, 2]},
    "materials": [STEEL],
    "supports": [{"on": "bottom", "fix": ["x", "y"]}],
    "loads": [{"on": "top", "pressure": 1}],
    "responses": {"r": {"displacement": "y", "at": [0, 2]}},
}
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
TRUSS = {
    "physics": "truss",
    "mesh": {"nodes": SQUARE, "elements": [[1, 2], [2, 3], [3, 4], [4, 1], [1, 3]]},
    "materials": [{"young": "E", "area": 1}],
    "supports": [{"on": {"y": 0}, "fix": ["x", "y"]}],
    "loads": [{"on": {"nodes": 4}, "force": [1, 0]}],
    "responses": {"r": {"displacement": "x", "at": [0, 1]}},
}
FRAME = TRUSS | {"physics": "frame", "materials": [{"young": "E", "area": 1, "inertia": 1}]}
HEAT = PLATE | {
    "physics": "heat",
    "materials": [{"conductivity": 1}],
    "supports": [{"on": "left", "temperature": 1}],
    "loads": [{"source": 1}],
    "responses": {"r": {"temperature": True, "take": "max"}},
}
LAYERS = [STEEL | {"on": {"y": [0, 1]}}, STEEL | {"on": {"y": [1, 2]}}]
LINKAGE = {
    "nodes": [[0, 0], [1, 0], [1.3, 1.1], [0.2, 0.9]],
    "elements": [[1, 2], [2, 3], [3, 4], [4, 1]],
}
HINGED = {"nodes": [*SQUARE, [2, 1], [2, 2], [1, 2]], "elements": [[1, 2, 3, 4], [3, 5, 6, 7]]}
APART = {"nodes": [*SQUARE, [2, 1], [2, 2], [1, 2]], "elements": [[1, 2, 3, 4], [5, 6, 7]]}
ON_GROUND = {
    "supports": [{"on": {"y": 0}, "fix": ["x", "y"]}],
    "loads": [],
    "responses": TRUSS["responses"],
}


def make(table):
    return Solver({"E": 10.0, "b": 1.0}, {"S": 1.0}, {"c": 1.0}, **table)


def load(**entry):
    return PLATE | {"loads": [entry]}


def response(model=PLATE, **entry):
    return model | {"responses": {"r": entry}}


def material(model=PLATE, **entry):
    return model | {"materials": [entry]}


# fmt: off
FAULTS = [
    (load(on={"x": [0, 1], "y": 3}, pressure=1), "loads[0].on: selects no outer edge; the mesh reaches from (0, 0) to (2, 2)"),
    (load(on={"y": 1}, pressure=1), "loads[0].on: selects no outer edge"),
    (load(on={"x": 0.5}, force=[1, 0]), "loads[0].on: selects no node"),
    (load(on="top", body_force=[1, 0]), "loads[0].on: selects no cell"),
    (load(on="tpo", pressure=1), "no group 'tpo'; did you mean 'top'? (choose from: left, right"),
    (load(on=3, pressure=1), "loads[0].on: expected a group's name"),
    (load(on={"z": 0}, pressure=1), "loads[0].on.z: the mesh has no z axis"),
    (load(on={"x": 0, "nodes": 1}, force=[1, 0]), "give either a box"),
    (load(on={"nodes": [1, 10]}, force=[1, 0]), "loads[0].on: node 10 is not defined"),
    (load(on={"x": [0, "b"], "y": 2}, pressure=1), "depends on the variable 'b' but the mesh does not"),
    (load(pressure=1), "loads[0].on: is missing"),
    (load(on="top"), "loads[0]: has no load"),
    (load(on="top", presure=1), "loads[0].presure: unknown key; did you mean 'pressure'?"),
    (load(on="top", pressure="2 * q"), "loads[0].pressure: unknown name 'q'"),
    (load(on="top", pressure="log(x - 1)"), "loads[0].pressure: must be finite"),
    (load(on="top", traction=[1, 2, 3]), "loads[0].traction: has 3 component(s); this model needs 2"),
    (load(on="top", flux=1), "loads[0].flux: does not apply to plane strain"),
    (load(on="top", total_force=["x", 0]), "loads[0].total_force: cannot vary in space"),
    (HEAT | {"loads": [{"on": "top", "convection": 1}]}, "give convection and ambient together"),
    (response(displacement="y", at=[0, 2.1]), "r.at: (0, 2.1) is outside the mesh; the nearest node is"),
    (response(TRUSS, displacement="y", at=[0.2, 0.6]), "r.at: (0.2, 0.6) is outside the mesh"),
    (response(displacement="y", at=[0]), "r.at: has 1 coordinate(s); the mesh has 2"),
    (response(displacement="z", at=[0, 0]), "r.displacement: plane strain has no 'z'"),
    (response(displacement="y"), "responses.r: say where"),
    (response(displacement="y", on="top"), "responses.r: has 3 values"),
    (response(displacement="y", at=[0, 0], take="max"), "give either `at` or `take`"),
    (response(displacement="y", stress="xx", at=[0, 0]), "give exactly one of"),
    (response(force="axial", at=[0, 0]), "r.force: does not apply to plane strain"),
    (response(reaction="y", on="top"), "no support there takes 'y'"),
    (response(frequency=1), "materials[0].density: is missing; frequencies need it"),
    (response(material(**STEEL, density=1), frequency=13), "r.frequency: the model has only 12 mode(s)"),
    (response(material(**STEEL, density=0), frequency=1), "the model has only 0 mode(s)"),
    (response(material(**STEEL, density=1), frequency=10**6), "is past the limit"),
    (response(PLATE | {"materials": LAYERS}, stress="xx", at=[1, 1]), "on a border between materials"),
    (response(TRUSS, force="axial", at=[1, 1]), "responses.r: has no single value"),
    (response(FRAME, force="moment", on={"elements": 3}), "responses.r: has no single value"),
    (PLATE | {"materials": LAYERS[:1]}, "materials: elements 3, 4 are without a material"),
    (PLATE | {"materials": [STEEL, LAYERS[1]]}, "materials[1].on: elements 3, 4 are in materials[0] too"),
    (material(young=-1, poisson=0.3), "materials[0].young: must be positive, not -1"),
    (material(young=1, poisson=0.5), "materials[0].poisson: must be between -1 and 0.5, not 0.5"),
    (material(young=1), "materials[0].poisson: is missing"),
    (material(**STEEL, area=1), "materials[0].area: does not apply to plane strain"),
    (material(**STEEL, density="rho"), "materials[0].density: unknown name 'rho'"),
    (PLATE | {"supports": []}, "not held against rigid motion: it can move along x and move along y and rotate"),
    (PLATE | {"supports": [{"on": "bottom", "fix": "y"}]}, "supports: the model is not held against rigid motion: it can move along x;"),
    (PLATE | {"supports": [{"on": {"nodes": 1}, "fix": ["x", "y"]}]}, "rigid motion: it can rotate"),
    (PLATE | {"supports": [{"on": "bottom", "fix": "rz"}]}, "supports[0].fix: plane strain has no 'rz'"),
    (PLATE | {"supports": [{"on": "bottom"}]}, "supports[0]: holds nothing"),
    (HEAT | {"supports": []}, "can take any temperature; prescribe a temperature, or add convection"),
    (PLATE | ON_GROUND | {"mesh": APART}, "in 2 unconnected pieces, and that with node 5 is not held"),
    (PLATE | ON_GROUND | {"mesh": HINGED}, "supports: the model is a mechanism"),
    (TRUSS | {"mesh": LINKAGE, "responses": {"r": {"reaction": "x"}}}, "is a mechanism, or so nearly one"),
    (TRUSS | {"mesh": {"nodes": [[0, 0], [1, 0], [0, 1]], "elements": [[1, 2], [1, 3]]}}, "node 4 is not defined"),
    (TRUSS | {"mesh": {"nodes": SQUARE, "elements": [[1, 2], [2, 3], [1, 3], [4, 1]]}}, "node 4 at (0, 1) moves in x"),
    (FRAME | {"hinges": [{"on": {"elements": [3, 4]}, "end": "both"}]}, "node 4 at (0, 1) moves in rz"),
    (TRUSS | {"hinges": [{"on": {"elements": 1}, "end": "both"}]}, "hinges: does not apply"),
    (TRUSS | {"mesh": TRUSS["mesh"] | {"groups": {"a": [], "b": [1]}}, "loads": [{"on": "a", "force": [1, 0]}]}, "the group 'a' is empty; choose from: b"),
    (PLATE | {"physics": "solid"}, "physics: 'solid' needs solid cells, but the mesh has plane cells"),
    (PLATE | {"physics": "axisymmetric", "mesh": {"x": [-1, 1], "y": [0, 2]}}, "at a negative radius"),
    (load(on={"x": 2, "y": 0.9}, force=[1, 0]), "the nearest node is 6, at (2, 1)"),
    (load(at=[2, 2], force=[1, 0]), "loads[0].at: unknown key; choose a point with on = {"),
    (load(on="top", force={"y": 1}), "loads[0].force: expected a list"),
    (material(youngs_modulus=1, poisson=0.3), "unknown key; the modulus is `young`"),
    (material(E=1, poisson=0.3), "unknown key; the modulus is `young`"),
    (PLATE | {"thickness": 1}, "thickness: unknown key; sections and materials both belong in"),
    (PLATE | {"mesh": {"x": [0, 2], "y": [0, 2], "nx": 4}}, "mesh.nx: unknown key; divide an axis"),
    (PLATE | {"supports": [{"on": "bottom", "displacement": [0, 0]}]}, "values by component"),
    (response(stress="principal", take="max"), "'max_principal' or 'mid_principal' or 'min_principal'?"),
    (response(displacement="y", at="top"), 'for a group write on = "top"'),
    (response(reaction="y", at=[0, 0]), "r.at: a reaction is summed over nodes"),
    (response(FRAME, stress="von_mises", take="max"), 'ask for force = "moment"'),
    (PLATE | {"mesh": "plate.msh"}, "mesh: there is no file plate.msh"),
]
# fmt: on


@pytest.mark.parametrize(("table", "message"), FAULTS, ids=[message[:50] for _, message in FAULTS])
def test_a_faulty_model_is_refused_with_the_cause(table, message):
    with pytest.raises(InputError, match=re.escape(message)):
        make(table)


def test_faults_are_told_together():
    table = response(load(on="nowhere", pressure=1), stress="xx", at=[9, 9])
    with pytest.raises(InputError) as raised:
        make(material(table, young="F", poisson=0.3))
    assert {problem.key[0] for problem in raised.value.problems} == {
        "materials",
        "loads",
        "responses",
    }


def test_a_large_mechanism_is_found_at_set_up_too(monkeypatch):
    monkeypatch.setattr(trial, "_LARGE", 0)
    assert make(PLATE).values()["r"] < 0
    with pytest.raises(InputError, match="is a mechanism"):
        make(PLATE | ON_GROUND | {"mesh": HINGED})


MOVING = PLATE | {"mesh": {"x": [0, "b", 2], "y": [0, 1, 2]}}
FLATTENING = {"nodes": [[0, 0], [2, 0], [1, "b"]], "elements": [[1, 3], [2, 3]]}


@pytest.mark.parametrize(
    ("table", "values", "cause"),
    [
        (PLATE, {"E": -1}, "model.materials[0].young: must be positive, but 'E' is -1"),
        (material(young="S - 0.5", poisson=0), {"S0": -20}, "'S - 0.5' is -0.36"),
        (material(young=1, poisson="0.3 * b"), {"b": 2}, "must be between -1 and 0.5"),
        (MOVING, {"b": 2.5}, "elements 2, 4 are inverted by this sample's geometry"),
        (
            PLATE | {"imperfections": [{"on": "top", "offset": [0, "1 - b"]}]},
            {"b": 3},
            "elements 3, 4 are inverted",
        ),
        (response(displacement="y", at=[0, "b"]), {"b": 3}, "(0, 3) is outside the mesh"),
        (load(on={"x": [0, "c"], "y": 2}, pressure=1), {"c": 2}, "the box holds other nodes"),
        (
            response(TRUSS, reaction="x") | {"mesh": FLATTENING, "loads": []},
            {"b": 0},
            "the stiffness matrix could not be factored",
        ),
    ],
)
@pytest.mark.parametrize("gradient", [None, "auto"])
def test_a_bad_sample_fails_alone_with_the_cause(table, values, cause, gradient):
    solver = make(table)
    rows = np.array([solver.row(), solver.row(**values), solver.row()])
    outcome = solver.backend.evaluate(Batch(rows, gradient))
    assert list(outcome.errors) == [1]
    assert cause in outcome.errors[1]
    assert outcome.values[0] == outcome.values[2]


def test_a_box_may_move_with_a_line_of_the_mesh():
    loads = [{"on": {"x": [0, "b"], "y": 2}, "pressure": 3}]
    solver = make(response(MOVING, reaction="y") | {"loads": loads})
    assert solver.values(b=1.5)["r"] == pytest.approx(4.5)
    assert solver.gradients(b=1.5)["r"]["b"] == pytest.approx(3)


LONG_BEAM = {"mesh": {"x": {"from": 0, "to": 1, "cells": 1000}}, "loads": []}
LONG_BEAM |= {"supports": [{"on": "left", "fix": ["x", "y", "rz"]}]}


def held_on(group):
    mesh = FRAME["mesh"] | {"groups": {"base": group}}
    return FRAME | {"mesh": mesh, "supports": [{"on": "base", "fix": "all"}]}


def propped(top):
    """The frame, with a column beside it that reaches up to `top`."""
    mesh = {"nodes": [*SQUARE, [2, 0], top], "elements": [*FRAME["mesh"]["elements"], [5, 6]]}
    return FRAME | {"mesh": mesh, "supports": [{"on": {"y": 0}, "fix": "all"}]}


@pytest.mark.parametrize(
    ("table", "codes"),
    [
        (PLATE, []),
        (load(on={"x": [0, 1], "y": 2}, pressure=1), []),
        (load(on={"x": [0, 1.5], "y": 2}, pressure=1), ["box_cuts_mesh"]),
        (load(on="top", force=[0, 1]), ["load_at_each_node"]),
        (load(on={"x": [0, 1]}, body_force=[0, 1]), []),
        (load(on={"x": [0, 1.7]}, body_force=[0, 1]), ["box_cuts_mesh"]),
        (FRAME | {"loads": [{"on": {"y": 1}, "force": [0, 1]}]}, []),
        (FRAME | {"loads": [{"on": {"elements": 3}, "force": [0, 1]}]}, ["load_at_each_node"]),
        (PLATE | {"supports": {"on": "bottom", "spring": {"x": 1, "y": 1}}}, ["load_at_each_node"]),
        (load(on={"elements": [3, 4]}, pressure=1), ["group_of_elements"]),
        (load(on={"nodes": [7, 8, 9]}, pressure=1), []),
        (held_on([1, 2]), ["group_of_elements"]),
        (held_on({"elements": [1, 2]}), []),
        (propped([1, 1]), ["unjoined_nodes"]),
        (propped([0.5, 1]), ["unjoined_nodes"]),
        (propped([0.5, 0.9]), []),
        (material(young=1, poisson=0.499), ["volumetric_locking"]),
        (material(**STEEL, density=1), ["unused_density"]),
        (
            HEAT | {"supports": [{"on": s, "temperature": len(s)} for s in ("top", "left")]},
            ["supports_overlap"],
        ),
        (response(FRAME, reaction="y") | LONG_BEAM, ["ill_conditioned"]),
    ],
)
def test_warnings(table, codes):
    assert [notice.code for notice in make(table).description.warnings] == codes


def test_all_is_every_component():
    named = held_on({"nodes": [1]}) | {"supports": [{"on": "base", "fix": ["x", "y", "rz"]}]}
    assert make(held_on({"nodes": [1]})).values() == make(named).values()


def test_the_keys_have_a_schema_that_describes_each():
    schema = SkfemBackend.keys.model_json_schema()
    for name, table in [("model", schema), *schema["$defs"].items()]:
        assert all("description" in key for key in table["properties"].values()), name


def test_a_gmsh_file_of_the_boundary_alone_is_explained(tmp_path):
    nodes, elements = "2\n1 0 0 0\n2 1 0 0", "1\n1 1 2 1 1 1 2"
    (tmp_path / "edge.msh").write_text(
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{nodes}\n$EndNodes\n"
        f"$Elements\n{elements}\n$EndElements\n"
    )
    with pytest.raises(InputError, match="physical group, so give the body one too"):
        make(PLATE | {"mesh": "edge.msh", "folder": tmp_path})
