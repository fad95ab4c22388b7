"""Whether a result meets its target."""

import math

from reliability_server.results import Result

# Warnings that the figures allow for. After any other of a method's own, Pf may be too low.
_ALLOWED_FOR = {"failed_runs", "no_failure", "budget"}


def verdict_on(result: Result, target_beta: float | None) -> str | None:
    """The target is met only if the whole interval meets it, and the method has no doubts."""
    if target_beta is None:
        return None
    verdict = _by_figures(result, target_beta)
    doubted = any(notice.code not in _ALLOWED_FOR for notice in result.warnings)
    return "undecided" if verdict == "met" and doubted else verdict


def _by_figures(result: Result, target_beta: float) -> str | None:
    target_pf = math.erfc(target_beta / math.sqrt(2)) / 2
    if result.interval is not None:
        if result.interval[1] <= target_pf:
            return "met" if result.pf is not None or result.interval[0] == 0 else "undecided"
        decided = result.pf is not None and result.interval[0] > target_pf
        return "not_met" if decided else "undecided"
    if result.beta is not None:
        # With several design points Pf is larger than the nearest one's beta implies.
        met = result.beta >= target_beta and (result.pf or 0.0) <= target_pf * (1 + 1e-9)
        return "met" if met else "not_met"
    return None if result.status == "converged" else "undecided"
