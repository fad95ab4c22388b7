"""Every kind of response against every kind of input."""

import numpy as np
import pytest

from tests.fe_worker.fem.models import Solver

TENSORS = ["xx", "yy", "zz", "xy", "von_mises", "tresca", "max_principal", "min_principal"]
FIELDS = {"S": 1.0, "Q": 0.0, "W": 0.0}  # for materials and sections, loads, and imperfections


def everywhere(kinds, point, group):
    """Each quantity at a point of the material, at a moving point, and at its extremes."""
    places = {"at": {"at": point}, "moving": {"at": [f"{point[0]} * s", *point[1:]]}}
    places |= {"max": {"take": "max"}, "min": {"on": group, "take": "min"}}
    places |= {"max_abs": {"on": group, "take": "max_abs"}}
    return {
        f"{kind} {name} {label}": {kind: name, **place}
        for kind, names in kinds.items()
        for name in names
        for label, place in places.items()
    }


def grid(cell, axes):
    """A bulging block, whose length is an input and whose top is a moving boundary."""
    mesh = {"x": [0.5, 1.1, "L"], "y": [0, 0.6, 1.3], "z": [0, 0.8]}
    moves = [{"on": "top", "y": "y + bulge * x * x"}]
    return {axis: mesh[axis] for axis in "xyz"[:axes]} | {"cell": cell, "moves": moves}


def solid(physics, cell):
    axes = 3 if physics == "solid" else 2
    plane = {"thickness": "t * S * (1 + x / 9)"} if physics.startswith("plane") else {}
    kinds = {"displacement": [*"xyz"[:axes], "magnitude"], "strain": ["xx", "xy", "von_mises"]}
    kinds["stress"] = [
        name for name in TENSORS if physics != "plane_stress" or name in TENSORS[:2] + TENSORS[3:6]
    ]
    kinds["stress"] += ["yz", "xz", "mid_principal"] if axes == 3 else []
    kinds["strain"] += ["zz"] if physics == "plane_stress" else []
    return {
        "physics": physics,
        "mesh": grid(cell, axes),
        "materials": [
            {"on": {"x": [0, 1.1]}, "young": "E * S", "poisson": "nu", "density": "rho * S"}
            | plane,
            {"on": {"x": [1.1, 9]}, "young": "2 * E + y", "poisson": 0.2, "density": "rho"} | plane,
        ],
        "supports": [
            {
                "on": "left",
                "displacement": {
                    a: f"d * {i + 1} * y + Q / 99" for i, a in enumerate("xyz"[:axes])
                },
            },
            {"on": "bottom", "bedding": {"y": "k * S"}},
            {"on": "right", "spring": {"x": "k"}},
        ],
        "loads": [
            {"on": "top", "pressure": "p * (1 + x) + Q"},
            {"on": "right", "traction": ["p", "F * y", "Q"][:axes], "force": [0, "F", "p"][:axes]},
            {"on": "bottom", "total_force": ["F", "p", 1][:axes]},
            {"body_force": ["Q", "-rho * g", "x"][:axes]},
        ],
        "masses": [{"on": "right", "mass": "m"}],
        "imperfections": [{"offset": ["W / 9", "W * e", "e * x"][:axes]}],
        "responses": everywhere(kinds, [0.8, 0.37, 0.3][:axes], "right")
        | {"reaction": {"reaction": "y", "on": "left"}, "spring": {"reaction": "x", "on": "right"}}
        | {"f1": {"frequency": 1}, "f3": {"frequency": 3}},
    }


def heat(cell, axes, **more):
    breadth = {} if more or axes == 3 else {"area" if axes == 1 else "thickness": "t * S"}
    kinds = {"temperature": [True], "heat_flux": [*"xyz"[:axes], "magnitude"]}
    return more | {
        "physics": "heat",
        "mesh": grid(cell, axes) if axes > 1 else {"x": [0.5, 1.1, "L"], "cell": cell},
        "materials": [{"conductivity": "k * S + x"} | breadth],
        "supports": [{"on": "left", "temperature": "d + Q"}],
        "loads": [
            {"on": "right", "convection": "rho * S", "ambient": "g + Q", "power": "F"},
            {"on": "top" if axes > 1 else "right", "flux": "p * x + Q"},
            {"source": "m * x + Q"},
        ],
        "imperfections": [{"on": "right", "offset": ["W * e", "W / 9", "e"][:axes]}],
        "responses": everywhere(kinds, [0.8, 0.37, 0.3][:axes], "right")
        | {"flow": {"reaction": "heat"}},
    }


