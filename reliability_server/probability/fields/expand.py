"""From the fields' tables and sites to the bases that the model is sent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.model import FieldBasis, FieldSite, Notice
from reliability_server.probability.fields.closed_form import exponential_modes
from reliability_server.probability.fields.table import FieldTable


@dataclass(frozen=True)
class Expansion:
    bases: dict[str, FieldBasis]
    mixing: Floats | None  # all the fields' coefficients, in the order of `bases`, are mixing @ u
    summary: dict[str, dict[str, Any]]
    warnings: tuple[Notice, ...]


def expand_fields(
    tables: Mapping[str, FieldTable],
    sites: Mapping[str, FieldSite],
    correlation: Sequence[tuple[str, str, float]] = (),
) -> Expansion:
    """Raises InputError, with keys from `fields` down."""
    bases, summary = {}, {}
    for name, table in tables.items():
        site = sites[name]
        axes = site.points.shape[1]
        if len(table.length) not in (1, axes):
            raise InputError(f"give one length, or {axes}", ("fields", name, "length"))
        if correlation or (axes > 1 and not table.separable):
            raise InputError("only separable, independent fields", ("fields", name))
        count = table.terms or 2000
        lengths = np.broadcast_to(table.length, axes)
        lines = [
            exponential_modes(low, high, length, count)
            for low, high, length in zip(*site.box, lengths, strict=True)
        ]
        shares, orders = np.ones(1), np.zeros((1, 0), dtype=int)
        for line in lines:
            products = np.outer(shares, line.shares).ravel()
            best = np.argsort(-products, kind="stable")[:count]
            shares, orders = products[best], np.column_stack([orders[best // count], best % count])
        errors = 1 - np.cumsum(shares)
        terms = table.terms or min(1 + int(np.sum(errors > (table.max_error or 0.05))), count)
        modes = np.tile(np.sqrt(shares[:terms]), (len(site.points), 1))
        for axis, line in enumerate(lines):
            modes *= line.at(site.points[:, axis], orders[:terms, axis])
        std = table.std or abs(table.mean) * (table.cov or 0)
        if table.distribution == "lognormal":
            variance = np.log1p((std / table.mean) ** 2)
            mean = np.full(len(modes), np.log(table.mean) - variance / 2)
            bases[name] = FieldBasis(mean, np.sqrt(variance) * modes, "exp")
        else:
            bases[name] = FieldBasis(np.full(len(modes), table.mean), std * modes)
        error = float(errors[terms - 1])
        summary[name] = {"expansion": "kl", "terms": terms, "variance_error": error}
    return Expansion(bases, None, summary, ())
