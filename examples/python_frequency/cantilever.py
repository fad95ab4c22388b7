"""The lowest frequency of a rectangular cantilever, from eight beam elements."""

import numpy as np
from scipy.linalg import eigh

ELEMENTS = 8
# For deflections, and for rotations times the element's length.
STIFFNESS = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


def first_mode(E, density, depth, length):
    h = length / ELEMENTS
    K, M = np.zeros((2, 2 * ELEMENTS + 2, 2 * ELEMENTS + 2))
    for element in range(ELEMENTS):
        own = slice(2 * element, 2 * element + 4)
        K[own, own] += E * depth**3 / 12 / h**3 * STIFFNESS
        M[own, own] += density * depth * h * MASS
    lowest = eigh(K[2:, 2:], M[2:, 2:], eigvals_only=True)[0]
    return {"frequency": np.sqrt(lowest) / (2 * np.pi)}
