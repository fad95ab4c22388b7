from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

from protocol.errors import InputError
from protocol.model import FieldSite
from reliability_server.probability.fields.kernels import Kernel
from tests.reliability_server.fields.sites import (
    eigenvalues,
    error_of,
    expand,
    grid,
    modes_of,
    part_of,
    ring,
    table,
)

LINE = grid(np.linspace(0, 10, 101))
SQUARE = grid(np.linspace(0, 1, 13), np.linspace(0, 1, 13))
SOIL = grid(np.linspace(0, 60, 25), np.linspace(0, 30, 13))
ELL = part_of(SQUARE, (SQUARE.points < 0.5).any(axis=1))
SCHEMES = ["kl", "eole", "ose", "ole", "midpoint", "spatial_average", "shape_function"]


def exact_eigenvalues(width, length, count):
    """The roots of the two transcendental equations of Ghanem & Spanos, by bracketing."""
    a, c = width / 2, 1 / length

    def equation(w, k):
        sin, cos = np.sin(w * a), np.cos(w * a)
        return w * cos + c * sin if k % 2 else c * cos - w * sin

    step = np.pi / (2 * a)
    roots = [optimize.brentq(equation, k * step, (k + 1) * step, k, 1e-15) for k in range(count)]
    return 2 * c / (np.array(roots) ** 2 + c**2)


@pytest.mark.parametrize("length", [0.5, 5, 1000])
def test_closed_form_eigenvalues(length):
    found = eigenvalues(LINE, modes_of(LINE, length=length, terms=10))
    assert found == pytest.approx(exact_eigenvalues(10, length, 10), rel=1e-5)


def test_numerical_eigenvalues_and_modes_match_the_closed_form_on_a_line():
    # An angle changes nothing in an isotropic kernel, but rules out the closed form.
    edge = grid(np.linspace(0, 10, 101), 3)
    numerical = modes_of(edge, length=5, angle=90, terms=10)
    assert eigenvalues(edge, numerical) == pytest.approx(exact_eigenvalues(10, 5, 10), rel=1e-3)
    assert np.abs(numerical) == pytest.approx(np.abs(modes_of(edge, length=5, terms=10)), abs=1e-3)


def test_numerical_eigenvalues_match_the_closed_form_on_a_rectangle():
    products = np.outer(exact_eigenvalues(60, 40, 10), exact_eigenvalues(30, 10, 10))
    turned = modes_of(SOIL, length=[10, 40], angle=90, separable=True, terms=10)
    assert eigenvalues(SOIL, turned) == pytest.approx(np.sort(products, None)[:-11:-1], rel=0.015)


def test_variance_errors_of_the_foundation():
    keys = {"length": [10000, 30], "separable": True}
    errors = [error_of(SOIL, terms=terms, **keys) for terms in (1, 2, 3, 4)]
    assert errors == pytest.approx([0.263, 0.125, 0.080, 0.059], abs=6e-4)


# Sudret & Der Kiureghian (2000), part II, table 4.2: by the grid's cells in a correlation length.
TABLE_4_2 = {
    2: [0.467, 0.236, 0.151, 0.085, 0.048],
    3: [0.462, 0.228, 0.143, 0.078, 0.041],
    4: [0.461, 0.226, 0.140, 0.076, 0.038],
    5: [0.460, 0.225, 0.139, 0.075, 0.037],
    10: [0.459, 0.224, 0.138, 0.074, 0.036],
}


def plotted_errors(**keys):
    """The report's figures are plain means over 20 x 20 points, which overweigh the borders."""
    points = np.reshape(np.meshgrid(np.linspace(0, 60, 20), np.linspace(0, 30, 20)), (2, -1)).T
    site = FieldSite(points, np.full(400, 4.5), np.arange(400), SOIL.box)
    return 1 - np.cumsum(np.mean(modes_of(site, **keys) ** 2, axis=0))


@pytest.mark.parametrize("cells", TABLE_4_2)
def test_eole_errors_of_table_4_2(cells):
    keys = {"correlation": "squared_exponential", "expansion": "eole", "spacing": 30 / cells}
    assert plotted_errors(length=30, terms=5, **keys) == pytest.approx(TABLE_4_2[cells], abs=7e-4)


