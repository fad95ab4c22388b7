"""The data for drawing a model."""

import numpy as np
import pytest

from tests.fe_worker.fem.models import Solver
from tests.fe_worker.fem.test_gradients import FIELDS, MEANS, MODELS


def test_a_column_under_pressure():
    solver = Solver(
        {"h": 2.0},
        {"E": 10.0},
        physics="plane_stress",
        mesh={"x": [0, 1], "y": [0, 1, "h"]},
        materials=[{"young": "E", "poisson": 0}],
        supports=[{"on": "bottom", "fix": "y"}, {"on": {"nodes": 1}, "fix": "x"}],
        loads=[{"on": "top", "pressure": 4}],
        responses={"r": {"reaction": "y"}},
    )
    picture = solver.backend.operate("picture", {"x": solver.row(h=3)})
    heights = picture["points"][:, 1]
    assert heights.max() == 3
    assert picture["point_data"]["displacement"][:, 1] == pytest.approx(-0.4 * heights)
    assert picture["cell_data"]["stress_yy"] == pytest.approx([-4, -4])
    assert picture["cell_data"]["von_mises"] == pytest.approx([4, 4])
    assert picture["fields"]["E"]["values"] == pytest.approx([10, 10])
    assert picture["loads"][heights == 3].tolist() == [pytest.approx([0, -2])] * 2
    assert heights[picture["supports"]["nodes"]].tolist() == [0, 0]
    assert picture["supports"]["held"].tolist() == [[1, 1], [0, 1]]


@pytest.mark.parametrize("name", MODELS)
def test_every_physics_gives_a_finite_value_for_each_node_and_cell(name):
    table = MODELS[name] | {"responses": {"r": {"reaction": "heat" if "heat" in name else "x"}}}
    solver = Solver(MEANS, FIELDS, {"g": 2.0}, **table)
    picture = solver.backend.operate("picture", {"x": solver.row()})
    cells = sum(len(block["nodes"]) for block in picture["cells"])
    for data, count in (("point_data", len(picture["points"])), ("cell_data", cells)):
        assert {len(values) for values in picture[data].values()} == {count}
        assert all(np.isfinite(values).all() for values in picture[data].values())
    field = picture["fields"]["S"]
    assert field["values"] == pytest.approx(np.ones(len(field["cells"])))
