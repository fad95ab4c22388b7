"""Hard problems beside the public list, each with a Pf from a closed form or a quadrature.

`auto` was developed with these in view. For unseen ones, see random_problems.py.
"""

from dataclasses import dataclass, field
from math import exp, log, pi, sqrt
from typing import Any

import numpy as np
from scipy.special import chdtrc, chndtr, gammaincc, gammaincinv, k0, ndtr

from reliability_server.evaluation.chain import Chain
from reliability_server.evaluation.limit_state import LimitState
from reliability_server.evaluation.runs import Runs
from reliability_server.probability.marginals import VariableTable, marginal_of
from reliability_server.probability.space import Space
from reliability_server.progress import Progress
from reliability_server.study.limit_states import define

STANDARD = {"distribution": "normal", "mean": 0, "std": 1}


@dataclass(frozen=True)
class HeldOut:
    """The variables are u1, u2, ...; a system's `g` is its table, and `parts` its components."""

    name: str
    inputs: int
    g: str | dict[str, list[str]]
    pf: float
    gradient: str = "finite_difference"
    laws: list[dict[str, Any]] = field(default_factory=lambda: [STANDARD])  # repeated as needed
    parts: dict[str, Any] = field(default_factory=dict)

    def limit_state(self, budget: int = 1_000_000) -> LimitState:
        laws = [marginal_of(VariableTable(**law)) for law in self.laws]
        space = Space({f"u{k + 1}": laws[k % len(laws)] for k in range(self.inputs)})
        known = {}
        definition = define("g", {**self.parts, "g": self.g}, known)
        chain = Chain(space, [], Runs(None, budget, Progress()))
        return LimitState("g", definition, space, chain, {}, known, self.gradient)


def total(first, last, term="u{}"):
    return "(" + " + ".join(term.format(k) for k in range(first, last + 1)) + ")"


def along(first, last):
    """A standard normal variable that no single input stands for."""
    return f"{total(first, last)} / {sqrt(last - first + 1)!r}"


def either(*probabilities):
    return 1 - float(np.prod([1 - p for p in probabilities]))


_Z = np.arange(-12, 12, 0.002) + 0.001
_DZ = np.exp(-(_Z**2) / 2) * 0.002 / sqrt(2 * pi)


def over_normal(function):
    return float(function(_Z) @ _DZ)


def over_chi_squared(freedom, function):
    z = np.clip(_Z, -8, 8)
    return float(function(2 * gammaincinv(freedom / 2, ndtr(z))) @ _DZ)


def hidden(inputs, gradient="finite_difference"):
    """The second mode is the likelier, and G shows nothing of it until it fails."""
    half = inputs // 2
    g = f"min(3.8 - {along(1, half)}, 1000 * (3.5 + {along(half + 1, inputs)}))"
    name = f"hidden mode, {inputs}" + ", gradients" * (gradient == "auto")
    return HeldOut(name, inputs, g, either(ndtr(-3.8), ndtr(-3.5)), gradient)


def paraboloid(name, inputs, curved, beta, curvature, gradient="finite_difference"):
    g = f"{beta} - {along(curved + 1, inputs)} + {curvature} * {total(1, curved, 'u{}**2')}"
    pf = over_chi_squared(curved, lambda squares: ndtr(-beta - curvature * squares))
    return HeldOut(name, inputs, g, pf, gradient)


def sphere(inputs, square):
    g = f"{square} - {total(1, inputs, 'u{}**2')}"
    return HeldOut(f"outside a sphere, {inputs}", inputs, g, float(chdtrc(inputs, square)))


def island(name, radius, steepness):
    g = f"min(3 - u1, {steepness} * (sqrt((u1 + 1.6)**2 + (u2 - 1.2)**2) - {radius}))"
    return HeldOut(name, 2, g, ndtr(-3) + chndtr(radius**2, 2, 4))


def noisy(inputs, amplitude):
    """The ripple is so fine that its phase is uniform."""
    g = f"3.3 - {along(1, inputs)} + {amplitude} * sin(1e7 * (u1 - 1.7 * u2))"
    pf = ndtr(-3.3 - amplitude * np.sin(np.arange(256) * pi / 128)).mean()
    return HeldOut(f"noisy, {inputs}", inputs, g, float(pf))


def series(count, gradient):
    """Independent modes, in units that differ by up to twelve decades."""
    betas = [3.6 + 0.6 * k / count for k in range(count)]
    parts = {f"g{k}": f"1e{3 * (k % 5) - 6} * ({b} - u{k + 1})" for k, b in enumerate(betas)}
    name = f"series system, {count}" + ", gradients" * (gradient == "auto")
    pf = either(*ndtr(-np.array(betas)))
    return HeldOut(name, count, {"series": list(parts)}, pf, gradient, parts=parts)


def weakest(count, gradient):
    """Correlated modes in one formula, as the largest stress in a mesh is."""
    g = f"4 - 0.6 * u1 - 0.8 * max({', '.join(f'u{k}' for k in range(2, count + 2))})"
    pf = over_normal(lambda z: 1 - ndtr((4 - 0.6 * z) / 0.8) ** count)
    name = f"largest of {count}" + ", gradients" * (gradient == "auto")
    return HeldOut(name, count + 1, g, pf, gradient)


def _triple_product(level):
    t = np.arange(0.0005, 40, 0.001)
    return float(2 * (k0(t) / pi * ndtr(-level / t)).sum() * 0.001)


