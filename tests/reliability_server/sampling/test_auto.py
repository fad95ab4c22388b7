"""`auto` on the problems that mislead other methods."""

import tracemalloc

import numpy as np
import pytest
from scipy.special import ndtr

from benchmarks.black_box import black_box
from benchmarks.held_out import HELD_OUT
from benchmarks.problems import PROBLEMS
from reliability_server import Study
from reliability_server.design_points import DesignPoint
from reliability_server.guided.planes import Planes
from reliability_server.guided.screening import ScreenedSampler
from reliability_server.methods import auto
from tests.support import limit_state

STANDARD = {"distribution": "normal", "mean": 0, "std": 1}


def run(g, seed=0, **keys):
    return auto.run(g, auto.Options(**keys), np.random.default_rng(seed))


@pytest.mark.parametrize(
    ("name", "most_runs", "estimator"),
    [
        ("RP28", 400, "guided"),
        ("RP35", 600, "guided"),
        ("RP63", 2000, "guided"),
        ("RP89", 400, "guided"),
        ("RP110", 1200, "guided"),
        ("rare plane", 400, "guided"),
        ("hidden mode, 50", 1500, "guided"),
        ("hidden mode, 1000, gradients", 700, "guided"),
        ("island beside a plane", 2000, "guided"),
        ("noisy, 30", 6000, "guided"),
        ("series system, 40, gradients", 700, "guided"),
        ("parallel system", 1500, "guided"),
        ("pass or fail, 2", 8000, "adaptive_sampling"),
    ],
)
def test_hard_problems(name, most_runs, estimator):
    problem = (PROBLEMS | HELD_OUT)[name]
    g = black_box(problem.limit_state())
    result = run(g)
    assert result.pf == pytest.approx(problem.pf, rel=0.15)
    assert result.cov <= 0.05
    assert not result.warnings
    assert result.details["estimator"] == estimator
    assert g.runs.evaluations <= most_runs
    assert 2 <= len(result.explanation) <= 4


@pytest.mark.parametrize("variant", ["reordered", "rotated", "scaled_down", "scaled_up"])
def test_a_disguise_changes_nothing(variant):
    problem = PROBLEMS["RP35"].variant(variant)
    assert run(problem.limit_state()).pf == pytest.approx(problem.pf, rel=0.15)


def test_a_tight_target_is_met():
    problem = PROBLEMS["RP22"]
    result = run(problem.limit_state(), target_cov=0.005)
    assert result.cov <= 0.005
    assert result.details["estimator"] == "guided"
    assert result.pf == pytest.approx(problem.pf, rel=0.0175)


def test_the_candidates_of_a_large_batch_take_bounded_memory():
    g, rng = limit_state("3.6 - u1", 40), np.random.default_rng(0)
    points = [DesignPoint("converged", 3.6 * way, 0.0, -way, 3.6) for way in np.eye(40)]
    sampler = ScreenedSampler(g, Planes(points).cloud(rng), rng, 0.001, 0)

    def peak(runs):
        tracemalloc.start()
        sampler.draw(runs)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(2048) < 1.5 * peak(1024)


def test_the_result_says_what_was_not_checked():
    g = limit_state("min(3 - u1, 3 - u2)", 2)
    assert "2 modes of failure one by one. Not ruled out" in run(g).explanation[-1]
    assert run(black_box(g)).explanation[-1].startswith("Not ruled out")


def test_signs_alone_among_many_inputs_fall_back_on_subsets():
    g = limit_state("where(u1 + u2 > 3.2, -1, 1)", 30)
    result = run(g, target_cov=0.1)
    assert result.pf == pytest.approx(ndtr(-3.2 / 2**0.5), rel=0.3)
    assert "fell back" in result.explanation[-2]


@pytest.mark.parametrize("inputs", [2, 30])
def test_a_limit_state_that_no_input_moves_is_refused_early(inputs):
    g = limit_state("100 + 0 * u1", inputs)
    result = run(g)
    assert (result.pf, result.warnings[0].code) == (None, "no_failure")
    assert "one value" in result.warnings[0].message
    assert g.runs.evaluations < 1500


def test_the_seed_decides_everything():
    first, again, other = (run(PROBLEMS["RP75"].limit_state(), seed) for seed in (1, 1, 2))
    assert first == again
    assert first.pf != other.pf


def test_a_search_that_the_budget_cuts_short_is_told():
    result = run(limit_state("3 - u1", 2, budget=400), probes=200)
    assert "regions_missed" in [warning.code for warning in result.warnings]


def study_of(function, inputs):
    variables = {f"u{k + 1}": STANDARD for k in range(inputs)}
    return Study(variables=variables, limit_states={"g": function}).run().analyses[0]


def test_a_model_that_breaks_down_only_far_out_does_no_harm():
    result = study_of(lambda u1, u2, **_: np.nan if u2 < -5.5 else 3 - u1, 6)
    assert result.pf == pytest.approx(ndtr(-3), rel=0.15)
    assert not result.warnings
    assert "moved in" in result.explanation[0]


def test_a_model_that_breaks_down_as_often_as_it_fails_is_not_passed_over():
    def g(u1, **others):
        return np.nan if sum(others.values()) > 2.6 * 29**0.5 else 4 - u1

    result = study_of(g, 30)
    assert {"failed_probes", "failed_run"} & {warning.code for warning in result.warnings}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("text", ["max(0, 3 - u1)", "1e300 * (3 - u1)"])
def test_a_plateau_at_zero_and_huge_values(text):
    assert run(limit_state(text, 2)).pf == pytest.approx(ndtr(-3), rel=0.175)


def test_a_mode_that_another_drowns_in_the_probes_is_found_or_warned_of():
    problem = HELD_OUT["hidden beside concave, 30"]
    result = run(black_box(problem.limit_state()), seed=10013)
    warned = "regions_missed" in [warning.code for warning in result.warnings]
    assert warned or result.pf == pytest.approx(problem.pf, rel=0.175)