def test_variance_errors_of_table_5_4():
    errors = plotted_errors(length=[10000, 10], separable=True, terms=10)[[0, 1, 2, 3, 4, 9]]
    assert errors == pytest.approx([0.550, 0.335, 0.232, 0.175, 0.140, 0.071], abs=5e-4)


def test_a_ring_has_fourier_modes():
    """On the unit circle exp(-r²) has the eigenvalues 2 pi exp(-2) I_k(2), twice each but k = 0."""
    site = ring(900)
    modes = modes_of(site, correlation="squared_exponential", length=1, terms=7)
    exact = 2 * np.pi * special.ive([0, 1, 1, 2, 2, 3, 3], 2)
    assert eigenvalues(site, modes) == pytest.approx(exact, rel=1e-5)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("site", [SQUARE, ELL, ring(80)], ids=["square", "ell", "ring"])
def test_every_scheme_reaches_five_per_cent_and_the_covariance(scheme, site):
    expansion = expand(site, correlation="matern", length=[1.0, 0.6], expansion=scheme)
    modes, error = expansion.bases["f"].modes, expansion.summary["f"]["variance_error"]
    r = 3**0.5 * cdist(site.points / [1.0, 0.6], site.points / [1.0, 0.6])
    assert 0.01 < error <= 0.05
    assert np.abs(modes @ modes.T - (1 + r) * np.exp(-r)).mean() < 0.05
    assert expansion.warnings == ()


@pytest.mark.parametrize("site", [LINE, ELL, grid(*[np.linspace(0, 1, 5)] * 3)])
def test_the_default_takes_no_more_terms_than_it_needs(site):
    summary = expand(site, length=4).summary["f"]
    assert summary["variance_error"] <= 0.05 < error_of(site, length=4, terms=summary["terms"] - 1)


def test_no_scheme_beats_karhunen_loeve():
    errors = [error_of(LINE, length=5, terms=4, expansion=s) for s in SCHEMES if s != "ole"]
    assert errors[0] < min(errors[1:]) + 1e-4
    assert max(errors) < 1.25 * errors[0]


def test_midpoint_and_average_on_cells_have_their_closed_forms():
    """A cell of width h has exp(-h / 2) between its middle and its end, and so on (Vanmarcke)."""
    site, keys = grid(np.linspace(0, 4, 401)), {"length": 2, "spacing": 1, "terms": 4}
    middle = modes_of(site, expansion="midpoint", **keys)
    assert (middle @ middle[0])[::200] == pytest.approx(np.exp(-np.arange(4) / 2))
    assert error_of(site, expansion="midpoint", **keys) == pytest.approx(
        2 - 8 * (1 - np.exp(-0.25)), rel=1e-6
    )
    reduction = 8 * (0.5 - 1 + np.exp(-0.5))
    average = modes_of(site, expansion="spatial_average", **keys)
    assert np.sum(average**2, axis=1) == pytest.approx(reduction, rel=1e-5)
    assert error_of(site, expansion="spatial_average", **keys) == pytest.approx(1 - reduction, 1e-4)


def test_interpolation_between_two_nodes_has_its_closed_forms():
    site = grid(np.linspace(0, 1, 11))
    s, rho = site.points[:, 0], np.exp(-1)
    linear = modes_of(site, expansion="shape_function", length=1, spacing=1, terms=2)
    assert np.sum(linear**2, axis=1) == pytest.approx(s**2 + (1 - s) ** 2 + 2 * rho * s * (1 - s))
    best = modes_of(site, expansion="ole", length=1, spacing=1)
    bridge = (1 - np.exp(-2 * s)) * (1 - np.exp(-2 * (1 - s))) / (1 - rho**2)
    assert 1 - np.sum(best**2, axis=1) == pytest.approx(bridge)


def test_the_first_orthogonal_term_is_the_average():
    assert error_of(LINE, expansion="ose", length=10, terms=1) == pytest.approx(1 - 2 / np.e, 1e-4)


