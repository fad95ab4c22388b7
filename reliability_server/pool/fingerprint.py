"""A digest of all that decides a model's responses."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from protocol.arrays import Floats
from protocol.messages import Loaded
from protocol.model import FieldBasis
from reliability_server.pool.hashing import scramble


def fingerprint_of(
    table: Mapping[str, Any], loaded: Loaded, fields: Mapping[str, FieldBasis]
) -> str:
    """It leaves out what reaches the model as a run's inputs: the variables and the constants."""
    description = loaded.description
    facts = {
        "table": table,
        "backend": [loaded.backend, description.version],
        "files": loaded.files,
        "inputs": sorted(description.inputs),
        "anchors": description.anchors,
        "responses": description.responses,
        "fields": {name: _outline(fields[name]) for name in description.fields},
    }
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()


def _outline(basis: FieldBasis) -> list[Any]:
    """A sketch sees only an array's largest entries, so a table is freed of units and tails."""
    outline: list[Any] = [basis.map, _sketch(basis.mean), _sketch(basis.modes)]
    if basis.table is not None:
        knots, values = basis.table[:2]
        unit = float(np.abs(np.interp([-1, 1], knots, values)).max()) or 1.0
        outline += [f"{unit:.8e}", _sketch(knots), _sketch(np.arcsinh(values / unit))]
        if basis.scaling is not None:
            outline.append(_sketch(basis.scaling / np.array([[unit], [1.0]])))
    return outline


def _sketch(array: Floats) -> list[Any]:
    """The shape, the norm and three fixed random projections, each to nine digits.

    Eigenvectors differ between machines in their last digits. Of a million rounded entries one
    would always round the other way; of four numbers, hardly ever.
    """
    matrix = array.reshape(len(array), -1)
    norm = float(np.linalg.norm(matrix))
    left, right = _weights(len(matrix), 1), _weights(matrix.shape[1], 2)
    projections = np.sum((left @ matrix) * right, axis=1) / (norm or 1.0)
    return [array.shape, f"{norm:.8e}", np.rint(1e9 * projections).astype(np.int64).tolist()]


def _weights(count: int, stream: int) -> Floats:
    """Three rows of numbers between 1/2 and 3/2 in size, of either sign; the same everywhere."""
    counter = np.arange(3 * count, dtype=np.uint64) + np.uint64(stream << 48)
    uniform = (scramble(counter).view(np.int64) / 2.0**63).reshape(3, count)
    weights: Floats = uniform + np.sign(uniform) / 2
    return weights