def members(physics, axes):
    nodes = [[0, 0, 0], ["L", 0, 0], ["L + bulge", 1.5, 0.3], [0.2, 1.2, -0.4], [1, 0.4, 1.5]]
    elements = [[1, 2], [2, 3], [3, 4], [1, 3], [2, 4]] + [[2, 5], [3, 5], [1, 4], [4, 5]] * (
        axes == 3
    )
    motions, forces, section = list("xyz"[:axes]), ["axial"], {}
    loads = [{"on": {"nodes": 3}, "force": ["F", "-p + Q", "F"][:axes]}]
    loads += [{"body_force": [0, "-rho * g", 1][:axes], "line_load": ["Q", "p * x", "F"][:axes]}]
    loads += [{"on": {"elements": [1, 3]}, "local_line_load": ["F", "9 * p", "Q"][:axes]}]
    more = {}
    if physics == "frame":
        motions += ["rz"] if axes == 2 else ["rx", "ry", "rz"]
        forces += ["shear", "moment"] + [
            "shear_y",
            "shear_z",
            "torsion",
            "moment_y",
            "moment_z",
        ] * (axes == 3)
        section = {"inertia": "I * S"}
        if axes == 3:
            section = {
                "inertia_y": "I * S",
                "inertia_z": "2 * I",
                "torsion": "I + t / 99",
                "poisson": "nu",
            }
        loads += [{"on": {"nodes": 2}, "moment": ["F", "p", "Q"][: 2 * axes - 3]}]
        more = {"hinges": [{"on": {"elements": 1}, "end": "second"}]}
    kinds = {"displacement": [*motions, "magnitude"], "force": forces}
    kinds |= {"stress": ["axial"], "strain": ["axial"]}
    return more | {
        "physics": physics,
        "mesh": {"nodes": [node[:axes] for node in nodes[: axes + 2]], "elements": elements},
        "materials": [{"young": "E * S", "area": "t * (S + y)", "density": "rho * S"} | section],
        "supports": [
            {"on": {"nodes": 1}, "displacement": dict.fromkeys(motions, "d")},
            {"on": {"nodes": [4, 5][: axes - 1]}, "spring": dict.fromkeys(motions, "k")},
            {"on": {"elements": 1}, "bedding": {"y": "k * S"}},
        ],
        "loads": loads,
        "masses": [{"on": {"nodes": 3}, "mass": "m"}],
        "imperfections": [{"offset": ["W / 9", "W * e", "e * x"][:axes]}],
        "responses": everywhere(kinds, [0.8, 0, 0][:axes], {"elements": [1, 3]})
        | {f"reaction {name}": {"reaction": name, "on": {"nodes": 1}} for name in motions}
        | {"f1": {"frequency": 1}, "f3": {"frequency": 3}},
    }


MODELS = {
    "plane stress": solid("plane_stress", "quad8"),
    "plane strain": solid("plane_strain", "tri3"),
    "axisymmetric": solid("axisymmetric", "tri6"),
    "bricks": solid("solid", "hex8"),
    "tetrahedra": solid("solid", "tet10"),
    "1D heat": heat("line3", 1),
    "2D heat": heat("quad4", 2),
    "axisymmetric heat": heat("quad9", 2, axisymmetric=True),
    "3D heat": heat("hex20", 3),
    "2D truss": members("truss", 2),
    "3D truss": members("truss", 3),
    "2D frame": members("frame", 2),
    "3D frame": members("frame", 3),
}
MEANS = {"E": 90.0, "nu": 0.3, "t": 0.7, "I": 0.02, "rho": 1.5, "m": 0.4, "k": 11.0, "d": 0.01}
MEANS |= {"p": 1.2, "F": 0.8, "L": 2.0, "bulge": 0.05, "e": 0.03, "s": 1.0}


def errors(name):
    """The greatest gaps, adjoint to direct and to central differences, of scaled derivatives."""
    solver = Solver(MEANS, FIELDS, {"g": 2.0}, **MODELS[name])
    rng = np.random.default_rng(1)
    sizes = np.where(solver.row() == 0, 1.0, solver.row())
    x = solver.row() + 0.03 * sizes * rng.standard_normal(len(sizes))
    _, adjoint = solver.backend.solve(x, "adjoint")
    _, direct = solver.backend.solve(x, "direct")

    def difference(step):
        above, below = (solver.backend.solve(x + sign * step, None)[0] for sign in (1, -1))
        return (above - below) / 2e-5

    central = np.array([difference(step) for step in np.diag(1e-5 * sizes)]).T
    assert abs(central).max(axis=0).min() > 1e-5, "an input has no effect"
    scale = np.maximum(abs(central).max(axis=1, keepdims=True), 1e-3)
    return [
        abs(gap / scale).max(axis=1)
        for gap in ((adjoint - direct) * sizes, adjoint * sizes - central)
    ]


@pytest.mark.parametrize("name", MODELS)
def test_adjoint_direct_and_central_differences_agree(name):
    responses = np.array(list(MODELS[name]["responses"]))
    for gaps, tolerance in zip(errors(name), (1e-9, 1e-6), strict=True):
        assert not list(responses[~(gaps < tolerance)]), gaps.max()


def plate(responses, pressure="p"):
    return Solver(
        {"p": 1.0, "E": 5.0},
        physics="plane_stress",
        mesh={"x": [0, 1], "y": [0, 1]},
        materials=[{"young": "E", "poisson": 0}],
        supports=[{"on": "bottom", "fix": ["x", "y"]}],
        loads=[{"on": "top", "pressure": pressure}],
        responses=responses,
    )


@pytest.mark.parametrize("mode", ["adjoint", "direct"])
def test_what_has_no_derivative_is_nan_and_spoils_nothing_else(mode):
    responses = {
        "mises": {"stress": "von_mises", "take": "max"},
        "u": {"displacement": "y", "at": [0, 1]},
    }
    gradients = plate(responses).gradients(mode, p=0)
    assert np.isnan(gradients["mises"]["p"])
    assert gradients["u"] == pytest.approx({"p": -0.2, "E": 0})
    gradients = plate(responses, "1 + sqrt(p)").gradients(mode, p=0)
    assert np.isnan(gradients["u"]["p"])
    assert gradients["u"]["E"] == pytest.approx(1 / 25)


@pytest.mark.parametrize(("responses", "solves"), [(1, 1), (5, 2)])
def test_auto_takes_the_method_with_fewer_solves(responses, solves, monkeypatch):
    solver = plate({f"u{i}": {"displacement": "y", "at": [i / 5, 1]} for i in range(responses)})
    factor = type(solver.backend.model.factor(solver.backend.sample(solver.row())[0]))
    sides, solve = [], factor.solve
    monkeypatch.setattr(
        factor, "solve", lambda self, b: sides.append(b.size // 4) or solve(self, b)
    )
    solver.gradients("auto")
    assert sides == [1, solves]
