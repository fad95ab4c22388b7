"""Eigenvectors of a covariance with mirror symmetry, found in a fraction of the time.

Each is even or odd about every mirror, so a rectangle has four problems of a quarter the size.
"""

from itertools import product

import numpy as np
from scipy import sparse

from protocol.arrays import Floats, Ints

_SMALL = 600  # nodes: with fewer there is no time to be saved


def eigenpairs(matrix: Floats, places: Floats | None) -> tuple[Floats, Floats]:
    """Falling eigenvalues, and their vectors. `places` are the rows', from 0 to 1 on each axis."""
    mirrors = [] if places is None or len(matrix) < _SMALL else _mirrors(matrix, places)
    if not mirrors:
        values, vectors = np.linalg.eigh(matrix)
        return values[::-1], vectors[:, ::-1]
    bases = _even_and_odd(mirrors)
    parts = [np.linalg.eigh(basis.T @ (basis.T @ matrix).T) for basis in bases]
    values = np.concatenate([own for own, _ in parts])
    vectors = np.hstack([basis @ own for basis, (_, own) in zip(bases, parts, strict=True)])
    falling = np.argsort(-values, kind="stable")
    return values[falling], vectors[:, falling]


def _mirrors(matrix: Floats, places: Floats) -> list[Ints]:
    """Each row's image, for the axes along which the matrix equals its own."""
    mirrors: list[Ints] = []
    rows = np.arange(len(matrix))
    probe = np.cos(rows**2)
    response = matrix @ probe
    for flip in np.eye(places.shape[1], dtype=bool):
        own, flipped = (np.lexsort(p.round(7).T) for p in (places, abs(flip - places)))
        image = np.empty_like(rows)
        image[own] = flipped
        gap = np.abs(matrix @ probe[image] - response[image]).max()
        swaps = (image[image] == rows).all() and (image != rows).any()
        commutes = all((image[other] == other[image]).all() for other in mirrors)
        if swaps and commutes and gap <= 1e-11 * np.abs(response).max():
            mirrors.append(image)
    return mirrors


def _even_and_odd(mirrors: list[Ints]) -> list[sparse.csc_array]:
    """Orthonormal bases, one for each choice of even or odd about each mirror."""
    rows = first = np.arange(len(mirrors[0]))
    for image in mirrors:
        first = np.minimum(first, first[image])
    bases = []
    for signs in product((1, -1), repeat=len(mirrors)):
        basis = sparse.eye_array(len(rows), format="csc")[:, np.flatnonzero(first == rows)]
        for sign, image in zip(signs, mirrors, strict=True):
            basis = basis + sign * basis[image]
        lengths = np.sqrt(basis.power(2).sum(axis=0))
        kept = np.flatnonzero(lengths)  # an odd vector vanishes on its mirror
        bases.append(sparse.csc_array(basis[:, kept] @ sparse.diags_array(1 / lengths[kept])))
    return bases
