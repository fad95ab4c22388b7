import numpy as np
import pytest
from scipy.special import log_ndtr, ndtr

from reliability_server.probability.multinormal import intersection, union


def equicorrelated(count, rho):
    return np.hstack([np.full((count, 1), rho**0.5), (1 - rho) ** 0.5 * np.eye(count)])


def given_the_common_part(betas, rho):
    """Nodes' weights, and each half-space's z there: a one-dimensional integral."""
    t = np.linspace(-15, 25, 8001)
    weights = np.exp(-t * t / 2) / np.sqrt(2 * np.pi) * (t[1] - t[0])
    return weights, (rho**0.5 * t[:, None] - betas) / (1 - rho) ** 0.5


@pytest.mark.parametrize("beta", [-1, 3, 9])
@pytest.mark.parametrize(("count", "rho"), [(2, 0.5), (5, 0.1), (8, 0.95)])
def test_relative_accuracy_at_any_probability(count, rho, beta):
    betas, normals = beta + 0.1 * np.arange(count), equicorrelated(count, rho)
    weights, z = given_the_common_part(betas, rho)
    all_fail = weights @ np.exp(log_ndtr(z).sum(axis=1))
    any_fails = weights @ -np.expm1(log_ndtr(-z).sum(axis=1))
    assert intersection(normals, betas).value == pytest.approx(all_fail, rel=1e-3, abs=0)
    assert union(normals, betas).value == pytest.approx(any_fails, rel=1e-3, abs=0)


def test_a_long_series():
    betas = np.linspace(3.5, 4.5, 60)
    weights, z = given_the_common_part(betas, 0.8)
    found = union(equicorrelated(60, 0.8), betas)
    assert found.value == pytest.approx(weights @ -np.expm1(log_ndtr(-z).sum(axis=1)), rel=0.02)
    assert 0 < found.error < 0.05


def test_dependent_normals():
    square = np.array([[1.0, 0], [0, 1], [-1, 0], [0, -1], [1, 0]])
    inside = (1 - 2 * ndtr(-3)) ** 2
    assert union(square, np.full(5, 3.0)).value == pytest.approx(1 - inside, rel=1e-6)
    assert intersection(square, np.full(5, -3.0)).value == pytest.approx(inside, rel=1e-9)
    assert intersection(square, np.ones(5)).value == 0


def test_cut_sets():
    betas = np.array([2, 2.5, 3, 4.0])
    a, b, c, d = ndtr(-betas)
    found = union(np.eye(4), betas, [[0, 1], [0, 2], [3]])
    assert found.value == pytest.approx(1 - (1 - a * (b + c - b * c)) * (1 - d), rel=1e-3)
