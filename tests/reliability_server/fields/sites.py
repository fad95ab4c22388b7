"""Sites as a back end describes them, and fields expanded on them."""

import numpy as np

from protocol.model import FieldSite
from reliability_server.probability.fields.expand import expand_fields
from reliability_server.probability.fields.table import read_field


def grid(*edges):
    """Two Gauss points a cell along each axis. A lone number is a flat axis."""
    points, weights, cells = [], [], []
    for along in map(np.atleast_1d, edges):
        widths = np.diff(along)
        inside = along[:-1, None] + widths[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)
        flat = len(along) == 1
        points.append(along * 1.0 if flat else inside.ravel())
        weights.append(np.ones(1) if flat else np.repeat(widths / 2, 2))
        cells.append(np.arange(len(points[-1])) // 2)

    def crossed(parts):
        return np.stack(np.meshgrid(*parts, indexing="ij"), axis=-1).reshape(-1, len(parts))

    labels = np.unique(crossed(cells), axis=0, return_inverse=True)[1].ravel()
    box = np.array([[np.min(along), np.max(along)] for along in edges], dtype=float).T
    return FieldSite(crossed(points), crossed(weights).prod(axis=1), labels, box)


def part_of(site, keep):
    cells = np.unique(site.cells[keep], return_inverse=True)[1]
    return FieldSite(site.points[keep], site.weights[keep], cells, site.box)


def ring(count):
    """The unit circle, as a curved edge."""
    angles = 2 * np.pi * (np.arange(count) + 0.5) / count
    points = np.column_stack([np.cos(angles), np.sin(angles)])
    weights = np.full(count, 2 * np.pi / count)
    return FieldSite(points, weights, np.arange(count), np.array([[-1.0, -1], [1, 1]]))


def table(**keys):
    standard = {} if "distribution" in keys else {"distribution": "normal", "mean": 0, "std": 1}
    return read_field(standard | keys)


def expand(site, **keys):
    """One field, named f; standard normal unless it has a distribution."""
    return expand_fields({"f": table(**keys)}, {"f": site})


def modes_of(site, **keys):
    return expand(site, **keys).bases["f"].modes


def error_of(site, **keys):
    return expand(site, **keys).summary["f"]["variance_error"]


def eigenvalues(site, modes):
    return site.weights @ modes**2
