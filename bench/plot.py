"""Line and bar charts as SVG."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape

WIDTH = 760
MARGIN = 16
LINE_HEIGHT = 20
CHARACTER_WIDTH = 7.2  # an estimate, as the reader's system chooses the font
# Okabe and Ito's palette, whose colours stay apart for colour-blind readers.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#000000", "#56b4e9", "#d55e00")
GRID = "#dddddd"


def number(value: float) -> str:
    """Two significant digits, since times scatter by more than a third one would show."""
    return f"{float(f'{value:.2g}'):,.9f}".rstrip("0").rstrip(".")


def tick_label(value: float) -> str:
    for factor, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= factor:
            return f"{value / factor:g}{suffix}"
    return f"{value:g}"


class Axis:
    """Maps values to pixels, between round numbers that enclose them."""

    def __init__(self, values: Iterable[float], log: bool, start: float, end: float) -> None:
        self.log, self.start, self.end = log, start, end
        shown = [value for value in values if value > 0] or [1]
        low, high = min(shown), max(shown)
        if log:
            steps = (1, 2, 5) if high / low < 200 else (1,)
            powers = range(math.floor(math.log10(low)) - 1, math.ceil(math.log10(high)) + 2)
            ticks = [step * 10.0**power for power in powers for step in steps]
            first = max(tick for tick in ticks if tick <= low)
            last = min(tick for tick in ticks if tick >= high and tick > first)
            self.ticks = [tick for tick in ticks if first <= tick <= last]
        else:
            unit = 10.0 ** math.floor(math.log10(high / 8))
            step = next(unit * factor for factor in (1, 2, 5, 10) if high <= 8 * unit * factor)
            self.ticks = [step * i for i in range(math.ceil(high / step) + 1)]

    def __call__(self, value: float) -> float:
        """A logarithmic axis has no place for zero, and shows it at its start."""
        ends = (self.ticks[0], max(value, self.ticks[0]), self.ticks[-1])
        low, at, high = map(math.log, ends) if self.log else ends
        return self.start + (self.end - self.start) * (at - low) / (high - low)


class Canvas:
    """A title, a legend below it, and room for a chart from `top` down."""

    def __init__(self, title: str, legend: Iterable[str]) -> None:
        self.title = title
        self.parts: list[str] = []
        size = min(16, 1.65 * (WIDTH - 2 * MARGIN) / len(title))
        self.text(MARGIN, 28, title, "start", f'font-size="{size:.1f}" font-weight="bold"')
        x, y = float(MARGIN), 54
        for label, colour in zip(legend, COLOURS, strict=False):
            width = 36 + CHARACTER_WIDTH * len(label)
            if x + width > WIDTH:
                x, y = MARGIN, y + LINE_HEIGHT
            self.box(x, y - 10, 12, 12, colour)
            self.text(x + 18, y, label, "start")
            x += width
        self.top = y + 24

    def text(self, x: float, y: float, words: str, anchor: str = "middle", style: str = "") -> None:
        place = f'x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}"'
        self.parts.append(f"<text {place} {style}>{escape(words)}</text>")

    def box(self, x: float, y: float, width: float, height: float, colour: str) -> None:
        size = f'width="{width:.1f}" height="{height:.1f}"'
        self.parts.append(f'<rect x="{x:.1f}" y="{y:.1f}" {size} fill="{colour}"/>')

    def line(self, points: Sequence[tuple[float, float]], colour: str, width: float = 1) -> None:
        path = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
        stroke = f'stroke="{colour}" stroke-width="{width}"'
        self.parts.append(f'<polyline points="{path}" fill="none" {stroke}/>')

    def dot(self, x: float, y: float, colour: str, radius: float) -> None:
        self.parts.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius:.1f}" fill="{colour}"/>')

    def finish(self, x_axis: Axis, x_label: str, bottom: float) -> str:
        """Puts the horizontal axis behind what has been drawn, and returns the document."""
        drawn, self.parts = self.parts, []
        height = bottom + 56
        self.box(0, 0, WIDTH, height, "#ffffff")
        for tick in x_axis.ticks:
            self.line([(x_axis(tick), self.top), (x_axis(tick), bottom)], GRID)
            self.text(x_axis(tick), bottom + 18, tick_label(tick))
        self.text((x_axis.start + x_axis.end) / 2, bottom + 42, axis_title(x_label, x_axis))
        head = (
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height:.0f}"'
            f' viewBox="0 0 {WIDTH} {height:.0f}" font-family="sans-serif" font-size="13"'
            f' fill="#222222"><title>{escape(self.title)}</title>'
        )
        return "\n".join([head, *self.parts, *drawn, "</svg>\n"])


def axis_title(label: str, axis: Axis) -> str:
    return f"{label} (log scale)" if axis.log else label


def line_chart(
    title: str,
    x_label: str,
    y_label: str,
    x_log: bool,
    y_log: bool,
    lines: Mapping[str, Sequence[tuple[float, float]]],
) -> str:
    canvas = Canvas(title, lines)
    bottom = canvas.top + 320
    points = [point for line in lines.values() for point in line]
    x_axis = Axis((x for x, _ in points), x_log, 96, WIDTH - 40)
    y_axis = Axis((y for _, y in points), y_log, bottom, canvas.top)
    for tick in y_axis.ticks:
        canvas.line([(x_axis.start, y_axis(tick)), (x_axis.end, y_axis(tick))], GRID)
        canvas.text(x_axis.start - 8, y_axis(tick) + 4, tick_label(tick), "end")
    middle = (canvas.top + bottom) / 2
    canvas.text(-middle, 26, axis_title(y_label, y_axis), style='transform="rotate(-90)"')
    # Each line is thinner than those under it, so that one which covers another does not hide it.
    for position, (line, colour) in enumerate(zip(lines.values(), COLOURS, strict=False)):
        pixels = [(x_axis(x), y_axis(y)) for x, y in line]
        above = len(lines) - 1 - position
        canvas.line(pixels, colour, round(1.3 + 0.8 * above, 1))
        for x, y in pixels:
            canvas.dot(x, y, colour, 2.5 + 0.9 * above)
    return canvas.finish(x_axis, x_label, bottom)


def ratio_chart(title: str, x_label: str, rows: Mapping[str, Mapping[str, Sequence[float]]]) -> str:
    """A dot for each ratio, on a line for each row and kind. Those left of 1 are losses."""
    kinds = list(dict.fromkeys(kind for row in rows.values() for kind in row))
    canvas = Canvas(title, kinds)
    ratios = [ratio for row in rows.values() for line in row.values() for ratio in line]
    left = 2 * MARGIN + CHARACTER_WIDTH * max(map(len, rows))
    x_axis = Axis([1, *ratios], True, left, WIDTH - 40)
    step, y = 11, canvas.top
    for name, row in rows.items():
        canvas.text(left - 8, y + step * (len(kinds) + 1) / 2 + 4, name, "end")
        for kind, line in row.items():
            colour, at = COLOURS[kinds.index(kind)], y + step * (kinds.index(kind) + 1)
            canvas.line([(x_axis(min(line)), at), (x_axis(max(line)), at)], colour)
            for ratio in line:
                canvas.dot(x_axis(ratio), at, colour, 4)
        y += step * (len(kinds) + 1)
        canvas.line([(MARGIN, y), (x_axis.end, y)], GRID)
    canvas.line([(x_axis(1), canvas.top), (x_axis(1), y)], "#222222")
    return canvas.finish(x_axis, x_label, y)
