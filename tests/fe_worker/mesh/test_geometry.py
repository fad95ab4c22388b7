import numpy as np
import pytest

from fe_worker.mesh.build import build_mesh
from fe_worker.mesh.cells import KINDS, SHORT_NAMES
from fe_worker.mesh.outline import nodes_of
from protocol.errors import InputError
from tests.support import EXAMPLES

VALUES = {"a": 1.2, "b": 0.9, "L": 4.0}


def build(table, values=VALUES, **keywords):
    return build_mesh(table, None, values, **keywords)


def grid(cell, **keys):
    axes = {"x": [0, 0.5, 2, 3], "y": [0, 0.3, 1], "z": [0, 1.5, 2]}
    return dict(list(axes.items())[: KINDS[SHORT_NAMES[cell]].dimension], cell=cell) | keys


# A quarter ring of radii 1 and 3, whose `left` is the inner arc.
BEND = {"x": "(1 + 2*x/3) * cos(pi*y/2)", "y": "(1 + 2*x/3) * sin(pi*y/2)"}
GEOMETRIES = {
    "lists": {
        "nodes": [[0, 0], ["L", 0], [9, 9], ["a*L/2", "sqrt(b)"]],
        "elements": [[1, 2], [2, 4], [4, 1]],
    },
    "grid": {"x": [0, "a", {"from": 2, "to": "L", "cells": 3, "grading": 2}], "y": [0, "a*b"]},
    "whole mesh": grid("tri3", moves={"x": "x*a + y*y*b/9"}),
    "moves in turn": grid(
        "hex20",
        x={"from": 0, "to": "L", "cells": 3},
        moves=[
            {"on": "top", "y": "y*a + b*sin(x)/9"},
            {"on": ["right", "front"], "x": "x + y*b/9", "z": "z*a"},
        ],
    ),
}


@pytest.mark.parametrize("table", GEOMETRIES.values(), ids=GEOMETRIES)
def test_derivatives_match_central_differences(table):
    built = build(table)
    geometry = built.geometry
    assert np.allclose(geometry.points(VALUES), built.mesh.points)
    at = {name: 1.05 * value for name, value in VALUES.items()}
    weights = np.random.default_rng(0).normal(size=(2, 3, *built.mesh.points.shape))
    pulled = geometry.pull_back(at, weights)
    assert set(pulled) == set(geometry.names) >= {"a", "b"}
    for name in geometry.names:
        up, down = (geometry.points(at | {name: at[name] + step}) for step in (1e-6, -1e-6))
        rate = (up - down) / 2e-6
        assert abs(rate).max() > 0.05
        assert geometry.push_forward(at, name) == pytest.approx(rate, abs=1e-8)
        assert pulled[name] == pytest.approx((weights * rate).sum(axis=(2, 3)), abs=1e-7)
        assert geometry.pull_back(at, weights[0, 0])[name] == pytest.approx(pulled[name][0, 0])


@pytest.mark.parametrize("cell", SHORT_NAMES)
def test_moving_a_side_stretches_a_box_evenly(cell):
    before = build(grid(cell)).mesh.points
    after = build(grid(cell, moves={"on": "right", "x": "L"})).mesh.points
    assert after == pytest.approx(before * [4 / 3, 1, 1][: before.shape[1]])


@pytest.mark.parametrize("on", [{"x": 3}, {"x": [9, 2.5], "y": [0, 1]}, {"nodes": [4, 8, 12]}])
def test_a_box_or_a_list_of_nodes_moves_as_a_group_does(on):
    points = build(grid("quad4", moves={"on": on, "x": 6})).mesh.points
    assert points[:, 0] == pytest.approx([0, 1, 4, 6] * 3)


def test_a_straight_edge_stays_straight_when_its_end_leaves_it():
    mesh = build(grid("quad8", moves={"on": "right", "y": "y/2"})).mesh
    x, y = mesh.points[nodes_of(mesh, mesh.groups["top"])].T
    assert y == pytest.approx(1 - x / 6)


def ring(cell, **keys):
    """The bent grid written out, so that its arcs are curved from the start."""
    spans = {"x": {"from": 0, "to": 3, "cells": 6}, "y": {"from": 0, "to": 1, "cells": 8}}
    mesh = build(grid(cell, **spans, moves=BEND)).mesh
    groups = {n: {"nodes": (nodes_of(mesh, g) + 1).tolist()} for n, g in mesh.groups.items()}
    lists = {"nodes": mesh.points.tolist(), "elements": (mesh.blocks[0].nodes + 1).tolist()}
    return lists | {"groups": groups} | keys


