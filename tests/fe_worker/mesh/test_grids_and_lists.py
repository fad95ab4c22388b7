import numpy as np
import pytest

from fe_worker.mesh.build import build_mesh
from fe_worker.mesh.cells import KINDS, SHORT_NAMES
from fe_worker.mesh.outline import nodes_of
from fe_worker.mesh.shape import corner_volumes
from fe_worker.mesh.tables import MeshEntry
from protocol.errors import InputError
from protocol.tables import Table


def build(table):
    return build_mesh(table, None, {"a": 1.0}).mesh


@pytest.mark.parametrize("cell", SHORT_NAMES)
def test_a_grid_fills_its_box_and_names_its_sides(cell):
    kind = KINDS[SHORT_NAMES[cell]]
    axes = dict(list({"x": [0, 1, 3], "y": [0, 2, 5], "z": [0, 4, 7]}.items())[: kind.dimension])
    mesh = build(axes | {"cell": cell})
    (block,) = mesh.blocks
    volumes = corner_volumes(mesh.points, block).mean(axis=1)
    share = {3: 1 / 2, 4: 1 / 6}[kind.dimension + 1] if cell[0] == "t" else 1
    assert volumes.min() > 0
    assert share * volumes.sum() == pytest.approx(np.prod([ends[-1] for ends in axes.values()]))
    assert len(np.unique(mesh.points, axis=0)) == len(mesh.points)

    names = ["left", "right", "bottom", "top", "back", "front"][: 2 * kind.dimension]
    assert list(mesh.groups) == names
    for index, name in enumerate(names):
        along = mesh.points[:, index // 2]
        expected = np.flatnonzero(along == (along.max() if index % 2 else 0))
        assert nodes_of(mesh, mesh.groups[name]).tolist() == expected.tolist()
    # The cells match: the only sides that belong to one cell are the named ones.
    sides = np.sort(np.vstack([block.nodes[:, nodes] for _, nodes in kind.side_nodes]), axis=1)
    outer = (np.unique(sides, axis=0, return_counts=True)[1] == 1).sum()
    assert outer == sum(
        len(g.facets[0].nodes if g.facets else g.nodes) for g in mesh.groups.values()
    )


def test_an_axis_joins_coordinates_and_graded_spans():
    spans = [{"from": 0, "to": 7, "cells": 3, "grading": 4}, {"from": 7, "to": 9, "cells": 2}]
    assert build({"x": ["-a", *spans, "10"]}).points.ravel() == pytest.approx(
        [-1, 0, 1, 3, 7, 8, 9, 10]
    )


@pytest.mark.parametrize(
    "kind", [k for k in KINDS.values() if k.dimension > 1], ids=lambda k: k.name
)
def test_a_listed_cell_that_is_inside_out_is_turned(kind):
    mirror = kind.lattice * [-1, 1, 1][: kind.dimension]
    mesh = build({"nodes": mirror.tolist(), "elements": [list(range(1, kind.size + 1))]})
    (block,) = mesh.blocks
    assert block.kind == kind.name
    assert corner_volumes(mesh.points, block).min() > 0
    points = mesh.points[block.nodes[0]]
    for node, ends in enumerate(kind.between, len(kind.corners)):
        assert points[node] == pytest.approx(points[list(ends)].mean(axis=0))


def test_lists_keep_their_numbers_when_kinds_mix():
    mesh = build(
        {
            "nodes": [[0, 0, 0], [9, 9, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0], [-1, 0, 0]],
            "elements": [[3, 6, 4], [1, 3, 4, 5], [7, 1, 5]],
            "groups": {"square": 2, "tips": {"nodes": [6, 7]}},
        }
    )
    assert mesh.cell_labels[mesh.groups["square"].cells].tolist() == [2]
    assert mesh.points[mesh.groups["tips"].nodes].tolist() == [[2, 0], [-1, 0]]


HUGE = {"from": 0, "to": 1, "cells": 10**6}
BAR = {"nodes": [[0, 0], [1, 0], [0, 1]], "elements": [[1, 2]]}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (3, "expected a file's path"),
        ({"x": [0, 2, 1]}, r"x\[2\]: 1 follows 2"),
        ({"x": [0]}, "two coordinates or more"),
        ({"x": [0, "b"]}, r"x\[1\]: unknown name 'b'"),
        ({"x": [0, "1/(a-1)"]}, "must be finite"),
        ({"x": [0, "1,5"]}, "comma"),
        ({"x": {"from": 0, "to": 1, "cell": 2}}, "x.cell: unknown key; did you mean 'cells'"),
        ({"x": [0, "a", {"from": 1, "to": 2, "cells": 2}]}, "must start with the formula before"),
        ({"x": [0, 1], "z": [0, 1]}, "needs y too"),
        ({"x": [0, 1], "y": [0, 1], "cell": "hex8"}, "choose from: tri3, tri6, quad4"),
        ({"x": HUGE, "y": HUGE}, "more than the limit of 2,000,000"),
        (BAR | {"nodes": [[0, 0], [1]]}, "node 2 has 1 coordinates"),
        (BAR | {"elements": [[0, 1]]}, "greater than or equal to 1"),
        (BAR | {"elements": [[1, 4]]}, "there is no node 4"),
        (BAR | {"elements": [[1, 1]]}, "element 1 is without length"),
        (BAR | {"elements": [[1]]}, "element 1 has 1 nodes"),
        (BAR | {"elements": [[1, 2], [1, 2, 3]]}, "mixes bars"),
        (BAR | {"groups": {"g": [2]}}, "groups.g: there is no element 2"),
        ({"nodes": [0, 1, 2], "elements": [[1, 2, 3]]}, "corners first"),
        (
            {"nodes": [[0, 0], [2, 0], [0, 1], [1, 1]], "elements": [[1, 2, 3, 4]]},
            "element 1 is twisted",
        ),
    ],
)
def test_bad_entries_are_refused(table, message):
    with pytest.raises(InputError, match=message):
        build(table)


def test_the_schema_describes_each_form():
    class Model(Table):
        mesh: MeshEntry

    schema = Model.model_json_schema()
    assert len(schema["properties"]["mesh"]["anyOf"]) == 4
    assert "from" in schema["$defs"]["Span"]["properties"]