@pytest.mark.parametrize("smoothness", [0.3, 0.5, 1, 1.5, 2.5, 7.2])
@pytest.mark.parametrize("separable", [False, True])
def test_matern_against_its_definition(smoothness, separable):
    def matern(r):
        t = np.sqrt(2 * smoothness) * r
        return 2 * (t / 2) ** smoothness * special.kv(smoothness, t) / special.gamma(smoothness)

    keys = {"correlation": "matern", "smoothness": smoothness, "separable": separable}
    kernel = Kernel.of(table(length=[2, 0.5], **keys), 2)
    found = kernel(np.zeros((1, 2)), np.array([[0, 0], [0.6, 0.2], [1e6, 0]]))[0]
    assert found == pytest.approx([1, matern(0.3) * matern(0.4) if separable else matern(0.5), 0])


def test_an_angle_turns_the_long_axis():
    kernel = Kernel.of(table(length=[10, 1], angle=30), 2)
    along, across = [np.cos(np.pi / 6), 0.5], [-0.5, np.cos(np.pi / 6)]
    assert kernel(np.zeros((1, 2)), np.array([along, across]))[0] == pytest.approx(
        np.exp([-0.1, -1])
    )


def test_an_edge_and_a_face_have_the_modes_of_a_line_and_a_rectangle():
    x, y = np.linspace(0, 3, 7), np.linspace(0, 2, 5)
    assert modes_of(grid(7, x, -1), length=[1, 2, 3]) == pytest.approx(modes_of(grid(x), length=2))
    keys = {"correlation": "squared_exponential", "length": 2}
    assert modes_of(grid(x, y, 5), **keys) == pytest.approx(modes_of(grid(x, y), **keys))


def test_an_inclined_edge_has_the_eigenvalues_of_a_line():
    along = np.array([0.6, -0.8])
    site = replace(LINE, points=LINE.points * along, box=np.array([[0, -8.0], [6, 0]]))
    found = eigenvalues(site, modes_of(site, length=5, terms=5))
    assert found == pytest.approx(exact_eigenvalues(10, 5, 5), rel=2e-3)


