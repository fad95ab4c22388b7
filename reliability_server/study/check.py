"""One solve at the means, and a test of the model's gradients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from protocol.arrays import Floats
from protocol.formula import Formula
from protocol.model import Notice
from reliability_server.evaluation.differences import Differences
from reliability_server.evaluation.limit_state import Definition, LimitState
from reliability_server.methods.options import Options
from reliability_server.results import FORMAT
from reliability_server.study.setup import Setup


@dataclass(frozen=True, kw_only=True)
class Check:
    """The model at the variables' means, with the field terms at 0."""

    format: int = FORMAT
    passed: bool
    responses: Mapping[str, float]
    limit_states: Mapping[str, float]
    gradients: Mapping[str, Mapping[str, float | Sequence[float]]]  # by response, then input
    gradient_error: float | None = None  # exact against central differences, relative
    fields: Mapping[str, Mapping[str, Any]]
    warnings: Sequence[Notice] = ()


def check_model(setup: Setup) -> Check:
    space = setup.space
    g = setup.limit_state("", Definition(Formula("0")), Options())
    u = space.to_standard(space.means()[None])
    outcome = g.runs.evaluate(g.chain.model_inputs(g.points(u)))
    values = g.joint_values([g.other(name) for name in g.limit_states] or [g], u, trial=True)[0]
    check = Check(
        passed=True,
        responses=dict(zip(g.chain.responses, outcome.values[0].tolist(), strict=True)),
        limit_states=dict(zip(g.limit_states, values.tolist(), strict=False)),
        gradients={},
        fields=setup.fields,
        warnings=setup.warnings,
    )
    if np.isnan(values).any() or not np.isfinite(outcome.values).all():
        cause = outcome.errors.get(0, "a response or a limit state is not a finite number")
        notice = Notice("failed_run", f"The run at the means failed: {cause}")
        return replace(check, passed=False, warnings=(notice, *check.warnings))
    return _test_gradients(check, g, u) if check.responses else check


def _test_gradients(check: Check, g: LimitState, u: Floats) -> Check:
    responses = [g.quantity(f"`{name}`") for name in check.responses]
    scheme = Differences(min(3 * g.precision ** (1 / 3), 0.5), central=True)
    by_x = g.physical_gradients(responses, u, scheme)[0]
    gradients = {
        name: g.space.by_name(row) for name, row in zip(check.responses, by_x, strict=True)
    }
    warnings = (*check.warnings, *g.runs.warnings.values())
    check = replace(check, gradients=gradients, warnings=warnings)
    if not g.exact_gradients:
        return check
    differenced = replace(g, gradient="finite_difference").physical_gradients(responses, u, scheme)
    # Compare the effects of one standard deviation, so that the inputs' units drop out.
    spread = np.abs(g.points(u, 0.5) - g.points(u, -0.5))[0, : g.dimension]
    size = np.abs(differenced[0] * spread).max(axis=1)
    noise = np.abs(list(check.responses.values())) * g.precision / scheme.step
    gap = np.abs((by_x - differenced[0]) * spread).max(axis=1)
    error = float(np.max(gap / np.maximum(size + 1e4 * noise, np.finfo(float).tiny)))
    if error <= max(1e-3, scheme.step**2):
        return replace(check, gradient_error=error)
    notice = Notice(
        "gradient_mismatch",
        f"The model's gradients differ from central differences by {error:.2g} of their size. "
        'Mend them, or set gradient = "finite_difference". A kink at the means does this too.',
    )
    return replace(check, passed=False, gradient_error=error, warnings=(notice, *warnings))
