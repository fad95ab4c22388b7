import re

import numpy as np
import pytest

from reliability_server import Study
from reliability_server.evaluation.noise import measure_noise

SOURCE = """
import math
def smooth(a, b): return {"y": a * math.exp(b), "unused": round(a, 1)}
def rounded(a, b): return {"y": float(f"{a * math.exp(b):.3e}"), "unused": 0}
def right(a, b): return {"y": {"a": math.exp(b), "b": a * math.exp(b)}, "unused": {"a": 0, "b": 0}}
def wrong(a, b): return {"y": {"a": math.exp(b), "b": math.exp(b)}, "unused": {"a": 0, "b": 0}}
def brink(a, b): return {"y": math.sqrt(2 - a), "unused": 0}
"""


@pytest.fixture
def check(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(SOURCE)
    variables = {
        "a": {"distribution": "normal", "mean": 2, "std": 0.2},
        "b": {"distribution": "normal", "mean": 1, "std": 0.1},
    }

    def check(function, **keys):
        model = {"backend": "python", "function": f"m.py:{function}", "responses": ["y", "unused"]}
        return Study(variables=variables, model=model | keys, limit_states={"g": "y"}).check(1)

    return check


def test_a_smooth_model_gets_no_advice(check):
    found = check("smooth")
    assert found.passed and not found.warnings and found.noise < 1e-14
    assert found.gradients["y"] == pytest.approx({"a": np.e, "b": 2 * np.e}, rel=1e-7)


def test_a_noisy_model_is_told_its_precision_and_then_left_alone(check):
    found = check("rounded")
    (notice,) = found.warnings
    advice = float(re.search(r"precision = (\S+)", notice.message)[1])
    assert notice.code == "noisy_model" and 5e-5 < advice < 5e-4
    assert found.gradients["y"] == pytest.approx({"a": np.e, "b": 2 * np.e}, rel=0.01)
    assert not check("rounded", precision=advice).warnings


def test_a_wrong_jacobian_fails_and_noise_does_not_fail_a_right_one(check):
    assert check("rounded", jacobian="m.py:right").passed
    found = check("rounded", jacobian="m.py:wrong")
    assert not found.passed and found.warnings[0].code == "gradient_mismatch"


def test_a_failure_beside_the_means_fails_the_check(check):
    found = check("brink")
    assert not found.passed and found.warnings[0].code == "failed_run"


@pytest.mark.parametrize("level", [1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("mean", [0, 10])
def test_noise_is_measured_within_a_factor_of_four(level, mean):
    rng = np.random.default_rng(1)

    def responses(u):
        return mean + np.sin(u[:, :1]) + level * max(mean, 1) * rng.uniform(-1, 1, (len(u), 1))

    assert level / 4 < measure_noise(responses, np.zeros(3), max(level**0.5, 1e-6)) < 4 * level


def test_a_reversed_limit_state_and_a_forgotten_variable_are_told():
    variables = {name: {"distribution": "normal", "mean": 1, "std": 1} for name in "ab"}
    study = Study(variables=variables, limit_states={"sound": "3 - a", "reversed": "a - 3"})
    told = {notice.code: notice.message for notice in study.check().warnings}
    assert ": reversed." in told["fails_at_means"] and ": b." in told["unused_variable"]
    doubts = ["likelier than not" in r.explanation[-1] for r in study.run(method="form").analyses]
    assert doubts == [False, True]


@pytest.mark.parametrize(("cov", "codes"), [(1.5, []), (10, ["large_cov"]), ("5", ["large_cov"])])
def test_a_cov_in_percent_is_told(cov, codes):
    variables = {"R": {"distribution": "lognormal", "mean": 210, "cov": cov}}
    result = Study(variables=variables, limit_states={"g": "R - 1"}).run(method="form").analyses[0]
    assert [notice.code for notice in result.warnings] == codes