_WIDE = {"distribution": "lognormal", "mean": 1, "std": 2}
_MILD = {"distribution": "lognormal", "mean": 1, "std": 0.3}
_UNIT = {"distribution": "exponential", "mean": 1, "std": 1}
_THREE = {f"g{k}": f"2.5 - 0.6 * u4 - 0.8 * u{k}" for k in (1, 2, 3)}
_NESTED = {
    "a": "2 - u1",
    "b": "1e6 * (2.2 - u2)",
    "both": {"parallel": ["a", "b"]},
    "c": "1e-3 * (3.5 + u3)",
}

PROBLEMS = [
    HeldOut("one half", 2, "u1 + u2**3", 0.5),
    HeldOut("near one", 3, f"-2.2 - {along(1, 3)}", ndtr(2.2)),
    HeldOut("rare plane", 3, f"6 - {along(1, 3)}", ndtr(-6)),
    HeldOut("rare, two sides", 5, f"6.1 - abs({along(1, 5)})", 2 * ndtr(-6.1)),
    HeldOut("one input", 1, "3 - abs(u1)", 2 * ndtr(-3)),
    *(hidden(inputs) for inputs in (2, 6, 10, 50, 200)),
    hidden(1000, "auto"),
    HeldOut(
        "hidden corner, 4",
        4,
        "min(3.7 - u1, 100 * max(2 - u2, 2 + u3))",
        either(ndtr(-3.7), ndtr(-2) ** 2),
    ),
    HeldOut(
        "hidden curved mode, 5",
        5,
        f"min(3.8 - u1, 1000 * (exp(3.2 + {along(2, 4)} + 0.1 * u5**2) - 1))",
        either(ndtr(-3.8), over_normal(lambda z: ndtr(-3.2 - 0.1 * z**2))),
    ),
    HeldOut(
        "hidden beside concave, 30",
        30,
        f"min(5 - u1 - 0.06 * {total(2, 21, 'u{}**2')}, 1000 * (3.5 + {along(22, 30)}))",
        either(ndtr(-3.5), over_chi_squared(20, lambda squares: ndtr(0.06 * squares - 5))),
    ),
    island("island beside a plane", 0.3, 1),
    island("small island", 0.15, 3),
    HeldOut("lone island, 4", 4, f"{total(1, 4, '(u{} - 2)**2')} - 1", float(chndtr(1, 4, 16))),
    HeldOut("thin slab", 2, f"abs({along(1, 2)} - 3) - 0.05", ndtr(-2.95) - ndtr(-3.05)),
    HeldOut("ring", 2, "abs(sqrt(u1**2 + u2**2) - 4) - 0.2", exp(-7.22) - exp(-8.82)),
    HeldOut(
        "waves", 2, "3.5 - u2 + sin(4 * u1)", over_normal(lambda z: ndtr(-3.5 - np.sin(4 * z)))
    ),
    HeldOut("triple product", 3, "12 - u1 * u2 * u3", _triple_product(12)),
    sphere(2, 20),
    sphere(8, 32),
    sphere(50, 100),
    paraboloid("convex, 10", 10, 9, 2, 0.3),
    paraboloid("concave, 30", 30, 20, 5, -0.06),
    paraboloid("concave in 4 of 50", 50, 4, 5, -0.2),
    paraboloid("concave in 4 of 50, gradients", 50, 4, 5, -0.2, "auto"),
    paraboloid("convex, 1000, gradients", 1000, 100, 3, 0.01, "auto"),
    HeldOut("plane, 300", 300, f"4.5 - {along(1, 300)}", ndtr(-4.5)),
    HeldOut("heavy tails", 2, "3000 * u1 - u2", ndtr(-log(3000) / sqrt(2 * log(5))), laws=[_WIDE]),
    HeldOut(
        "product of 12 lognormals",
        12,
        "40 - " + " * ".join(f"u{k}" for k in range(1, 13)),
        ndtr(-(log(40) + 6 * log(1.09)) / sqrt(12 * log(1.09))),
        laws=[_MILD],
    ),
    HeldOut("sum of 8 exponentials", 8, f"28 - {total(1, 8)}", gammaincc(8, 28), laws=[_UNIT]),
    HeldOut("sum of 40 exponentials", 40, f"70 - {total(1, 40)}", gammaincc(40, 70), laws=[_UNIT]),
    noisy(3, 0.2),
    noisy(30, 0.05),
    HeldOut("pass or fail, 2", 2, f"where({along(1, 2)} > 3.5, -1, 1)", ndtr(-3.5)),
    HeldOut("pass or fail, 6", 6, f"where({along(1, 6)} > 3, -1, 1)", ndtr(-3)),
    HeldOut(
        "jump",
        4,
        f"4.2 - {along(1, 3)} - where(u4 > 2, 2, 0)",
        ndtr(2) * ndtr(-4.2) + ndtr(-2) * ndtr(-2.2),
    ),
    series(8, "finite_difference"),
    series(40, "auto"),
    weakest(6, "finite_difference"),
    weakest(30, "auto"),
    HeldOut(
        "parallel system",
        4,
        {"parallel": list(_THREE)},
        over_normal(lambda z: ndtr((0.6 * z - 2.5) / 0.8) ** 3),
        parts=_THREE,
    ),
    HeldOut(
        "nested system",
        3,
        {"series": ["both", "c"]},
        either(ndtr(-2) * ndtr(-2.2), ndtr(-3.5)),
        parts=_NESTED,
    ),
]
HELD_OUT = {problem.name: problem for problem in PROBLEMS}
