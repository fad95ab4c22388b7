"""CalculiX as the model: the user's own deck, with placeholders."""

import re
import shutil
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from fe_worker.backends.base import Context, RunError
from fe_worker.backends.calculix import buckling
from fe_worker.backends.calculix.deck import KEY, Deck, has, read_deck
from fe_worker.backends.calculix.job import Job, at_means
from fe_worker.backends.calculix.mesh import DeckMesh
from fe_worker.backends.calculix.responses import Request, Response, request
from fe_worker.backends.calculix.results import error_in, ignored_input, modal_value, read_response
from fe_worker.backends.external.outputs import read_output
from fe_worker.backends.external.process import STDERR, STDOUT, require_success
from fe_worker.backends.external.program import Arguments, ProgramBackend, ProgramTable
from fe_worker.backends.external.template import Templates
from fe_worker.backends.keys import Precision
from fe_worker.backends.logs import end_of
from protocol.arrays import Floats
from protocol.errors import Faults, InputError
from protocol.model import Description, Notice
from protocol.tables import validate

_REMEDY = "install CalculiX (on Debian: apt install calculix-ccx), or give its path as command"
_PRINTED = 5e-7  # half a unit in the seventh digit
_ITERATED = 1e-5  # what the iterations of a non-linear or a buckling step leave
_FAR = 1e4  # times the model's size: a displacement that suggests a mechanism
_NONLINEAR = ("*PLASTIC", "*CREEP", "*DEFORMATIONPLASTICITY", "*HYPERELASTIC", "*CONTACTPAIR")


class CalculixTable(ProgramTable):
    """CalculiX as the model."""

    backend: Literal["calculix"]
    deck: str
    """The input file. It and the files that it includes may hold placeholders such as {{E}}."""
    responses: Annotated[dict[str, Response], Field(min_length=1)]
    """What to read from the results."""
    command: Arguments = ["ccx"]
    """The solver's program."""
    precision: Precision | None = None
    """The relative noise of the responses. Default: 5e-7, or 1e-5 for non-linear or buckling."""


class CalculixBackend(ProgramBackend):
    keys = CalculixTable

    def __init__(self, context: Context) -> None:
        self.table = table = validate(CalculixTable, context.spec.table)
        super().__init__(context, table, table.command[0], _REMEDY)
        deck = read_deck(context, table.deck)
        templates = Templates(context.spec, ("{{", "}}"), "")
        mesh = DeckMesh(deck.model, partial(at_means, templates))
        self.requests = self._requests(deck, mesh, templates)
        steps = {r.step: r for r in self.requests.values() if r.response.buckling}
        self.scaled = {s: wanted for s, wanted in steps.items() if buckling.can_scale(deck, s)}
        for step in steps:
            buckling.tighten(deck.steps[step])
        moves = any(response.displacement for response in table.responses.values())
        self.far = (moves and _FAR * mesh.extent) or np.inf
        self.job = Job(deck, mesh, templates)
        if not templates.used:
            raise InputError("has no placeholder; write {{NAME}} where an input belongs", KEY)
        rounding, warnings = templates.rounding()
        self.description = Description(
            inputs=templates.inputs,
            responses=tuple(table.responses),
            fields={name: mesh.site(e.tolist()) for name, e in self.job.elements.items()},
            precision=max(table.precision or _noise(deck), rounding),
            warnings=(*warnings, *map(buckling.unscaled_warning, steps.keys() - self.scaled)),
            version=self._version(),
        )

    def _requests(self, deck: Deck, mesh: DeckMesh, templates: Templates) -> dict[str, Request]:
        faults, requests = Faults(), {}
        with faults:
            cards = (card for part in (deck.model, *deck.steps) for card in part)
            templates.passage((line for card in cards for line in card.lines), KEY)
        for index, (name, response) in enumerate(self.table.responses.items()):
            try:
                requests[name] = request(response, f"BETALINKR{index}", deck, mesh)
            except InputError as error:
                in_deck = error.problems[0].key == KEY
                faults.problems += (error if in_deck else error.under("responses", name)).problems
        faults.raise_if_any()
        return requests

    def _version(self) -> str:
        folder = self.new_folder()
        try:
            self.execute(folder, [*self.table.command[1:], "-v"], 60)
            answer = read_output(folder / STDOUT)
        except RunError as error:
            answer = str(error)
        finally:
            errors = end_of(folder / STDERR, "its errors")
            shutil.rmtree(folder, ignore_errors=True)
            self.close()
        if match := re.search(r"This is Version (\S+)", answer):
            return f"CalculiX {match[1]}"
        cause = f"does not answer as CalculiX does ({answer.strip()[:100]!r}); {_REMEDY}"
        raise InputError(f"'{self.table.command[0]}' {cause}{errors}", ("command",))

    def run_in(self, folder: Path, named: Mapping[str, Any]) -> Floats:
        scales = dict.fromkeys(self.scaled, buckling.FIRST_SCALE)
        for _ in range(buckling.MOST_SOLVES):
            dat, sta = self._solve_deck(folder, self.job.text(named, scales))
            better = {
                step: buckling.better_scale(scales[step], modal_value(wanted, dat, 1))
                for step, wanted in self.scaled.items()
            }
            if better == scales:
                return np.array([self._read(name, dat, sta, scales) for name in self.requests])
            scales = better
        raise RunError("the buckling factor does not follow the step's loads; is the step loaded?")

    def _solve_deck(self, folder: Path, text: str) -> tuple[str, str]:
        """The .dat and the .sta file of a job that went well."""
        (folder / "job.inp").write_text(text, "utf-8")
        status = self.execute(folder, [*self.table.command[1:], "-i", "job"], self.table.timeout)
        log = read_output(folder / STDOUT)
        if error := error_in(log):
            raise RunError(f"CalculiX reported: {error}")
        if status and "no convergence" in log[-2000:]:
            raise RunError(f"CalculiX did not converge, and ended with status {status}")
        require_success(status)
        if "Job finished" not in log:
            raise RunError("CalculiX stopped before the end of the job")
        if ignored := ignored_input(log):
            message = f"CalculiX does not know '{ignored}' in the deck, and ignores it. Mend it."
            self.notices["ignored_input"] = Notice("ignored_input", message)
        return read_output(folder / "job.dat"), read_output(folder / "job.sta")

    def _read(self, name: str, dat: str, sta: str, scales: Mapping[int, float]) -> float:
        wanted = self.requests[name]
        try:
            value = read_response(wanted, dat, sta) * scales.get(wanted.step, 1.0)
        except RunError as error:
            raise RunError(f"cannot read {name}: {error}") from None
        if wanted.response.displacement and abs(value) > self.far:
            self.notices["huge_displacement"] = Notice(
                "huge_displacement",
                f"{name} is thousands of times the model's size. CalculiX solves a mechanism "
                "without a word: check the supports, and the units.",
            )
        return value


def _noise(deck: Deck) -> float:
    cards = [card for step in deck.steps for card in step]
    large = any(card.options.get("NLGEOM", "NO") != "NO" for card in cards)
    return _ITERATED if large or has(deck.model, *_NONLINEAR) or has(cards, "*BUCKLE") else _PRINTED
