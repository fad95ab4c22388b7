"""The design point that `auto` reports."""

import numpy as np
from scipy.optimize import minimize

from protocol.arrays import Floats
from reliability_server.design_points import DesignPoint, find_design_point
from reliability_server.guided.cloud import Cloud
from reliability_server.guided.exploration import Exploration


def nearest_design_point(exploration: Exploration, cloud: Cloud) -> DesignPoint | None:
    """A short search on the true model, from the best point known. None if that is not enough."""
    g, points = exploration.g, exploration.scout.points
    if exploration.reduced or cloud.surrogate is not exploration.guide:
        start = points[0].u if points else None
    else:
        start = _on_guide(exploration, cloud)
    if start is None:
        return None
    most = 4 * (exploration.scout.gradient_cost + 2)
    point = find_design_point(g, start, tolerance=0.02, max_runs=min(most, g.remaining))
    return point if point.converged else None


def _on_guide(exploration: Exploration, cloud: Cloud) -> Floats | None:
    model = exploration.guide.model
    at_origin = float(model.mean(0 * cloud.z[:1])[0])
    beyond = cloud.z[(cloud.means <= 0) == (at_origin > 0)]
    if not len(beyond) or at_origin == 0:
        return None
    start = beyond[np.argmin((beyond**2).sum(axis=1))]
    steps = 1e-3 * np.eye(len(start))
    surface = {
        "type": "eq",
        "fun": lambda u: model.mean(u[None]) / at_origin,
        "jac": lambda u: (model.mean(u + steps) - model.mean(u - steps)) / (2e-3 * at_origin),
    }
    limits = {"maxiter": 15, "ftol": 1e-4}
    best = minimize(lambda u: (u @ u / 2, u), start, jac=True, constraints=surface, options=limits)
    nearer = best.success and best.x @ best.x <= start @ start
    return np.asarray(best.x if nearer else start)
