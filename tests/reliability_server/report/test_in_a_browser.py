import base64
import io
import re

import meshio
import numpy as np
import pytest

from reliability_server import Study
from reliability_server.report.markup import figure
from reliability_server.report.painting import MOST_AS_VECTORS, paint
from tests.browser import browser

TITLE = '</title><script>document.title="x"</script> $a_b$ &amp; {{ 7 }} <img src="x.png">'
FIELD = '<b>"E" & $é$\''
STATE = "../<i>con</i>: $\\x$ *?"
VARIABLE = "</svg><p>λ"


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with browser(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    """A study in which every name is markup."""
    place = tmp_path_factory.mktemp("odd") / "out"
    field = {"distribution": "lognormal", "mean": 100, "cov": 0.2, "length": 2, "terms": 2}
    Study(
        title=TITLE + "\x1b\u202e",
        variables={VARIABLE: {"distribution": "normal", "mean": 1, "std": 0.1}},
        fields={FIELD: field},
        model={
            "backend": "skfem",
            "physics": "plane_stress",
            "mesh": {"x": [0, 1, 2], "y": [0, 1]},
            "materials": [{"young": f"`{FIELD}`", "poisson": 0.3}],
            "supports": [{"on": "left", "fix": ["x", "y"]}],
            "loads": [{"on": "right", "pressure": f"`{VARIABLE}`"}],
            "responses": {"ux": {"displacement": "x", "at": [2, 0]}},
        },
        limit_states={STATE: "0.035 + ux"},
        analyses=[
            {"method": "form", "target_beta": 2},
            {"method": "moments", "scheme": "sampling", "quantity": f"`{VARIABLE}` * ux"},
        ],
    ).run(workers=1, out=place)
    return place


def test_the_page_asks_for_nothing_and_markup_stays_text(tab, odd):
    assert tab.open(odd / "report.html") == ([(odd / "report.html").as_uri()], [])
    assert tab.value("document.querySelector('h1').textContent") == TITLE + "??"
    assert tab.value("document.title") == TITLE + "??"
    assert tab.value("document.querySelectorAll('script, img, i, td b, svg p').length") == 0
    text = tab.value("document.body.innerText")
    assert all(name in text for name in (FIELD, STATE, VARIABLE))
    drawn = tab.value("[...document.querySelectorAll('svg text')].map(t => t.textContent).join()")
    assert FIELD in drawn and VARIABLE in drawn


def test_such_a_request_would_be_seen(tab, odd, tmp_path):
    page = (odd / "report.html").read_text("utf-8").replace("<h1>", '<img src="logo.png"><h1>')
    (tmp_path / "report.html").write_text(page, "utf-8")
    _, complaints = tab.open(tmp_path / "report.html")
    assert "logo.png" in str(complaints)


def test_names_stay_text_in_the_files(odd):
    (path,) = odd.parent.rglob("*.vtu")
    assert path == odd / "design-point-1-i-con-i-x.vtu"
    assert f"field_{FIELD}" in meshio.read(path).cell_data


def test_nothing_is_cut_off_in_print(tab, odd):
    tab.open(odd / "report.html")
    tab.call("Emulation.setEmulatedMedia", media="print")
    a4 = {"width": 672, "height": 990, "deviceScaleFactor": 1, "mobile": False}  # within margins
    tab.call("Emulation.setDeviceMetricsOverride", **a4)
    assert tab.value("document.documentElement.scrollWidth") <= 672
    outside = """[...document.querySelectorAll('svg text')].filter(text => {
        const a = text.getBoundingClientRect(), b = text.ownerSVGElement.getBoundingClientRect();
        return a.left < b.left - 1 || a.right > b.right + 1 || a.bottom > b.bottom + 1
    }).map(text => text.textContent)"""
    assert tab.value(outside) == []
    pdf = base64.b64decode(tab.call("Page.printToPDF")["data"])
    assert 2 <= len(re.findall(rb"/Type /Page\b", pdf)) <= 6


def test_many_polygons_are_painted_as_the_browser_paints_them(tab, tmp_path):
    rng = np.random.default_rng(0)
    triangles = np.round(rng.uniform(-10, 110, (30, 3, 2)), 1)
    colours, palette = rng.integers(0, 6, 30), rng.integers(0, 256, (6, 3))
    unseen = MOST_AS_VECTORS + 1
    many = np.vstack([np.zeros((unseen, 3, 2)), triangles]), np.pad(colours, (unseen, 0))
    drawings = [paint(*one, palette, (100, 100), False) for one in ((triangles, colours), many)]
    assert ["<image" in drawing for drawing in drawings] == [False, True]
    figures = "".join(figure(drawing, 100, 100, "") for drawing in drawings)
    (tmp_path / "both.html").write_text(figures)
    tab.open(tmp_path / "both.html")
    pixels = tab.value("""Promise.all([...document.querySelectorAll('svg')].map(async svg => {
        svg.setAttribute('width', 200); svg.setAttribute('height', 200);
        const image = new Image(), pen = new OffscreenCanvas(200, 200).getContext('2d');
        image.src = 'data:image/svg+xml;base64,' + btoa(new XMLSerializer().serializeToString(svg));
        await image.decode();
        pen.drawImage(image, 0, 0);
        return pen.getImageData(0, 0, 200, 200).data.join(' ');
    }))""")
    vector, raster = (np.loadtxt(io.StringIO(text)).reshape(-1, 4) for text in pixels)
    # Only the browser blends the pixels along an edge.
    unblended = (vector[:, None, :3] == palette).all(axis=2).any(axis=1) & (vector[:, 3] == 255)
    assert unblended.mean() > 0.5
    assert (vector == raster).all(axis=1)[unblended].mean() > 0.999
    assert (raster[vector[:, 3] == 0, 3] == 0).mean() > 0.99
