"""The foundation and the bridge in OpenSeesPy and CalculiX, each driven in its quickest way.

Both take one modulus for each cell, which is less work than one for each integration point.
"""

import runpy
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.plain_skfem import DEPTH, FOOTING, POISSON, PRESSURE, WIDTH

BRIDGE = Path(__file__).parent.parent / "examples" / "opensees_bridge" / "truss.py"
SYSTEMS = ("BandSPD", "ProfileSPD", "SparseSYM", "UmfPack", "Mumps")


class Grid:
    """Nodes are numbered down the short side, which gives the narrowest band."""

    def __init__(self, across, down):
        x, y = np.meshgrid(
            np.linspace(0, WIDTH, across + 1), np.linspace(0, DEPTH, down + 1), indexing="ij"
        )
        self.points = np.column_stack([x.ravel(), y.ravel()])
        tags = np.arange(1, x.size + 1).reshape(x.shape)
        corners = [tags[:-1, :-1], tags[1:, :-1], tags[1:, 1:], tags[:-1, 1:]]
        self.cells = np.stack(corners, axis=-1).reshape(-1, 4)
        self.centres = self.points[self.cells - 1].mean(axis=1)
        self.sides, self.bottom = tags[[0, -1]].ravel().tolist(), tags[:, 0].tolist()
        loaded = tags[: round(FOOTING / WIDTH * across) + 1, -1].tolist()
        force = PRESSURE * WIDTH / across
        self.loads = {tag: -force / (1 + (tag in (loaded[0], loaded[-1]))) for tag in loaded}
        self.watched = loaded[0]


class OpenSeesFoundation:
    """Built once; a run changes the moduli in place, which is quicker than building anew."""

    def __init__(self, grid, system):
        import openseespy.opensees as ops

        self.ops, self.grid = ops, grid
        ops.wipe()
        ops.model("basic", "-ndm", 2, "-ndf", 2)
        for tag, point in enumerate(grid.points.tolist(), 1):
            ops.node(tag, *point)
        for tag in {*grid.sides, *grid.bottom}:
            ops.fix(tag, int(tag in grid.sides), int(tag in grid.bottom))
        ops.nDMaterial("ElasticIsotropic", 1, 50.0, POISSON)
        for tag, nodes in enumerate(grid.cells.tolist(), 1):
            ops.element("quad", tag, *nodes, 1.0, "PlaneStrain", 1)
            ops.parameter(tag, "element", tag, "E")
        ops.timeSeries("Constant", 1)
        ops.pattern("Plain", 1, 1)
        for tag, force in grid.loads.items():
            ops.load(tag, 0.0, force)
        ops.system(system)
        ops.numberer("Plain")
        ops.constraints("Plain")
        ops.integrator("LoadControl", 0.0)
        ops.algorithm("Linear")
        ops.analysis("Static")

    def uy(self, young):
        for tag, value in enumerate(young.tolist(), 1):
            self.ops.updateParameter(tag, value)
        assert self.ops.analyze(1) == 0
        return self.ops.nodeDisp(self.grid.watched, 2)


def calculix_uy(grid, young, folder):
    lines = ["*NODE", *(f"{n}, {x:.12g}, {y:.12g}" for n, (x, y) in enumerate(grid.points, 1))]
    lines.append("*ELEMENT, TYPE=CPE4, ELSET=SOIL")
    lines += [f"{n}, {a}, {b}, {c}, {d}" for n, (a, b, c, d) in enumerate(grid.cells.tolist(), 1)]
    # A modulus that rises with a nodal temperature reads far quicker than a material for each cell.
    sums = (
        np.bincount(grid.cells.ravel(), young.repeat(4))[1:] / np.bincount(grid.cells.ravel())[1:]
    )
    temperatures = [f"{n}, {value:.12g}" for n, value in enumerate(sums.tolist(), 1)]
    lines += ["*NSET, NSET=WATCHED", str(grid.watched), "*MATERIAL, NAME=M", "*ELASTIC"]
    lines += [
        f"1, {POISSON}, 1",
        f"1000, {POISSON}, 1000",
        "*SOLID SECTION, ELSET=SOIL, MATERIAL=M",
        "1",
    ]
    lines += ["*BOUNDARY", *(f"{n}, 1" for n in grid.sides), *(f"{n}, 2" for n in grid.bottom)]
    lines += ["*INITIAL CONDITIONS, TYPE=TEMPERATURE", *temperatures, "*STEP", "*STATIC"]
    lines += ["*TEMPERATURE", *temperatures]
    lines += ["*CLOAD", *(f"{n}, 2, {force:.12g}" for n, force in grid.loads.items())]
    lines += ["*NODE PRINT, NSET=WATCHED", "U", "*END STEP"]
    (folder / "job.inp").write_text("\n".join(lines) + "\n")
    subprocess.run(["ccx", "job"], cwd=folder, capture_output=True, check=True)
    return float((folder / "job.dat").read_text().split()[-2])


def opensees_bridge(rows, in_place):
    """The deflection for rows of E1, E2, A1, A2 and P1 to P6: built anew for each, or only once."""
    import openseespy.opensees as ops

    build, values = runpy.run_path(str(BRIDGE))["build"], []
    for index, row in enumerate(rows.tolist()):
        if in_place and index:
            for tag, value in zip((1, 2, 3, 4), row, strict=False):
                ops.updateParameter(tag, value)
            for tag, value in enumerate(row[4:], 8):
                ops.updateParameter(tag, -value)
        else:
            ops.wipe()
            build(*row)
        ops.analyze(1)
        values.append(ops.nodeDisp(4, 2))
        if in_place and not index:
            ops.integrator("LoadControl", 0.0)
    return np.array(values)
