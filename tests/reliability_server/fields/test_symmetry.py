import numpy as np
import pytest

from reliability_server.probability.fields import symmetry
from reliability_server.probability.fields.kernels import Kernel


@pytest.mark.parametrize(
    ("shape", "angle", "sizes"),
    [
        ((7,), 0, [4, 3]),
        ((4, 5), 0, [6, 4, 6, 4]),
        ((3, 1, 2), 0, [2, 2, 1, 1]),
        ((4, 3, 2), 30, [12, 12]),
        ((4, 5), 30, [20]),
    ],
)
def test_mirrors_split_the_problem_and_change_no_answer(shape, angle, sizes, monkeypatch):
    cells = np.random.default_rng(0).permutation(np.indices(shape).reshape(len(shape), -1).T)
    places = (cells + 0.5) / shape
    matrix = Kernel(0.5, (0.7, 0.3, 0.5)[: len(shape)], angle=angle)(places, places)
    solved, eigh = [], np.linalg.eigh
    monkeypatch.setattr(symmetry, "_SMALL", 0)
    monkeypatch.setattr(np.linalg, "eigh", lambda part: solved.append(len(part)) or eigh(part))
    values, vectors = symmetry.eigenpairs(matrix, places)
    assert solved == sizes
    assert values == pytest.approx(np.linalg.eigvalsh(matrix)[::-1])
    assert vectors * values @ vectors.T == pytest.approx(matrix)
