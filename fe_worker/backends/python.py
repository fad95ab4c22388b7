"""A user's Python function as the model."""

import inspect
import unicodedata
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from fe_worker.backends.base import Backend, Context, RunError
from fe_worker.backends.keys import Names, Paths, Precision
from fe_worker.backends.sites import SiteTable, read_sites
from fe_worker.backends.user_code import UserCode
from protocol.arrays import Floats
from protocol.errors import Faults, InputError, suggest
from protocol.model import Batch, Description, GradientMode, Outcome
from protocol.tables import Table, validate


class PythonTable(Table):
    """A Python function as the model."""

    backend: Literal["python"]
    function: str
    """`file.py:name`. It takes inputs as keywords, and returns a dict of the responses."""
    responses: Names
    """The names of the responses."""
    jacobian: str | None = None
    """`file.py:name`. It returns the derivatives as a dict by response, then by input."""
    vectorised: bool = False
    """Whether the functions take and return arrays, with an entry for each run."""
    files: Paths = []
    """The data files that the function reads."""
    fields: dict[str, SiteTable] = {}
    """Where the function needs each random field."""
    precision: Precision = 1e-14
    """The relative noise of the responses. `betalink check` measures it."""


class UserFunction:
    """A user's function, and the inputs that its signature asks for."""

    def __init__(self, code: UserCode, reference: str, key: str, sites: Mapping[str, Any]) -> None:
        self.code = code
        self.function = code.function(reference, key)
        self.keywords = _keywords(self.function, code.context, sites, key)

    def __call__(self, named: Mapping[str, Any]) -> Any:
        try:
            return self.function(
                **{keyword: named[name] for name, keyword in self.keywords.items()}
            )
        except RunError:
            raise
        except (Exception, SystemExit) as error:
            raise RunError(self.code.explain(error)) from None


class PythonBackend(Backend):
    keys = PythonTable

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        table = validate(PythonTable, context.spec.table)
        sites = read_sites(table.fields, context)
        self.vectorised = table.vectorised
        self.code = UserCode(context, table.function, table.files)
        self.function = UserFunction(self.code, table.function, "function", sites)
        self.jacobian = None
        if table.jacobian is not None:
            self.jacobian = UserFunction(self.code, table.jacobian, "jacobian", sites)
        used = self.function.keywords | (self.jacobian.keywords if self.jacobian else {})
        self.description = Description(
            inputs=tuple(
                n for n in (*context.spec.variables, *context.spec.constants) if n in used
            ),
            responses=tuple(table.responses),
            fields={name: site for name, site in sites.items() if name in used},
            gradients=("auto", "adjoint", "direct") if self.jacobian else (),
            precision=table.precision,
        )

    def evaluate(self, batch: Batch) -> Outcome:
        outcome = None
        with self.code.running():
            if self.vectorised and len(batch.x) > 1:
                with suppress(RunError):  # then one by one, to find the runs that fail
                    outcome = Outcome(*self._call(batch.x, batch.gradient))
            outcome = outcome or super().evaluate(batch)
        failed = np.flatnonzero(~np.isfinite(outcome.values).all(axis=1)).tolist()
        errors = {row: outcome.errors.get(row) or self._not_finite(outcome, row) for row in failed}
        outcome.values[failed] = np.nan
        return replace(outcome, errors=errors, warnings=self.code.warnings())

    def solve(self, x: Floats, gradient: GradientMode | None) -> tuple[Floats, Floats | None]:
        if not self.vectorised:
            return self._call(x, gradient)
        values, jacobian = self._call(x[None], gradient)
        return values[0], None if jacobian is None else jacobian[0]

    def _call(self, x: Floats, gradient: GradientMode | None) -> tuple[Floats, Floats | None]:
        """For one row, or for rows of runs."""
        responses = self.description.responses
        values = read_responses(self.function(self._arguments(x)), responses, x.shape[:-1])
        if gradient is None or self.jacobian is None:
            return values, None
        given = self.jacobian(self._arguments(x))
        try:
            rows = [self.by_columns(x, given.get(name, {})) for name in responses]
        except (AttributeError, TypeError, ValueError) as error:
            wanted = "a dict by response of dicts by input, with a number or a field's array"
            raise RunError(f"the Jacobian must be {wanted} ({error})") from None
        return values, np.stack(rows, axis=-2)

    def _arguments(self, x: Floats) -> dict[str, Any]:
        return {name: v if v.ndim else float(v) for name, v in self.named(x).items()}

    def _not_finite(self, outcome: Outcome, row: int) -> str:
        column = int(np.argmin(np.isfinite(outcome.values[row])))
        name, value = self.description.responses[column], outcome.values[row, column]
        return f"the function gave {name} = {value}, which is not a finite number"


def read_responses(given: Any, names: tuple[str, ...], shape: tuple[int, ...] = ()) -> Floats:
    """What a function returned, as (*shape, responses). One response needs no dict."""
    if not isinstance(given, Mapping):
        if len(names) > 1 or given is None:
            raise RunError(f"the function must return a dict of responses, not {given!r:.60}")
        given = {names[0]: given}
    values = np.empty((*shape, len(names)))
    for column, name in enumerate(names):
        if name not in given:
            raise RunError(f"the function returned no '{name}'; {suggest(name, map(str, given))}")
        value = given[name]
        if shape or not isinstance(value, float):
            value = _real_array(value, name, shape)
        values[..., column] = value
    return values


def _real_array(value: Any, name: str, shape: tuple[int, ...]) -> Floats:
    # No broadcasting: one number for many runs is what a stray max() or sum() gives.
    with suppress(TypeError, ValueError):
        array = np.asarray(value)
        if array.dtype.kind in "fiub":
            return array.astype(float).reshape(shape)
    wanted = "a real number for each run" if shape else "a real number"
    raise RunError(f"the function gave {name} = {value!r:.60}; it must be {wanted}")


def _keywords(
    function: Callable[..., Any], context: Context, sites: Mapping[str, Any], key: str
) -> dict[str, str]:
    """The keyword of each input that the signature names; `**kwargs` takes all the random ones."""
    spec = context.spec
    known = [*spec.variables, *spec.constants, *spec.fields]
    # Python rewrites some letters in its own names, such as µ and ϕ.
    spelt = {unicodedata.normalize("NFKC", name): name for name in known} | {n: n for n in known}
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        raise InputError("has no signature; wrap it in a plain function", (key,)) from None
    faults, keywords = Faults(), dict[str, str]()
    for parameter in parameters:
        name = spelt.get(parameter.name)
        if parameter.kind is parameter.VAR_KEYWORD:
            keywords = {name: name for name in (*spec.variables, *sites)} | keywords
        elif parameter.kind is parameter.VAR_POSITIONAL:
            continue
        elif parameter.kind is parameter.POSITIONAL_ONLY:
            faults.add((key,), f"takes '{parameter.name}' by position; make it a keyword")
        elif name in spec.fields and name not in sites:
            faults.add(("fields", str(name)), "is missing; list the points where it is needed")
        elif name is not None:
            keywords[name] = parameter.name
        elif parameter.default is parameter.empty:
            remedy = suggest(parameter.name, known)
            faults.add((key,), f"takes the unknown name '{parameter.name}'; {remedy}")
    faults.raise_if_any()
    return keywords
