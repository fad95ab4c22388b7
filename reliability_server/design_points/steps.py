"""Where to go next from the linearisations so far."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats
from reliability_server.design_points.point import Plane, norm

_MEMORY = 8
_FLATTEST = 0.15  # the least curvature of the distance along the surface that a step relies on


class Step(NamedTuple):
    """The path t * straight + t² * bend, from t = 0 to 1."""

    straight: Floats
    bend: Floats

    def at(self, t: float) -> Floats:
        return t * self.straight + t * t * self.bend


def hlrf_step(here: Plane) -> Step:
    """To the nearest point of the tangent plane (Sudret & Der Kiureghian 2000, I, 4.42)."""
    return Step(here.distance * here.normal - here.u, np.zeros(len(here.u)))


def curved_step(planes: Sequence[Plane]) -> Step:
    """The same step on a surface with the curvature that the past gradients show.

    It is a quasi-Newton step on the Lagrangian (Nocedal & Wright 2006, 18.3), in the few directions
    that the search has explored. Without past gradients it is that of HLRF.
    """
    here, planes = planes[-1], planes[-_MEMORY:]
    if len(planes) == 1:
        return hlrf_step(here)
    spanning = [here.normal, *(p.u for p in planes), *(p.normal for p in planes[:-1])]
    basis = np.linalg.qr(np.transpose(spanning))[0]
    basis[:, 0] = here.normal
    curvature = _curvature(planes, basis)
    forward = _distance_to_zero(here.gap, float(curvature[0, 0]))
    radius = max(float(here.normal @ here.u) + forward, 0.0)
    stiffness, axes = np.linalg.eigh(np.eye(len(curvature) - 1) + radius * curvature[1:, 1:])
    pull = basis[:, 1:].T @ here.u + radius * curvature[1:, 0] * forward
    sideways = -axes @ (axes.T @ pull / np.maximum(np.abs(stiffness), _FLATTEST))
    rise = sideways @ (curvature[1:, 1:] @ sideways / 2 + curvature[1:, 0] * forward)
    bend = np.clip(rise, -norm(np.append(sideways, 0)), norm(np.append(sideways, 0)))
    return Step(basis @ np.append(forward, sideways), bend * here.normal)


def _curvature(planes: Sequence[Plane], basis: Floats) -> Floats:
    """The Hessian over the gradient's length, by symmetric rank-one updates.

    That ratio stays nearly constant where the function itself grows like an exponential.
    """
    curvature = np.zeros((basis.shape[1],) * 2)
    for a, b in pairwise(planes):
        move = (b.u - a.u) @ basis
        growth = math.log(b.slope) - math.log(a.slope)
        change = (a.normal - b.normal - growth * (a.normal + b.normal) / 2) @ basis
        miss = change - curvature @ move
        if abs(miss @ move) > 0.2 * norm(miss) * norm(move):
            curvature += np.outer(miss, miss) / (miss @ move)
        elif move @ move > 0:  # Powell's update, which has no small denominator
            unit = move / (move @ move)
            curvature += np.outer(miss, unit) + np.outer(unit, miss)
            curvature -= (miss @ move) * np.outer(unit, unit)
    return curvature


def _distance_to_zero(gap: float, curvature: float) -> float:
    """Along the normal, for an exponential with this curvature over slope; near `gap`."""
    x = max(-curvature * gap, -0.8)
    return gap * (max(math.log1p(x) / x, 0.3) if abs(x) > 1e-9 else 1.0)
