"""Ranges of formulas, against their values at points within the intervals."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocol.formula import Formula
from protocol.formula.operations import COMPARISONS, FUNCTIONS
from reliability_server.evaluation.intervals import Interval, enclose

TEMPLATES = [
    *(f"{name}({', '.join(['{}'] * f.arity)})" for name, f in FUNCTIONS.items() if name != "where"),
    *(f"where({{}} {symbol} {{}}, {{}}, {{}})" for symbol in COMPARISONS),
    *(f"({{}}) {symbol} ({{}})" for symbol in ("+", "-", "*", "/", "**")),
    *(f"({{}}) ** {power}" for power in (2, 3, -1, -2, 0, 0.5)),
    "-({})",
]


def check(text, seed):
    """Gives the share of the ranges that are known."""
    rng, formula = np.random.default_rng(seed), Formula(text)
    # Whole numbers and empty widths put the ends and the points on poles, kinks and ties.
    low = np.where(
        rng.random((4, 500)) < 0.4, rng.integers(-2, 3, (4, 500)), rng.normal(0, 2, (4, 500))
    )
    high = low + rng.choice([0, 1e-15, 1e-3, 1, 2, 7], low.shape)
    named = {name: Interval(a, b) for name, a, b in zip("abcd", low, high, strict=True)}
    ranges = enclose(formula, named)
    inside = rng.choice([0, 0.5, 1, *rng.random(6)], (60, *low.shape))
    points = np.clip(low + inside * (high - low), low, high).swapaxes(0, 1)
    values = formula.evaluate(dict(zip("abcd", points, strict=True)))
    known = ~np.isnan(ranges.low)
    assert ((ranges.low <= values) & (values <= ranges.high) | ~known).all()
    return known.mean()


@pytest.mark.parametrize("template", TEMPLATES)
def test_each_operation_is_enclosed(template):
    assert check(template.format(*"abcd"), 0) > 0.1


def _compound(parts):
    return st.builds(
        lambda template, *own: template.format(*own), st.sampled_from(TEMPLATES), *[parts] * 4
    )


@settings(max_examples=100)
@given(
    st.recursive(st.sampled_from([*"abcd", "0", "2", "pi"]), _compound, max_leaves=24),
    st.integers(0, 99),
)
def test_any_formula_is_enclosed(text, seed):
    check(text, seed)


@pytest.mark.parametrize(
    "text, expected",
    [
        ("3 - abs(a)", (1, 3)),
        ("min(a, b) * 2", (-2, 4)),
        ("a ** 2", (0, 4)),
        ("where(b > 1, a, log(a))", (-1, 2)),
        ("sin(a)", (np.sin(-1), 1)),
        ("b / a", (np.nan, np.nan)),
    ],
)
def test_ranges_are_sharp(text, expected):
    found = enclose(Formula(text), {"a": Interval(-1.0, 2.0), "b": Interval(3.0, 4.0)})
    assert tuple(found) == pytest.approx(expected, nan_ok=True)
