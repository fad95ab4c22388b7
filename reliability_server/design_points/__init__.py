"""The search for design points: those of the surface G = 0 that are nearest to the origin."""

from reliability_server.design_points.point import DesignPoint
from reliability_server.design_points.search import find_design_point
from reliability_server.design_points.survey import Survey, find_design_points

__all__ = ["DesignPoint", "Survey", "find_design_point", "find_design_points"]
