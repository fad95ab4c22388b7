"""The range of a formula where each name is known only to lie in an interval (Moore 1966).

The ranges hold for the formula as floating-point arithmetic evaluates it. NaN stands for a range
that is not known, as where the formula may be undefined.
"""

from collections.abc import Mapping
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from protocol.formula import Formula
from protocol.formula.operations import COMPARISONS, OPERATIONS

# Correct rounding keeps these monotone. The others come from a library that is a few digits off.
_EXACT = {"+", "-", "*", "/", "negate", "abs", "min", "max", "sqrt", "where", *COMPARISONS}
_SLACK = 16 * np.finfo(float).eps


class Interval(NamedTuple):
    low: Any
    high: Any

    @staticmethod
    def about(centre: Any, radius: Any) -> "Interval":
        """Rounding is monotone, so the ends lose no number that the true interval holds."""
        return Interval(centre - radius, centre + radius)


def enclose(formula: Formula, named: Mapping[str, Interval]) -> Interval:
    """A name whose two ends are one and the same object is exact."""
    results: dict[int, Interval] = {}
    with np.errstate(all="ignore"):
        for index, node in enumerate(formula.nodes):
            if node.kind == "number":
                results[index] = Interval(*[np.float64(node.number)] * 2)
            elif node.kind == "name":
                results[index] = named[node.name]
            else:
                results[index] = _apply(node.kind, [results.pop(k) for k in node.operands])
    return results[len(formula.nodes) - 1]


def _apply(kind: str, operands: list[Interval]) -> Interval:
    operation = OPERATIONS[kind].apply
    if all(low is high for low, high in operands):
        return Interval(*[operation(*(low for low, _ in operands))] * 2)
    if kind == "where":
        return _where(*operands)
    corners = [operation(*ends) for ends in product(*operands)]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    low, high = _beyond_the_corners(kind.replace("arc", "a"), operands, low, high)
    if kind not in _EXACT:
        slack = _SLACK * np.maximum(abs(low), abs(high)) + np.finfo(float).tiny
        low, high = low - slack, high + slack
    finite = np.isfinite(low) & np.isfinite(high)
    return Interval(np.where(finite, low, np.nan), np.where(finite, high, np.nan))


def _beyond_the_corners(kind: str, operands: list[Interval], low: Any, high: Any) -> Interval:
    """An operation that is monotone in each operand has its extremes at the corners."""
    a, b = operands[0], operands[-1]
    known = np.isfinite(low)
    if kind in ("abs", "cosh"):
        low = np.where(_holds(a, 0), float(kind == "cosh"), low)
    elif kind in ("sin", "cos"):
        peak = np.pi / 2 * (kind == "sin")
        low = np.where(_holds_one_of(a, peak + np.pi, 2 * np.pi), -1.0, low)
        high = np.where(_holds_one_of(a, peak, 2 * np.pi), 1.0, high)
    elif kind == "tan":
        known &= ~_holds_one_of(a, np.pi / 2, np.pi)
    elif kind == "/":
        known &= ~_holds(b, 0)
    elif kind == "atan2":
        known &= ~(_holds(a, 0) & (b.low <= 0))
    elif kind == "**":
        known &= (a.low > 0) | (b.low == b.high) & ((b.low >= 0) | (a.high < 0))
        known &= np.isfinite(a.low) & np.isfinite(b.low)  # a power of NaN can be 1
        low = np.where(_holds(a, 0), np.minimum(low, 0.0), low)
    elif kind in ("==", "!="):
        may_meet = (a.low <= b.high) & (b.low <= a.high) & ((a.low < a.high) | (b.low < b.high))
        low, high = np.where(may_meet, 0.0, low), np.where(may_meet, 1.0, high)
    return Interval(np.where(known, low, np.nan), high)


def _where(condition: Interval, a: Interval, b: Interval) -> Interval:
    never = (condition.low == 0) & (condition.high == 0)
    always = (condition.low > 0) | (condition.high < 0)
    either = _holds(condition, 0)
    return Interval(
        np.select([always, never, either], [a.low, b.low, np.minimum(a.low, b.low)], np.nan),
        np.select([always, never, either], [a.high, b.high, np.maximum(a.high, b.high)], np.nan),
    )


def _holds(interval: Interval, number: float) -> Any:
    return np.logical_and(interval.low <= number, number <= interval.high)


def _holds_one_of(interval: Interval, first: float, period: float) -> Any:
    """Whether it may hold first + k * period for a whole k."""
    low, high = (interval.low - first) / period, (interval.high - first) / period
    slack = _SLACK * (1 + abs(low) + abs(high))
    return np.ceil(low - slack) <= high + slack
