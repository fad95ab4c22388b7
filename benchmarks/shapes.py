"""Shapes that are hard on a surrogate, each with Pf in closed form or by plain quadrature."""

import numpy as np
from scipy import stats
from scipy.special import ndtr

from benchmarks.problems import Problem

_T = np.linspace(-9, 9, 36_001)


def _mean(values):
    """The expectation of a function of one standard normal variable, given on _T."""
    return float(np.trapezoid(values * stats.norm.pdf(_T), _T))


def _many(count, distribution="normal", **parameters):
    table = {"distribution": distribution, **(parameters or {"mean": 0, "std": 1})}
    return {f"x{k + 1}": table for k in range(count)}


def _sum(pattern, first, last, joint=" + "):
    return "(" + joint.join(pattern.format(k) for k in range(first, last + 1)) + ")"


def _lognormal_product(powers, cov, beta):
    """A limit on a product of powers of lognormal variables of mean 1, at a given beta."""
    zeta = np.sqrt(np.log(1 + cov**2))
    limit = np.exp(-sum(powers) * zeta**2 / 2 + beta * zeta * np.linalg.norm(powers))
    product = " * ".join(f"x{k + 1}**({power})" for k, power in enumerate(powers))
    return f"{limit} - {product}", _many(len(powers), "lognormal", mean=1, cov=cov), ndtr(-beta)


_GUMBEL = stats.gumbel_r(10 - 0.5772156649 * 2 * 6**0.5 / np.pi, 2 * 6**0.5 / np.pi)
_ZETA = np.sqrt(np.log(1.01))
_CASES = {
    "beam, 5 lognormals, 1e-8": _lognormal_product([1, 3, -1, -1, -3], 0.08, 5.612),
    "product, 8 lognormals": _lognormal_product([1, 1, 0.5, -1, -1, -2, 0.3, 0.2], 0.2, 3.5),
    "wide lognormals": _lognormal_product([1, -2], 0.8, 3.8),
    "paraboloid, 1e-8": ("5.4 - x1 + 0.2 * x2**2", _many(2), _mean(ndtr(-5.4 - 0.2 * _T**2))),
    "concave paraboloid, 5 inputs": (
        f"4.5 - x1 - 0.06 * {_sum('x{}**2', 2, 5)}",
        _many(5),
        stats.chi2(4).expect(lambda s: ndtr(0.06 * s - 4.5)),
    ),
    "outside a sphere": (f"25 - {_sum('x{}**2', 1, 4)}", _many(4), stats.chi2(4).sf(25)),
    "island": ("(x1 - 3)**2 + (x2 - 1)**2 - 1", _many(2), stats.ncx2(2, 10).cdf(1)),
    "ripples": ("3.2 - x2 + 0.5 * sin(3 * x1)", _many(2), _mean(ndtr(-3.2 - np.sin(3 * _T) / 2))),
    "three planes in series": (
        "min(3.2 - x1, 2 * (3.4 - x2), 0.5 * (3.3 + x3))",
        _many(3),
        1 - ndtr(3.2) * ndtr(3.4) * ndtr(3.3),
    ),
    "three planes in parallel": (
        "max(1.5 - x1, 2 - x2, 1 - x3)",
        _many(3),
        ndtr([-1.5, -2, -1]).prod(),
    ),
    "two-sided, 6 inputs": (
        f"9 - abs(1 + {_sum('x{}', 1, 6)})",
        _many(6),
        ndtr(-np.array([8, 10]) / 6**0.5).sum(),
    ),
    "steep hidden mode": ("min(4 - x1, 30 * (3.3 + x2))", _many(2), 1 - ndtr(4) * ndtr(3.3)),
    "lognormal against Gumbel": (
        "R - S",
        {
            "R": {"distribution": "lognormal", "mean": 28, "cov": 0.1},
            "S": {"distribution": "gumbel", "mean": 10, "std": 2},
        },
        _mean(_GUMBEL.sf(28 * np.exp(_ZETA * _T - _ZETA**2 / 2))),
    ),
    "sum of 12 gammas": (
        f"20 - {_sum('x{}', 1, 12)}",
        _many(12, "gamma", mean=1, std=0.5),
        stats.gamma(48, scale=0.25).sf(20),
    ),
    "corner of two uniforms": (
        "1.96 - x1 - x2",
        _many(2, "uniform", lower=0, upper=1),
        0.04**2 / 2,
    ),
    "saturating": ("atan(3 * (3.5 - (x1 + x2) / sqrt(2)))", _many(2), ndtr(-3.5)),
    "one input, two tails": ("16 - (x1 - 0.2)**2", _many(1), ndtr(-4.2) + ndtr(-3.8)),
    "30 inputs, one curved": (
        f"3.5 - {_sum('x{}', 2, 30)} / sqrt(29) - 0.1 * x1**2",
        _many(30),
        _mean(ndtr(0.1 * _T**2 - 3.5)),
    ),
}
SHAPES = {
    name: Problem(name, "derived", g, variables, True, float(pf), 0.0, "exact", np.nan, 0)
    for name, (g, variables, pf) in _CASES.items()
}
