"""The 28 public problems of problems.toml, as black boxes with their reference values."""

import re
import tomllib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from protocol.formula import Formula
from reliability_server.evaluation.chain import Chain
from reliability_server.evaluation.limit_state import Definition, LimitState
from reliability_server.evaluation.runs import Runs
from reliability_server.probability.marginals import VariableTable, marginal_of
from reliability_server.probability.space import Space
from reliability_server.progress import Progress

VARIANTS = ("plain", "reordered", "rotated", "scaled_down", "scaled_up")


@dataclass(frozen=True)
class Problem:
    name: str
    source: str
    g: str
    variables: dict[str, dict[str, Any]]  # as in a study's [variables]
    smooth: bool
    pf: float
    pf_cov: float
    pf_method: str
    beta: float
    design_points: int
    correlation: list[tuple[str, str, float]] = field(default_factory=list)
    note: str = ""

    def limit_state(self, budget: int = 1_000_000, gradient="finite_difference") -> LimitState:
        """A fresh black box. `g.runs.evaluations` counts its calls, finite differences included."""
        marginals = {name: marginal_of(VariableTable(**v)) for name, v in self.variables.items()}
        space, definition = Space(marginals, self.correlation), Definition(Formula(self.g))
        chain = Chain(space, [], Runs(None, budget, Progress()))
        return LimitState("g", definition, space, chain, {}, {"g": definition}, gradient)

    def tables(self, **analysis: Any) -> dict[str, Any]:
        """The keywords of `Study`, for one analysis of the black box."""
        return {
            "variables": self.variables,
            "correlation": {"pairs": self.correlation},
            "limit_states": {"g": self.g},
            "analyses": [{"gradient": "finite_difference", **analysis}],
        }

    def variant(self, kind: str, seed: int = 0) -> "Problem":
        """The same problem in disguise, with the same Pf and beta. `kind` is one of VARIANTS."""
        rng = np.random.default_rng(seed)
        match kind:
            case "plain":
                return self
            case "reordered":
                names = list(self.variables)
                order = rng.permutation(len(names))
                order = order[::-1] if (np.diff(order) > 0).all() else order
                return replace(self, variables={names[k]: self.variables[names[k]] for k in order})
            case "rotated":
                return self._rotated(rng)
            case "scaled_down" | "scaled_up":
                return replace(self, g=f"{1e-9 if kind == 'scaled_down' else 1e9} * ({self.g})")
        raise ValueError(f"no variant {kind}")

    def _rotated(self, rng: np.random.Generator) -> "Problem":
        """Turn the independent normal variables at random, in groups of up to ten."""
        paired = {name for pair in self.correlation for name in pair[:2]}
        normal = [name for name, v in self.variables.items() if v["distribution"] == "normal"]
        free = [name for name in normal if name not in paired]
        turned = {}
        for start in range(0, len(free), 10):
            group = free[start : start + 10]
            q, r = np.linalg.qr(rng.standard_normal((len(group), len(group))))
            for name, row in zip(group, (q * np.sign(np.diag(r))).tolist(), strict=True):
                z = " + ".join(f"{c!r} * {other}" for c, other in zip(row, group, strict=True))
                v = self.variables[name]
                turned[name] = f"({v['mean']} + {v['std']} * ({z}))"
        g = re.sub(r"\b[A-Za-z]\w*", lambda word: turned.get(word[0], word[0]), self.g)
        standard = {"distribution": "normal", "mean": 0, "std": 1}
        return replace(self, g=g, variables=self.variables | dict.fromkeys(free, standard))


def _read(table: dict[str, Any]) -> Problem:
    variables = {}
    for key, variable in table["variables"].items():
        many = re.fullmatch(r"x1\.\.x(\d+)", key)
        names = [f"x{k + 1}" for k in range(int(many[1]))] if many else [key]
        variables |= dict.fromkeys(names, variable)
    pairs = [tuple(pair) for pair in table.get("correlation", [])]
    return Problem(**table | {"variables": variables, "correlation": pairs})


_TABLES = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
PROBLEMS = {table["name"]: _read(table) for table in _TABLES["problems"]}
