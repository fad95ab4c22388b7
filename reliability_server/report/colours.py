"""Values as colours, and the bar that explains them."""

from collections.abc import Iterator

import numpy as np

from protocol.arrays import Floats, Ints
from reliability_server.report.charts import round_step, tick_labels
from reliability_server.report.markup import Markup, shortened, tag
from reliability_server.report.painting import hexadecimal

BAR_HEIGHT = 46
_LEVELS, _SHADES = 30, 8
# Along viridis, whose lightness rises evenly, so that it also reads in a grey print.
_RISING = [(66, 64, 134), (43, 116, 142), (34, 168, 132), (122, 209, 81), (253, 231, 37)]
_SIGNED = [(33, 80, 160), (104, 150, 214), (200, 200, 204), (226, 130, 100), (170, 24, 36)]


class Scale:
    """`signed` values, if any is negative, are blue below 0 and red above. NaN is `plain`."""

    def __init__(
        self,
        values: Floats,
        signed: bool = False,
        plain: tuple[int, int, int] = (222, 228, 235),
        pale: bool = False,
    ) -> None:
        known = values[np.isfinite(values)]
        known = known if len(known) else np.zeros(1)
        self.least, self.most = float(known.min()), float(known.max())
        largest = max(-self.least, self.most)
        signed = signed and -self.least > 1e-6 * largest
        self._low, self._high = (-largest, largest) if signed else (self.least, self.most)
        self.uniform = self.most - self.least <= 1e-6 * largest
        anchors = np.array(_SIGNED if signed else _RISING)
        at, knots = np.linspace(0, 1, _LEVELS), np.linspace(0, 1, len(anchors))
        ramp = np.column_stack([np.interp(at, knots, channel) for channel in anchors.T])
        ramp += 0.6 * pale * (255 - ramp)
        shades = np.linspace(1, 0.72, _SHADES)[:, None, None]
        self.palette: Ints = np.rint(shades * np.vstack([ramp, plain])).astype(int).reshape(-1, 3)

    def colours(self, values: Floats, darkness: Floats) -> Ints:
        """Rows of the palette. `darkness` is from 0 to 1."""
        share = 0.5 if self.uniform else (values - self._low) / (self._high - self._low)
        levels = np.where(np.isfinite(values), np.clip(share * _LEVELS, 0, _LEVELS - 1), _LEVELS)
        return np.asarray(
            levels.astype(int) + (_LEVELS + 1) * np.rint(darkness * (_SHADES - 1)).astype(int)
        )

    def key(self, name: str, count: int, top: float) -> Iterator[Markup]:
        """For values that are the indices of a list."""
        for index, colour in enumerate(self.colours(np.arange(float(count)), np.zeros(count))):
            left, fill = 70 + 96 * index, hexadecimal(self.palette[colour])
            yield tag("rect", x=left, y=top + 2, width=12, height=10, fill=fill)
            yield tag("text", f"{name}[{index}]", x=left + 16, y=top + 11)

    def bar(self, name: str, middle: float, top: float) -> Iterator[Markup]:
        title = f"{shortened(name, 50)}: {self.least:.4g}"
        title += " throughout" if self.uniform else f" to {self.most:.4g}"
        yield tag("text", title, x=middle, y=top + 10, text_anchor="middle", font_weight=600)
        if self.uniform:
            return
        left, width = middle - 6 * _LEVELS, 12 * _LEVELS
        for level, fill in enumerate(map(hexadecimal, self.palette[:_LEVELS])):
            yield tag("rect", x=left + 12 * level, y=top + 16, width=12.5, height=10, fill=fill)
        step = round_step((self._high - self._low) / 7)
        ticks = [k * step for k in range(int(-(-self._low // step)), int(self._high // step) + 1)]
        for tick, label in zip(ticks, tick_labels(ticks, step), strict=True):
            at = left + width * (tick - self._low) / (self._high - self._low)
            yield tag("path", d=f"M{at:.1f} {top + 26:.1f}v4", stroke="#333")
            yield tag("text", label, x=at, y=top + 41, text_anchor="middle")