@pytest.mark.parametrize("cell", ["tri3", "quad9", "tet10", "hex8"])
@pytest.mark.parametrize("keep", [None, []])
def test_a_hole_grows_while_the_other_boundaries_keep_their_shape(cell, keep):
    built = build(ring(cell, moves={"on": "left", "x": "x*a", "y": "y*a"}), keep=keep)
    mesh, before = built.mesh, built.geometry.points({"a": 1})
    on = {name: mesh.points[nodes_of(mesh, group)] for name, group in mesh.groups.items()}
    assert np.hypot(*on["left"].T[:2]) == pytest.approx(1.2)
    assert np.hypot(*on["right"].T[:2]) == pytest.approx(3)
    assert on["bottom"][:, 1] == pytest.approx(0) and on["top"][:, 0] == pytest.approx(0)
    assert mesh.points[:, 2:] == pytest.approx(before[:, 2:])
    radius = np.hypot(*before.T[:2])
    grown = np.hypot(*mesh.points.T[:2]) - radius
    assert grown == pytest.approx(0.1 * (3 - radius), abs=0.035)


def test_the_groups_that_the_model_uses_keep_their_extent():
    mesh = build(grid("quad4")).mesh
    table = {
        "nodes": mesh.points.tolist(),
        "elements": (mesh.blocks[0].nodes + 1).tolist(),
        "groups": {"steel": [1, 4], "end": {"nodes": [4, 8, 12]}, "pin": {"nodes": [7]}},
        "moves": {"on": "end", "x": 6},
    }

    def middle_row(keep):
        return build(table, keep=keep).mesh.points[4:8, 0]

    assert middle_row([]) == pytest.approx([0, 1, 4, 6])
    assert middle_row(["steel"]) == pytest.approx([0, 0.5, 3.8, 6])
    assert middle_row(["steel", "pin"]) == pytest.approx([0, 0.5, 2, 6])


def test_a_frame_follows_along_its_members_only():
    table = {
        "nodes": [[0, 0], [0, 1], [0, 2], [1, 2], [4, 2], [4, 0]],
        "elements": [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6]],
        "groups": {"column": [5]},
        "moves": {"on": "column", "x": "2*L"},
    }
    assert build(table).mesh.points[:, 0] == pytest.approx([0, 0, 0, 2, 8, 8])


def test_moves_without_inputs_give_a_fixed_mesh():
    built = build(grid("quad4", moves={"x": "x/1000"}))
    assert built.geometry is None
    assert built.mesh.points[:, 0].max() == pytest.approx(0.003)


@pytest.mark.parametrize(
    ("move", "message"),
    [
        (
            {"on": "rigth", "x": 4},
            r"moves\[0\].on: the mesh has no group 'rigth'; did you mean 'right'",
        ),
        ({"on": "right"}, "moves nothing"),
        ({"on": {"x": 2.5}, "x": 4}, "the box holds no node"),
        ({"on": {"nodes": 13}, "x": 4}, "node 13 is not defined"),
        ({"on": {"nodes": 1, "x": 0}, "x": 4}, "give either a box"),
        ({"on": "right", "z": 1}, "no such axis"),
        ({"on": "right", "x": "l"}, "unknown name 'l'"),
        ({"on": "right", "x": "log(y)"}, "no finite value"),
        ({"on": "right", "x": -1}, "elements 1, 2, 3, 4, 5 and 1 more are turned inside out"),
    ],
)
def test_bad_moves_are_refused(move, message):
    with pytest.raises(InputError, match=message):
        build(grid("quad4", moves=[move]))


def test_an_input_named_as_a_coordinate_is_not_guessed_at():
    with pytest.raises(InputError, match="rename the input 'x'"):
        build(grid("quad4", moves={"on": "right", "x": "x + 1"}), {"x": 1.0})


def test_a_coarse_bolt_hole_shortens_with_the_plate_that_it_pierces():
    table = {"file": "bracket/bracket.inp", "moves": {"on": "wall", "x": "a"}}
    built = build_mesh(table, EXAMPLES.joinpath, {"a": 0}, keep=[])
    before, after = built.mesh.points, built.geometry.points({"a": 2})
    bore = np.hypot(before[:, 1] - 60, before[:, 2] - 15) < 6.01
    assert after[bore, 0] == pytest.approx(2 + 0.8 * before[bore, 0], abs=0.15)
    assert (after[:, 1:] == before[:, 1:]).all()
    fillet = nodes_of(built.mesh, built.mesh.groups["fillet"])
    assert after[fillet] == pytest.approx(before[fillet])
