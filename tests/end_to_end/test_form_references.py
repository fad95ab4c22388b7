"""FORM on finite element models, through worker processes.

The foundation is that of Sudret & Der Kiureghian (2000), part II, chapter 5. Its betas and the
bridge's were computed by separate programs; the iterations are the paper's (tables 5.3 and 5.10).
"""

import numpy as np
import pytest

from reliability_server import Study
from tests.support import EXAMPLES

BY_ALLOWED = {
    "lognormal": {0.06: (0.4733, 4), 0.08: (2.1526, 6), 0.15: (5.8142, 7), 0.30: (9.8379, 8)},
    "normal": {0.06: (0.5535, 4), 0.08: (1.8564, 6), 0.15: (3.6506, 10), 0.30: (4.6052, 13)},
}


def run(name, overrides, *analyses):
    overrides = {**overrides, "analyses": list(analyses) or [{"method": "form"}]}
    return Study.load(EXAMPLES / f"{name}.toml", overrides).run(np.int64(1), store=False).analyses


def limits(name, values):
    return {"limit_states": {f"{name}{k}": f"{value} + uy" for k, value in enumerate(values)}}


@pytest.mark.parametrize(("distribution", "two_terms"), [("lognormal", 3.4537), ("normal", 2.6325)])
def test_foundation_by_allowed_settlement(distribution, two_terms):
    rows = BY_ALLOWED[distribution] | {0.10: (two_terms, 7)}
    overrides = {"fields.E.distribution": distribution, **limits("settlement", rows)}
    results = run(
        "foundation", overrides, {"method": "form"}, {"method": "form", "algorithm": "ihlrf"}
    )
    for result, (beta, iterations) in zip(results, 2 * list(rows.values()), strict=True):
        assert result.beta == pytest.approx(beta, abs=1e-3)
        assert result.iterations <= iterations
        assert result.importance == pytest.approx({"E": 1})
        assert not {w.code for w in result.warnings} & {"curved", "failed_trial_runs"}


@pytest.mark.parametrize(
    ("distribution", "length", "terms", "beta"),
    [
        ("lognormal", 10000, 1, 3.5276),
        ("lognormal", 10000, 3, 3.4480),
        ("lognormal", 10000, 4, 3.4477),
        ("normal", 10000, 1, 2.6939),
        ("normal", 10000, 3, 2.6288),
        ("normal", 10000, 4, 2.6287),
        ("normal", 30, 1, 4.2124),
        ("normal", 30, 4, 3.0195),
        ("normal", 30, 10, 2.8780),
        ("normal", 30, 50, 2.8277),
    ],
)
def test_foundation_by_terms(distribution, length, terms, beta):
    field = {"distribution": distribution, "length": [length, 30], "terms": terms}
    (result,) = run("foundation", {f"fields.E.{key}": value for key, value in field.items()})
    assert result.beta == pytest.approx(beta, abs=1e-3)
    assert len(result.design_point["E"]) == terms


def test_sensitivities_to_a_fields_mean_and_deviation():
    def form(mean, std):
        field = {"fields.E.mean": mean, "fields.E.cov": std / mean, "fields.E.terms": 4}
        return run("foundation", field)[0]

    result = form(50, 10)
    found = result.details["sensitivities"]
    by_mean, by_std = ((form(*at).beta - result.beta) / 0.02 for at in ((50.02, 10), (50, 10.02)))
    assert found["beta"]["mean"]["E"] == pytest.approx(by_mean, rel=0.005)
    assert found["beta"]["std"]["E"] == pytest.approx(by_std, rel=0.005)
    assert found["field_error"]["E"] < 0.02


def test_fine_foundation_takes_few_runs():
    (result,) = run("foundation_fine", {})
    assert result.beta == pytest.approx(3.6512, abs=1e-3)
    assert result.evaluations <= 8
    assert not result.warnings


def test_bridge():
    *first, second = run(
        "bridge",
        limits("deflection", [0.11, 0.12, 0.14]),
        {"method": "form"},
        {"method": "sorm", "limit_state": "deflection1", "formula": "tvedt"},
    )
    assert [result.beta for result in first] == pytest.approx([2.5745, 3.1721, 4.2069], abs=1e-4)
    assert second.pf == pytest.approx(1.520e-3, rel=0.05)
