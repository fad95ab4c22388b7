"""The standard normal law, accurate far into both tails."""

import math

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from protocol.arrays import Floats

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def log_density(z: Floats) -> Floats:
    return -z * z / 2 - _LOG_ROOT_TWO_PI


def from_log_tails(log_below: Floats, log_above: Floats) -> Floats:
    """The z with these probabilities below and above it, from the one that keeps its digits."""
    z = ndtri_exp(np.minimum(np.minimum(log_below, log_above), 0.0))
    return np.asarray(np.where(log_below <= log_above, z, -z))


def log_between(low: Floats, high: Floats) -> Floats:
    """The logarithm of the probability of low < z < high."""
    mirrored = low > 0
    near = log_ndtr(np.where(mirrored, -low, high))
    far = log_ndtr(np.where(mirrored, -high, low))
    with np.errstate(all="ignore"):
        return np.where(low < high, near + np.log(-np.expm1(far - near)), -np.inf)


def quadrature() -> tuple[Floats, Floats]:
    """Nodes and weights for an expectation. The trapezoid rule copes with kinks and heavy tails."""
    z = np.arange(-3600, 3601) / 100
    return z, np.exp(log_density(z)) / 100


def tail(beta: float) -> float:
    """Φ(-beta)."""
    return math.erfc(beta / math.sqrt(2)) / 2


def hazard(beta: float) -> float:
    """φ(beta) / Φ(-beta), which is also the mean of z beyond beta."""
    return math.sqrt(2 / math.pi) / float(erfcx(beta / math.sqrt(2)))


def index_of(log_probability: float) -> float:
    """The beta whose tail has this logarithm."""
    return -float(ndtri_exp(log_probability))
