"""Makes docs/images/foundation.png: the foundation's design point, from its report in Chromium."""

import base64
import tempfile
from pathlib import Path

from reliability_server import Study
from tests.browser import browser
from tests.support import EXAMPLES, ROOT

SIDE_BY_SIDE = """
    document.body.replaceChildren(...document.querySelectorAll('#solution figure'));
    document.body.style = 'display: flex; max-width: none; padding: 0; align-items: flex-end';
    document.querySelectorAll('figcaption').forEach(caption => caption.remove());
    document.querySelectorAll('figure').forEach(figure => figure.style.flex = 1);
    document.querySelectorAll('svg').forEach(svg => svg.style.fontSize = '13px');
    document.body.offsetHeight
"""


def main():
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        place = Path(scratch)
        Study.load(EXAMPLES / "foundation.toml").run(out=place)
        with browser(place / "profile") as tab:
            size = {"width": 1520, "height": 900}
            tab.call(
                "Emulation.setDeviceMetricsOverride", **size, deviceScaleFactor=1, mobile=False
            )
            tab.open(place / "report.html")
            clip = size | {"x": 0, "y": 0, "height": tab.value(SIDE_BY_SIDE), "scale": 1}
            shot = tab.call("Page.captureScreenshot", clip=clip)
    (ROOT / "docs/images/foundation.png").write_bytes(base64.b64decode(shot["data"]))


if __name__ == "__main__":
    main()
