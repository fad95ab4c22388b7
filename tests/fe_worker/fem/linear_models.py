"""Models of every physics whose moduli, sections and loads vary, with linear responses."""

from functools import cache

import numpy as np

from tests.fe_worker.fem.models import Solver


def _grid(*cells):
    sides = zip("xyz", cells, strict=False)
    return {axis: {"from": 1, "to": 1 + count / 2, "cells": count} for axis, count in sides}


def _plane(physics, **table):
    thick = physics != "axisymmetric"
    return {
        "variables": {"E": 3.0, "nu": 0.25, "p": 0.1, "q": 0.0, "d": 0.01, "k": 2.0},
        "fields": {"F": 30.0, "G": 1.0},
        "physics": physics,
        "mesh": _grid(8, 4),
        "materials": [
            {
                "on": {"x": [1, 3]},
                "young": "F",
                "poisson": 0.3,
                **({"thickness": "G"} if thick else {}),
            },
            {"on": {"x": [3, 5]}, "young": "E * y", "poisson": "nu / (1 + 3 * nu)"},
        ],
        "supports": [
            {"on": "left", "fix": ["x"], "displacement": {"y": "d * y"}},
            {"on": {"x": [4, 5], "y": 1}, "bedding": {"y": "k"}},
        ],
        "loads": [
            {"on": "top", "pressure": "p * G"},
            {"on": "right", "total_force": ["q", 0.1]},
            {"body_force": [0, -0.01]},
        ],
        "responses": {
            "tip": {"displacement": "y", "at": [5, 3]},
            "inside": {"displacement": "x", "at": [2.2, 1.3]},
            "held": {"displacement": "y", "at": [1, 3]},
            "bending": {"stress": "xx", "at": [2, 3]},
            "shear": {"stress": "xy", "at": [4.1, 2.2]},
            "across": {"stress": "zz", "at": [4.1, 2.2]},
            "stretch": {"strain": "xx", "on": {"x": 4, "y": 3}},
            "wall": {"reaction": "y", "on": "left"},
            "ground": {"reaction": "y", "on": {"x": [4, 5], "y": 1}},
        },
        **table,
    }


_LINES = [[1, 2], [2, 3], [3, 4], [1, 3], [2, 4], [3, 5], [4, 5]]
MODELS = {
    "plane strain": _plane("plane_strain"),
    "plane stress": _plane("plane_stress"),
    "axisymmetric": _plane("axisymmetric"),
    "solid": {
        "variables": {"nu": 0.3, "p": 2e5, "q": 0.0},
        "fields": {"F": 2e11},
        "physics": "solid",
        "mesh": _grid(4, 2, 2),
        "materials": [{"young": "F", "poisson": "nu / (1 + 2.1 * nu)"}],
        "supports": [{"on": "left", "fix": ["x", "y", "z"]}],
        "loads": [{"on": "top", "pressure": "p"}, {"on": "right", "traction": [0, 0, "1e5 * q"]}],
        "responses": {
            "tip": {"displacement": "y", "at": [3, 2, 2]},
            "root": {"stress": "xx", "at": [1.5, 2, 1.5]},
        },
    },
    "heat": {
        "variables": {"k": 50.0, "h": 20.0, "air": 20.0, "hot": 100.0, "t": 0.1},
        "fields": {"F": 1.5, "Q": 0.0},
        "physics": "heat",
        "mesh": _grid(8, 4),
        "materials": [
            {"on": {"x": [1, 3]}, "conductivity": "F", "thickness": "t"},
            {"on": {"x": [3, 5]}, "conductivity": "k", "thickness": 0.1},
        ],
        "supports": [{"on": "left", "temperature": "hot"}],
        "loads": [{"on": "right", "convection": "h", "ambient": "air"}, {"source": "100 * Q"}],
        "responses": {
            "middle": {"temperature": True, "at": [3, 2]},
            "flux": {"heat_flux": "x", "at": [2, 2]},
            "loss": {"reaction": "heat"},
        },
    },
    "truss": {
        "variables": {"E": 2e11, "A": 1e-3, "B": 2e-3, "P": 1e4, "H": 0.0},
        "physics": "truss",
        "mesh": {"nodes": [[0, 0], [0, 2], [2, 2], [2, 0], [4, 1]], "elements": _LINES},
        "materials": [
            {"on": {"elements": [1, 2, 3, 4]}, "young": "E", "area": "A"},
            {"on": {"elements": [5, 6, 7]}, "young": 7e10, "area": "B"},
        ],
        "supports": [
            {"on": {"nodes": [1, 2]}, "fix": ["x", "y"]},
            {"on": {"nodes": [5]}, "spring": {"y": "1e9 * B"}},
        ],
        "loads": [{"on": {"nodes": [5]}, "force": ["1e4 * H", "-P"]}],
        "responses": {
            "tip": {"displacement": "y", "at": [4, 1]},
            "force": {"force": "axial", "on": {"elements": [5]}},
            "stress": {"stress": "axial", "on": {"elements": [2]}},
            "strain": {"strain": "axial", "on": {"elements": [4]}},
        },
    },
    "frame": {
        "variables": {"I": 1e-4, "w": 1e4, "M": 0.0, "k": 1e6, "d": 1e-3},
        "fields": {"F": 2e11},
        "physics": "frame",
        "mesh": {"x": {"from": 0, "to": 10, "cells": 10}},
        "materials": [{"young": "F", "area": 1e-2, "inertia": "I"}],
        "supports": [
            {"on": {"x": 0}, "fix": ["x", "y", "rz"]},
            {"on": {"x": 10}, "displacement": {"y": "-d"}},
            {"on": {"x": [4, 8]}, "bedding": {"y": "k"}},
        ],
        "loads": [{"line_load": [0, "-w"]}, {"on": {"x": 3}, "moment": "1e4 * M"}],
        "responses": {
            "middle": {"displacement": "y", "at": [5]},
            "moment": {"force": "moment", "at": [5.5]},
            "shear": {"force": "shear", "at": [1.2]},
            "prop": {"reaction": "y", "on": {"x": 10}},
        },
    },
}


@cache
def solver(name):
    return Solver(**MODELS[name])


def draw(model, count, cov, rng):
    """Rows with this c.o.v.: lognormal, or normal where the mean is zero."""
    means, spread = model.row(), np.sqrt(np.log(1 + cov**2))
    z = spread * rng.standard_normal((count, len(means)))
    z[:, len(model.description.inputs) :] *= 8  # the modes are of size 0.1
    return np.where(means == 0, z, means * np.exp(z))


def single_solves(model, x):
    return np.array([model.backend.solve(row, None)[0] for row in x])
