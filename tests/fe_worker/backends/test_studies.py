"""Whole studies through each back end, against closed forms and published values."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import log_ndtr

from reliability_server import Study
from tests.pool_support import Cluster, free_address
from tests.support import EXAMPLES, betalink

SOIL = """
import openseespy.opensees as ops

X = [0, 1.25, 2.5, 3.75, 5, 7, 10, 15, 24, 38, 60]
Y = [0, 10, 17, 22, 25, 27, 28.5, 29.5, 30]

def build(E):
    ops.model('basic', '-ndm', 2, '-ndf', 2)
    ops.nDMaterial('ElasticIsotropic', 1, E, 0.3)
    for n, (x, y) in enumerate(((x, y) for y in Y for x in X), 1):
        ops.node(n, float(x), float(y))
        ops.fix(n, int(x in (0, 60)), int(y == 0))
        if x and y:
            ops.element('quad', n, n - 12, n - 11, n, n - 1, 1.0, 'PlaneStrain', 1)
    ops.timeSeries('Linear', 1); ops.pattern('Plain', 1, 1)
    for n in range(89, 94):
        ops.load(n, 0.0, -0.125 if n in (89, 93) else -0.25)
    ops.system('BandSPD'); ops.numberer('RCM'); ops.constraints('Plain')
    ops.integrator('LoadControl', 1.0); ops.algorithm('Linear'); ops.analysis('Static')
