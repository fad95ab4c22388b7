"""Systems for the methods that follow G's values and not only its sign."""

import numpy as np

from reliability_server.evaluation.limit_state import LimitState
from reliability_server.surrogates.modes import parts_of

_PILOT = 12


def balanced(g: LimitState, rng: np.random.Generator) -> LimitState:
    """The same failure event, with each component of a system divided by its own scatter.

    In min(stress in Pa, deflection in m) the stress would stay hidden until it failed.
    """
    if not g.components:
        return g
    parts = list(parts_of(g).values())
    values = g.joint_values(parts, rng.standard_normal((_PILOT, g.dimension)), trial=True)
    scales = {}
    for part, column in zip(parts, values.T, strict=True):
        finite = np.append(column[np.isfinite(column)], [1.0] * (not np.isfinite(column).any()))
        scatter = np.abs(finite - np.median(finite)).mean()
        scales[part.name] = float(scatter or abs(finite[0]) or 1.0)

    def text(state: LimitState) -> str:
        texts = [text(part) for part in state.components]
        if not texts:
            return f"({state.definition.formula.text}) / {scales[state.name]!r}"
        function = "min" if state.definition.system == "series" else "max"
        return f"{function}({', '.join(texts)})" if len(texts) > 1 else texts[0]

    return g.quantity(text(g))
