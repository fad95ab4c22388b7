"""Responses from CalculiX's .dat file, once its log and .sta file show that the job went well."""

import math
import re
from typing import NamedTuple

import numpy as np

from fe_worker.backends.base import RunError
from fe_worker.backends.calculix.responses import MODAL, PRINTED, Request
from fe_worker.backends.external.numbers import read_number, take_from
from protocol.arrays import Floats

_COMPONENTS = {"x": 0, "y": 1, "z": 2, "xx": 0, "yy": 1, "zz": 2, "xy": 3, "xz": 4, "yz": 5}
_ROWS = r"(?:[ \t]*\n)*((?: *\d+ +\S.*\n)*)"
_TITLES = {
    "frequency": "E I G E N V A L U E   O U T P U T",
    "buckling": "B U C K L I N G   F A C T O R   O U T P U T",
}


class _Block(NamedTuple):
    time: float
    rows: str


def error_in(log: str) -> str | None:
    """CalculiX exits with status 0 after some of its errors."""
    match = re.search(r"\*ERROR.*(?:\n {6,}\S.*)*", log)
    return " ".join(match[0].split())[:300] if match else None


def ignored_input(log: str) -> str | None:
    """A card or option that CalculiX did not know, and went on without."""
    card = r"Card image cannot be inter\s*preted:|parameter not recognized:"
    match = re.search(rf"(?:{card})\s*(?:\*WARNING.*\n)?\s*(.*)", log)
    return match[1].strip()[:80] if match else None


def read_response(request: Request, dat: str, sta: str) -> float:
    response = request.response
    if response.quantity in MODAL:
        return modal_value(request, dat, getattr(response, response.quantity))
    blocks = _blocks(request, dat, sta)
    increments = [_values(request, block) for block in (blocks if response.peak else blocks[-1:])]
    if response.take is None and response.element is not None:
        return float(increments[0].mean())
    return take_from(np.concatenate(increments).tolist(), response.take)


def _blocks(request: Request, dat: str, sta: str) -> list[_Block]:
    found = re.findall(rf"set {request.label} +and time +(\S+) *\n{_ROWS}", dat)
    blocks = [_Block(read_number(time), rows) for time, rows in found]
    if not blocks or not blocks[-1].rows:
        raise RunError(
            f"CalculiX printed no {request.response.quantity} in step {request.step + 1}"
        )
    # The .sta file has a row for each attempt; a U marks one that did not converge.
    attempts = re.findall(rf"(?m)^ *{request.step + 1} +\d+ +\d+(U?) +\d+ +(\S+)", sta)
    if attempts:
        failed, end = attempts[-1]
        if failed or not math.isclose(read_number(end), blocks[-1].time, rel_tol=2e-5):
            raise RunError(
                f"step {request.step + 1} was printed only up to time {blocks[-1].time:g}"
            )
    return blocks


def _values(request: Request, block: _Block) -> Floats:
    response = request.response
    kind, _, columns = PRINTED[response.quantity]
    start = 1 if kind == "NSET" else 2  # after the node, or the element and its point
    rows = [line.split()[start : start + columns] for line in block.rows.splitlines()]
    if not rows or any(len(row) != columns for row in rows):
        raise RunError("the .dat file is cut short")
    table = np.array([[read_number(cell) for cell in row] for row in rows])
    if response.reaction is not None and response.take is None:
        table = table.sum(axis=0, keepdims=True)
    component = getattr(response, response.quantity)
    if component == "magnitude":
        return np.asarray(np.linalg.norm(table, axis=1))
    if component is True or component in _COMPONENTS:
        return table[:, _COMPONENTS.get(component, 0)]
    principal = np.linalg.eigvalsh(table[:, [[0, 3, 4], [3, 1, 5], [4, 5, 2]]])
    if component == "von_mises":
        return np.asarray(np.sqrt(4.5 * principal.var(axis=1)))
    return principal[:, -1 if component == "max_principal" else 0]


def modal_value(request: Request, dat: str, mode: int) -> float:
    quantity = request.response.quantity
    # Up to ten lines of headings lie between the title and the rows.
    tables = re.findall(rf"{_TITLES[quantity]} *\n((?:.*\n){{0,10}}?)((?: *\d+ +\S.*\n)+)", dat)
    if len(tables) <= request.table:
        raise RunError(f"CalculiX printed no {quantity} in step {request.step + 1}")
    heading, text = tables[request.table]
    if "DIAMETER" in heading:
        raise RunError("frequencies under cyclic symmetry are not supported; use a command model")
    rows = {int(row[0]): row for row in map(str.split, text.splitlines())}
    if mode < min(rows):
        raise RunError(f"the step's range of frequencies leaves out mode {mode}; widen it")
    if mode not in rows:
        raise RunError(f"CalculiX found {len(rows)} mode(s), not {mode}; ask for more in the deck")
    if quantity == "frequency" and read_number(rows[mode][1]) < 0:
        raise RunError(f"mode {mode} has a negative eigenvalue: the structure is unstable or loose")
    return read_number(rows[mode][3 if quantity == "frequency" else 1])