"""


def example(name, overrides=None):
    study = Study.load(EXAMPLES / name / f"{name}.toml", overrides)
    (result,) = study.run(workers=1, store=False).analyses
    return result


def power_law_beta(margin, *terms):
    """Of a product of lognormals to powers, given as (c.o.v., power), which is `margin` at the
    means and fails at 1."""
    variances, powers = np.log1p(np.array(terms)[:, 0] ** 2), np.array(terms)[:, 1]
    return (np.log(margin) - powers @ variances / 2) / np.sqrt(powers**2 @ variances)


@pytest.mark.parametrize("name", ["skfem", "calculix", "opensees", "umbridge"])
def test_changing_the_model_alone_changes_the_solver(name, tmp_path, request, monkeypatch):
    path = EXAMPLES / "foundation.toml"
    model = {"backend": name}
    if name == "skfem":
        model = tomllib.loads(path.read_text())["model"]
    elif name == "calculix":
        request.getfixturevalue("ccx")
        shutil.copytree(EXAMPLES / "calculix_foundation", tmp_path, dirs_exist_ok=True)
        model = tomllib.loads((tmp_path / "calculix_foundation.toml").read_text())["model"]
    elif name == "opensees":
        request.getfixturevalue("opensees")
        (tmp_path / "soil.py").write_text(SOIL)
        model |= {"function": "soil.py:build", "responses": {"uy": {"node": 89, "displacement": 2}}}
    else:
        url = request.getfixturevalue("serve")(Path(__file__).with_name("umbridge_server.py"))
        model |= {"url": url, "name": "foundation", "inputs": ["E"], "responses": ["uy"]}
    monkeypatch.chdir(tmp_path)
    study = Study(
        variables={"E": {"distribution": "lognormal", "mean": 50, "cov": 0.2}},
        model=model,
        limit_states={"settlement": "0.1 + uy"},
    )
    (result,) = study.run(workers=1, method="form").analyses
    assert result.beta == pytest.approx(power_law_beta(0.1 / 0.05425627, (0.2, 1)), abs=1e-3)


@pytest.mark.parametrize("gradient", ["auto", "finite_difference"])
def test_the_bridge_in_opensees(opensees, gradient):
    result = example("opensees_bridge", {"analyses[0].gradient": gradient})
    assert result.beta == pytest.approx(3.1721, abs=1e-4)
    assert (result.gradient_evaluations > 0) == (gradient == "auto") == (result.evaluations < 20)


def test_the_elastoplastic_hanger_in_calculix(ccx):
    def margin(u):
        """The load that the bars carry at the allowed elongation, less the load on them."""
        spread = np.sqrt(np.log1p(np.array([0.04, 0.07]) ** 2))
        modulus, strength = [210000, 355] * np.exp(spread * u[:2] - spread**2 / 2)
        load = 38000 * (1 - 0.15 * 6**0.5 / np.pi * (np.euler_gamma + np.log(-log_ndtr(u[2]))))
        strain = 2.8 / np.array([1000, 2000])
        hardened = (strength + 2000 * strain) / (1 + 2000 / modulus)
        return (100 * np.minimum(modulus * strain, hardened).sum() - load) / 1e4

    exact = minimize(lambda u: u @ u, [0, 0, 3], constraints={"type": "eq", "fun": margin})
    assert example("calculix_plastic").beta == pytest.approx(exact.fun**0.5, abs=1e-3)


def test_a_random_field_in_calculix(ccx):
    # Sudret & Der Kiureghian (2000), part II, table 5.9, with the field at the integration points.
    assert example("calculix_foundation").beta == pytest.approx(3.452, abs=0.005)


@pytest.mark.parametrize("name", ["command_beam", "umbridge_beam"])
def test_the_beam(name, request):
    overrides = {}
    if name == "umbridge_beam":
        overrides["model.url"] = request.getfixturevalue("serve")(EXAMPLES / name / "server.py")
    margin = 6 / 250 / (5e4 * 6**3 / (48 * 2.1e11 * 8.4e-5))
    exact = power_law_beta(margin, (0.05, 1), (0.05, 1), (0.2, -1))
    assert example(name, overrides).beta == pytest.approx(exact, abs=1e-3)


def test_the_cantilevers_frequency():
    frequency = 1.875104**2 / (2 * np.pi * 2**2) * np.sqrt(2.1e11 * 0.1**2 / 12 / 7850)
    exact = power_law_beta(frequency / 16, (0.08, 0.5), (0.03, -0.5), (0.06, 1))
    assert example("python_frequency").beta == pytest.approx(exact, abs=1e-3)


def test_printing_spoils_nothing_and_an_edited_helper_reuses_nothing(tmp_path):
    (tmp_path / "study.toml").write_text("""
        variables.a = { distribution = "normal", mean = 0, std = 1 }
        model = { backend = "python", function = "model.py:f", responses = ["y"] }
        limit_states.g = "y"
    """)
    (tmp_path / "model.py").write_text(
        "import ctypes, os\nprint('{')\ndef f(a):\n import helper\n print('[')\n"
        " os.write(1, b'\\xff]')\n ctypes.pythonapi.PySys_WriteStdout(b'}')\n"
        " if os.name == 'posix': ctypes.CDLL(None).puts(b'from C')\n return {'y': helper.K - a}"
    )
    for limit, reuses in ((2, False), (2, True), (3, False)):
        (tmp_path / "helper.py").write_text(f"K = {limit}")
        flags = ("--method", "form", "--workers", 1, "--json")
        done = betalink("run", "study.toml", *flags, cwd=tmp_path, errors="replace")
        (result,) = json.loads(done.stdout)["analyses"]
        assert result["beta"] == pytest.approx(limit) and bool(result["reused"]) == reuses


@pytest.mark.parametrize("name", ["python_frequency", "command_beam", "calculix_foundation"])
def test_another_machine_gets_every_file(name, tmp_path, request):
    folder = shutil.copytree(EXAMPLES / name, tmp_path / "étude 1")
    if name == "python_frequency":
        (folder / "parts").mkdir()
        (folder / "cantilever.py").rename(folder / "parts" / "beam.py")
        (folder / "factor.txt").write_text("1")
        (folder / "cantilever.py").write_text(
            "FACTOR = float(open('factor.txt').read())\n"
            "def first_mode(E, density, depth, length):\n"
            "    from parts import beam\n"
            "    return beam.first_mode(FACTOR * E, density, depth, length)"
        )
    elif name == "calculix_foundation":
        request.getfixturevalue("ccx")
    with Cluster(tmp_path) as cluster:
        driver = cluster.run(folder / f"{name}.toml", "--workers", 0, "--listen", free_address())
        cluster.worker(driver.address)
        beta = driver.analysis()["beta"]
    expected = {"python_frequency": 3.580, "command_beam": 3.088, "calculix_foundation": 3.449}
    assert beta == pytest.approx(expected[name], abs=1e-3)