def test_a_frame_whose_length_equals_its_area_is_not_taken_for_a_box():
    x = np.linspace(0, 4, 9)
    sides = [grid(x, 0), grid(x, 4), grid(0, x), grid(4, x)]
    points, weights = (
        np.concatenate([getattr(s, k) for s in sides]) for k in ("points", "weights")
    )
    site = FieldSite(points, weights, np.arange(64) // 2, np.array([[0.0, 0], [4, 4]]))
    expansion = expand(site, length=3, separable=True, terms=6)
    captured = eigenvalues(site, expansion.bases["f"].modes).sum() / 16
    assert expansion.summary["f"]["variance_error"] == pytest.approx(1 - captured)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_single_point_is_a_random_variable(scheme):
    modes = modes_of(grid(1, 2), correlation="matern", length=1, expansion=scheme)
    assert modes == pytest.approx(np.ones((1, 1)))


def test_in_a_box_the_modes_do_not_depend_on_the_mesh():
    coarse = grid([0, 0.3, 1], [0, 0.5, 1])
    both = [
        np.concatenate([getattr(s, k) for s in (coarse, SQUARE)]) for k in ("points", "weights")
    ]
    merged = FieldSite(both[0], both[1] / 2, np.arange(len(both[1])), coarse.box)
    assert modes_of(merged, length=2, terms=8)[:16] == pytest.approx(
        modes_of(coarse, length=2, terms=8)
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("site", [SQUARE, ring(60)], ids=["square", "ring"])
def test_modes_survive_another_eigensolver_and_another_numbering(scheme, site, monkeypatch):
    """Both regions have repeated eigenvalues, within which a solver may return any axes."""
    keys = {"correlation": "squared_exponential", "length": 0.7, "expansion": scheme}
    expected = modes_of(site, **keys)
    rng, eigh = np.random.default_rng(1), np.linalg.eigh

    def in_other_axes(matrix):
        turn = np.linalg.qr(rng.normal(size=matrix.shape))[0]
        values, vectors = eigh(turn.T @ matrix @ turn)
        return values, turn @ vectors

    monkeypatch.setattr(np.linalg, "eigh", in_other_axes)
    order = rng.permutation(len(site.points))
    shuffled = FieldSite(site.points[order], site.weights[order], site.cells[order], site.box)
    assert modes_of(shuffled, **keys) == pytest.approx(expected[order], abs=1e-8)


@pytest.mark.parametrize("separable", [True, False])
def test_more_terms_leave_the_earlier_ones_as_they_are(separable):
    cube = grid(*[np.linspace(0, 1, 4)] * 3)
    many = modes_of(cube, length=1, separable=separable, terms=40)
    for terms in (2, 3, 6, 21):
        few = modes_of(cube, length=1, separable=separable, terms=terms)
        assert few == pytest.approx(many[:, :terms], abs=1e-12)


def test_many_points_on_a_disc_give_the_error_that_is_reported():
    fine = grid(np.linspace(-1, 1, 71), np.linspace(-1, 1, 71))
    disc = part_of(fine, np.hypot(*fine.points.T) < 1)
    expansion = expand(disc, correlation="matern", length=0.7, max_error=0.02)
    captured = eigenvalues(disc, expansion.bases["f"].modes).sum() / disc.weights.sum()
    assert expansion.summary["f"]["variance_error"] == pytest.approx(1 - captured)
    assert 0.018 < 1 - captured <= 0.02


def codes(site, **keys):
    return [notice.code for notice in expand(site, **keys).warnings]


def test_a_small_part_that_the_terms_leave_out_is_named():
    line = grid([*np.linspace(0, 10, 11), 50, 50.2])
    apart = part_of(line, line.cells != 10)
    keys = {"correlation": "squared_exponential", "length": 4, "std": 0.1}
    (notice,) = expand(apart, **keys).warnings
    assert (
        notice.code == "field_variance_error" and "100 % of its variance at (50." in notice.message
    )
    assert codes(apart, max_error=0.01, **keys) == []
    assert np.sum(modes_of(apart, max_error=0.01, **keys)[-1] ** 2) == pytest.approx(0.01, 0.01)


def test_warnings():
    assert codes(LINE, length=0.21) == []
    assert codes(LINE, length=0.19) == ["coarse_mesh"]
    assert codes(SOIL, length=[1000, 5.1], separable=True) == []
    assert codes(SOIL, length=[1000, 4.9], separable=True) == ["coarse_mesh"]
    assert codes(ring(20), length=0.5, terms=20) == ["coarse_mesh"]
    assert codes(LINE, length=1, terms=2) == ["field_variance_error"]
    assert codes(LINE, length=0.5, expansion="midpoint") == ["field_variance_error"]
    normal = {"distribution": "normal", "mean": 50, "length": 5}
    assert codes(LINE, cov=0.2, **normal) == []
    assert codes(LINE, cov=0.3, **normal) == ["negative_field"]
    assert codes(LINE, cov=0.3, lower=1, **normal) == []


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"length": [1, 2, 3]}, "fields.f.length", "2 axes"),
        ({"expansion": "eole", "spacing": 1e-9}, "fields.f.spacing", "limit is 4,000"),
        ({"expansion": "ole", "spacing": 0.02}, "fields.f.spacing", "limit is 2,000"),
        ({"expansion": "midpoint", "max_error": 1e-3}, "fields.f.max_error", "cannot be reached"),
        ({"terms": 2001}, "terms", "2000"),
        ({"terms": 2, "max_error": 0.1}, "max_error", "either terms or max_error"),
        ({"smoothness": 2}, "smoothness", "only to"),
        ({"spacing": 1}, "spacing", "has no grid"),
        ({"expansion": "ole", "terms": 3}, "terms", "each node"),
        ({"std": -1}, "std: ", "must be greater than 0"),
        ({"length": 1e-300}, "length", "greater than or equal"),
        ({"mean": "depth"}, "mean", "unknown name 'depth'"),
        ({"mean": "z"}, "fields.f.mean", "unknown name 'z'"),
        ({"std": "x - 0.5"}, "fields.f.std", "must be positive"),
        ({"mean": "log(x - 0.5)"}, "fields.f.mean", "finite"),
    ],
)
def test_bad_input(keys, key, words):
    with pytest.raises(InputError, match=words) as refusal:
        expand(SQUARE, **{"length": 1} | keys)
    assert str(refusal.value).startswith(key)


def test_a_hopeless_length_is_refused_before_any_work():
    with pytest.raises(InputError, match="independent patches"):
        expand(grid(np.linspace(0, 1, 31), np.linspace(0, 1, 31)), length=1e-3)
