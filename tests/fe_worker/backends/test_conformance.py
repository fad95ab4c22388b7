import json
import os
import re
import subprocess
import sys
import tomllib
from importlib.metadata import entry_points

import numpy as np
import pytest

from fe_worker.backends import Backend, Description, InputError, conformance
from fe_worker.backends.conformance import check_backend
from tests.support import EXAMPLES, ROOT, betalink

EXAMPLE_OF = {
    "calculix": "calculix_foundation/calculix_foundation.toml",
    "command": "command_beam/command_beam.toml",
    "opensees": "opensees_bridge/opensees_bridge.toml",
    "python": "python_frequency/python_frequency.toml",
    "skfem": "foundation.toml",
    "umbridge": "umbridge_beam/umbridge_beam.toml",
}
BUILT_IN = [e.name for e in entry_points(group="betalink.backends") if "fe_worker" in e.value]


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_built_in_back_end_conforms(name, request):
    path = EXAMPLES / EXAMPLE_OF[name]
    study = tomllib.loads(path.read_text("utf-8"))
    if name == "umbridge":
        study["model"]["url"] = request.getfixturevalue("serve")(path.with_name("server.py"))
    elif name in ("calculix", "opensees"):
        request.getfixturevalue("ccx" if name == "calculix" else name)
    means = {
        kind: {name: table["mean"] for name, table in study.get(kind, {}).items()}
        for kind in ("variables", "fields")
    }
    assert check_backend(study["model"], path.parent, constants=study["constants"], **means) == []


class Flawed(Backend):
    """Squares its input, with the flaw that the table names."""

    def __init__(self, context):
        super().__init__(context)
        self.flaw, self.runs = context.spec.table["flaw"], 0
        if "no_such_key" in context.spec.table and self.flaw != "lax":
            raise InputError("is unknown", ("no_such_key",))
        self.folder = context.file("a.txt").parent
        inputs = ("b",) if self.flaw == "stranger" else ("a",)
        self.description = Description(inputs, ("y",), gradients=("auto",))

    def solve(self, x, gradient):
        self.runs += 1
        y = x**2 + (self.flaw == "memory") * self.runs
        if self.flaw == "late":
            self.context.file("b.txt")
        if self.flaw == "unasked":
            (self.folder / "b.txt").read_text()
        if self.flaw == "overwrites":
            x[:] = 1
        return y, (1 if self.flaw == "slope" else 2) * x[None]

    def evaluate(self, batch):
        if self.flaw == "brittle" and np.isnan(batch.x).any():
            raise ValueError("NaN")
        return super().evaluate(batch)


@pytest.mark.parametrize(
    ("flaw", "fault"),
    [
        ("none", None),
        ("lax", "unknown key was accepted"),
        ("stranger", "description.inputs"),
        ("memory", "other responses alone"),
        ("late", "b.txt was asked for after set-up"),
        ("unasked", "FileNotFoundError"),
        ("overwrites", "changed the array"),
        ("slope", "differs from central differences"),
        ("brittle", "spares the others. But it raised ValueError"),
    ],
)
def test_the_check_finds_each_flaw(tmp_path, monkeypatch, flaw, fault):
    monkeypatch.setattr(conformance, "find_backend", lambda name: Flawed)
    for name in ("a.txt", "b.txt"):
        (tmp_path / name).touch()
    faults = check_backend({"flaw": flaw}, tmp_path, variables={"a": 3.0})
    assert fault in faults[0] if fault else faults == []


def test_the_guides_back_end_is_found_by_its_entry_point(tmp_path):
    guide = (ROOT / "docs" / "writing-a-backend.md").read_text("utf-8")
    module, project, study, test = re.findall(r"```\w+\n(.*?)```", guide, re.DOTALL)
    assert len(module.splitlines()) < 40
    # What pip would install.
    (tmp_path / "betalink_cantilever.py").write_text(module)
    (metadata := tmp_path / "betalink_cantilever-1.0.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: betalink-cantilever\nVersion: 1.0\n")
    ((group, entries),) = tomllib.loads(project)["project"]["entry-points"].items()
    lines = [f"[{group}]", *(f"{name} = {value}" for name, value in entries.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    (tmp_path / "study.toml").write_text(study)
    place = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path)}}

    subprocess.run([sys.executable, "-c", test], check=True, **place)
    done = betalink("run", "study.toml", "--method", "form", "--workers", 1, "--json", **place)
    load, stiffness = np.log(1.04), np.log(1.01)
    exact = (np.log(2) + load / 2 - stiffness / 2) / np.sqrt(load + stiffness)
    assert json.loads(done.stdout)["analyses"][0]["beta"] == pytest.approx(exact, abs=1e-4)
