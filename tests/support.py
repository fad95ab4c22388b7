"""What tests of all three packages share."""

import os
import subprocess
import sysconfig
from pathlib import Path

import pytest

from fe_worker.backends import Context, find_backend
from protocol.errors import InputError
from protocol.formula import Formula
from protocol.model import ModelSpec
from reliability_server.evaluation.chain import Chain
from reliability_server.evaluation.limit_state import Definition, LimitState
from reliability_server.evaluation.runs import Runs
from reliability_server.probability.marginals import Normal
from reliability_server.probability.space import Space
from reliability_server.progress import Progress

ROOT = Path(__file__).parent.parent
EXAMPLES = ROOT / "examples"


def require(available, what):
    """Skip a test whose optional solver or tool is missing; under CI that is a failure."""
    if not available:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {what}")


def betalink(*arguments, cwd=None, **keywords):
    """Run the installed command, as a user does. No ending may show a traceback."""
    command = [Path(sysconfig.get_path("scripts")) / "betalink", *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, capture_output=True, encoding="utf-8", **keywords)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def limit_state(text, space, *, constants=None, gradient="auto", budget=10**7, model=None):
    """A formula as a method sees it. A whole number for `space` means u1, u2, ..."""
    if isinstance(space, int):
        space = Space({f"u{i + 1}": Normal(0, 1) for i in range(space)})
    constants = constants or {}
    definition = Definition(Formula(text))
    chain = Chain(space, list(constants), Runs(model, budget, Progress()))
    return LimitState("g", definition, space, chain, constants, {"g": definition}, gradient)


def backend(table, folder, **names):
    """A back end in this process. `names` are the `variables`, `constants` and `fields`."""

    def file(name):
        if not (folder / name).is_file():
            raise InputError(f"there is no file {name}")
        return folder / name

    context = Context(ModelSpec(table, **names), file, folder / "workspace")
    return find_backend(table["backend"])(context)
