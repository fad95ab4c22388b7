"""A design point on a kink or a jump of the limit state, by cutting planes (Kelley 1960).

The far side of the surface is modelled as an intersection of half-spaces, one from each
linearisation. Its nearest point is the answer once it lies on the surface, and all the planes that
hold it in place were taken close by.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from protocol.arrays import Floats
from reliability_server.design_points.jumps import Jump, find_jump
from reliability_server.design_points.point import Plane, norm
from reliability_server.design_points.terrain import Terrain
from reliability_server.probability.multinormal import nearest_in_all

_REACH = 4.0


class Corner(NamedTuple):
    plane: Plane  # the weighted mean of the faces, at the corner
    faces: list[tuple[float, Plane]]


def find_corner(
    terrain: Terrain, planes: Sequence[Plane], tolerance: float, record: Callable[[Plane], None]
) -> Corner | None:
    """Start from these planes, the best one last. `record` hears of each iterate."""
    planes, u = list(planes), planes[-1].u
    near = max(10 * tolerance, 0.0 if terrain.exact else 8 * terrain.differences.step)
    for _ in range(30 + 2 * min(terrain.dimension, 20)):
        corner = _corner_of(planes)
        if corner is None:
            return None
        step = corner.plane.u - u
        u = u + step * min(1.0, _REACH / max(norm(step), 1e-300))
        value = terrain.value(u)
        if not np.isfinite(value):
            return None
        mean = corner.plane._replace(u=u, value=value)
        record(mean)
        faces = [face for _, face in corner.faces]
        gap = value / max(face.slope for face in faces)
        allowed = max(0.1 * tolerance, 2 * terrain.blur(mean)[0])
        if gap > allowed or norm(step) > _REACH:
            planes = [*planes[-20:], terrain.plane(u)]
        elif gap >= -allowed and all(norm(face.u - u) <= near for face in faces):
            return Corner(mean, corner.faces)
        else:
            planes = _faces_around(terrain, faces, u, max(near / 2, -2 * gap))
        planes = [plane for plane in planes if plane.usable]
    return None


def _corner_of(planes: list[Plane]) -> Corner | None:
    """Old planes that contradict the newer ones are forgotten."""
    for first in range(len(planes)):
        kept = planes[first:]
        normals, distances = [p.normal for p in kept], [p.distance for p in kept]
        if solution := nearest_in_all(np.array(normals), np.array(distances)):
            u, multipliers = solution
            weights = multipliers / [plane.slope for plane in kept]
            if not weights.any():
                return None
            faces = [(w / weights.sum(), p) for w, p in zip(weights, kept, strict=True) if w > 0]
            gradient = np.sum([weight * plane.gradient for weight, plane in faces], axis=0)
            return Corner(Plane(u, 0.0, gradient), faces)
    return None


def _faces_around(terrain: Terrain, faces: list[Plane], u: Floats, offset: float) -> list[Plane]:
    """Each face taken anew, a little way from `u` on the side where it rules."""
    ways = np.linalg.pinv(np.array([face.gradient for face in faces]) / faces[0].slope).T
    fresh: list[Plane | None] = []
    for face, way in zip(faces, ways, strict=True):
        if isinstance(face, Jump):
            across = offset * face.normal
            fresh.append(find_jump(terrain, u + across, u - across, face.slope))
        else:
            way = 2 * way - ways.sum(axis=0)
            fresh.append(terrain.plane(u + offset * way / (norm(way) or 1.0)))
    return [plane for plane in fresh if plane is not None]
