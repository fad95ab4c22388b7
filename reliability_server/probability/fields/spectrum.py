"""A discretisation's variables as independent ones, the most important first."""

import numpy as np

from protocol.arrays import Floats, Ints
from reliability_server.probability.fields.covariance import Covariance, blocks
from reliability_server.probability.fields.discretisations import Discretisation
from reliability_server.probability.fields.modes import ties
from reliability_server.probability.fields.region import Region
from reliability_server.probability.fields.symmetry import eigenpairs
from reliability_server.probability.fields.table import MAX_TERMS

_SMALLEST_EIGENVALUE = 1e-11  # relative to the largest; below it the vectors are rounding noise
_TILT = np.array([0.31, 0.47, 0.19]) * np.pi / 3


class Spectrum:
    """The eigenvectors of the variables' covariance, weighted by their shares of the region."""

    def __init__(self, scheme: Discretisation, covariance: Covariance, region: Region) -> None:
        self.scheme, self.covariance, self.region = scheme, covariance, region
        matrix = covariance.times(scheme.nodes, scheme.nodes, scheme.reading)
        if scheme.reading is not None:
            matrix = scheme.reading.T @ matrix
        roots = np.sqrt(scheme.weights)[:, None]
        matrix *= roots
        matrix *= roots.T
        places = region.relative(scheme.nodes) if scheme.reading is None else None
        eigenvalues, vectors = eigenpairs(matrix, places)
        floor = max(_SMALLEST_EIGENVALUE * eigenvalues[0], 1e-300)
        kept = slice(np.clip(np.sum(eigenvalues > floor), 1, MAX_TERMS))
        self.eigenvalues, vectors = np.maximum(eigenvalues[kept], floor), vectors[:, kept]
        # The coefficients are the variables @ `mixing`; the variables, `shapes` @ coefficients.
        mixing = vectors * roots / np.sqrt(self.eigenvalues)
        self.shapes = vectors / roots * np.sqrt(self.eigenvalues)
        self.reading: Floats = mixing if scheme.reading is None else scheme.reading @ mixing
        self._standardise()

    def at(self, rows: Ints, weights: Floats, terms: int) -> tuple[Floats, Floats]:
        """The first modes at these points, and how much each lessens the mean square error."""
        reading = np.ascontiguousarray(self.reading[:, :terms])
        values = self.covariance.times(self.region.points[rows], self.scheme.nodes, reading)
        gains = np.zeros(values.shape[1])
        for block in blocks(len(rows), terms):
            best = modes = values[block]  # the covariance of the true field with the coefficients
            if self.scheme.interpolate is not None:
                modes = self.scheme.interpolate(rows[block], self.shapes[:, :terms])
            gains += weights[block] @ (modes * (2 * best - modes))
            values[block] = modes
        return values, gains

    def _standardise(self) -> None:
        """Take from the eigensolver its free choice of signs, and of axes for equal eigenvalues.

        Each mode is made positive where it is largest. Among equals, the first takes all the value
        at the place where they can be largest, and so on. A tilt settles the ties of symmetry.
        """
        places = self.region.relative(self.scheme.nodes)
        tilt = np.exp(places @ _TILT[: places.shape[1]]) / np.sqrt(self._node_weights())
        marks = self.reading * tilt[:, None]
        labels = ties(self.eigenvalues, 1e-7)
        for equal in np.split(np.arange(len(labels)), np.flatnonzero(np.diff(labels)) + 1):
            turn = _turn_to_peaks(marks[:, equal])
            self.reading[:, equal] = self.reading[:, equal] @ turn
            self.shapes[:, equal] = self.shapes[:, equal] @ turn

    def _node_weights(self) -> Floats:
        scheme = self.scheme
        return scheme.weights if scheme.reading is None else np.ones(len(scheme.nodes))


def _turn_to_peaks(marks: Floats) -> Floats:
    if marks.shape[1] == 1:
        return np.where(marks[[np.argmax(np.abs(marks))]] < 0, -1.0, 1.0)
    from scipy.linalg import qr

    turn, triangle, _ = qr(marks.T, mode="economic", pivoting=True)
    return np.asarray(turn * np.where(np.diag(triangle) < 0, -1, 1))
