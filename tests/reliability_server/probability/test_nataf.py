import math

import numpy as np
import pytest
from scipy import stats

from protocol.errors import InputError
from reliability_server.probability.fitting import from_moments
from reliability_server.probability.marginals import Normal, marginal_of
from reliability_server.probability.space import Space


def in_normal_space(first, second, pearson):
    return Space({"a": first, "b": second}, [("a", "b", pearson)]).normal_correlations["a", "b"]


def test_closed_forms():
    lognormal, uniform = from_moments("lognormal", 1, 0.3), from_moments("uniform", 0, 1)
    assert in_normal_space(lognormal, lognormal, 0.999) == pytest.approx(0.9990418, abs=1e-7)
    assert in_normal_space(uniform, uniform, -0.7) == pytest.approx(
        -2 * math.sin(0.7 * math.pi / 6)
    )
    assert in_normal_space(uniform, Normal(3, 2), 0.5) == pytest.approx(0.5 * (math.pi / 3) ** 0.5)
    wild = from_moments("lognormal", 1, 20)
    assert in_normal_space(wild, wild, 0.4) == pytest.approx(math.log(161) / math.log(401))


@pytest.mark.parametrize(
    ("first", "second", "pearson"),
    [("gumbel", "weibull", -0.8), ("frechet", "gamma", 0.6), ("triangular", "exponential", 0.85)],
)
def test_the_variables_get_the_correlation_asked_for(first, second, pearson):
    variables = {"a": from_moments(first, 1, 0.3), "b": from_moments(second, 2, 0.8)}
    axis = np.linspace(-10, 10, 201)
    u = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    x = Space(variables, [("a", "b", pearson)]).to_physical(u)
    covariance = np.cov(x.T, aweights=np.exp(-(u**2).sum(axis=1) / 2), ddof=0)
    assert covariance[0, 1] / (0.3 * 0.8) == pytest.approx(pearson, abs=2e-5)


def test_an_unattainable_pair_is_refused_with_its_range():
    lognormal = from_moments("lognormal", 1, 1)
    with pytest.raises(InputError, match=r"a and b cannot .* -0\.9.* between -0\.5 and 1"):
        in_normal_space(lognormal, lognormal, -0.9)


def test_contradictory_pairs_are_refused_with_their_names_and_a_range():
    variables = dict.fromkeys(["w", "a", "b", "c", "z"], Normal(0, 1))
    pairs = [("a", "b", 0.9), ("a", "c", 0.9), ("b", "c", -0.5), ("w", "z", 0.5)]
    with pytest.raises(
        InputError, match=r"of a, b, c contradict.*a and c .* -0\.8275 and -0\.07251"
    ):
        Space(variables, pairs)


def test_a_law_without_variance_has_no_correlation():
    with pytest.raises(InputError, match="a has no finite variance"):
        in_normal_space(marginal_of(stats.cauchy()), Normal(0, 1), 0.2)


def test_the_map_inverts_and_its_gradient_is_exact():
    variables = {"a": from_moments("gumbel", 1, 0.3), "b": Normal(5, 2)}
    variables["c"] = from_moments("gamma", 2, 1)
    mixing = np.array([[1, 0], [0.6, 0.8]])
    space = Space(variables, [("c", "a", 0.5), ("b", "c", -0.3)], {"E": 1, "F": 1}, mixing)
    u, weights = np.random.default_rng(0).standard_normal((2, 1, 5))
    assert space.to_standard(space.to_physical(u)) == pytest.approx(u)
    steps = 1e-6 * np.eye(5)
    differences = (space.to_physical(u + steps) - space.to_physical(u - steps)) @ weights[0] / 2e-6
    assert space.pull_back(u, weights)[0] == pytest.approx(differences)
