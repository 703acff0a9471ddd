"""The report's two charts, as SVG."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pbmstream.monitor.history import as_runs
from pbmstream.monitor.report.stability import AllanPoint, Series
from pbmstream.number_text import prefixed, short

_WIDTH, _HEIGHT = 440, 286
_LEFT, _RIGHT, _TOP, _BOTTOM = 74, 412, 12, 236
_TICKS, _BINS = 5, 2000

_Place = Callable[[float], float]


def beam_chart(series: Series, *beside: Series) -> str:
    """Its axis of current also spans the series `beside` it, so that their charts compare."""
    span = float(series.time[-1] + series.step)
    size, unit = (1e-3, "ms") if series.in_seconds else (1e6, "million pixels")
    for each in ((1.0, "s"), (60.0, "min"), (3600.0, "h"), (86400.0, "days")):
        size, unit = each if series.in_seconds and span > 3 * each[0] else (size, unit)
    value = series.value
    starts = np.flatnonzero(np.diff(np.floor(series.time * (_BINS / span)), prepend=-1))
    members = np.diff(starts, append=len(value))
    sums = [np.add.reduceat(column, starts) for column in (series.time, value)]
    extremes = [
        np.minimum.reduceat(series.lowest, starts),
        np.maximum.reduceat(series.highest, starts),
    ]
    low = min(float(each.lowest.min()) for each in (series, *beside))
    high = max(float(each.highest.max()) for each in (series, *beside))
    table = np.column_stack([members, *sums, np.zeros(len(starts)), *extremes])
    margin = max(0.05 * (high - low), 0.02 * float(value.mean()))
    x, x_ticks = _linear(0, span / size, _LEFT, _RIGHT)
    y, y_ticks = _linear(max(low - margin, 0), high + margin, _BOTTOM, _TOP)
    shapes = []
    for run in as_runs(table, 0, span, 1.5 * series.step):
        times = [x(time / size) for time in run["time"]]
        edge = [*map(y, run["highest"]), *map(y, run["lowest"][::-1])]
        shapes.append(f'<polygon class="range" points="{_points(times + times[::-1], edge)}"/>')
        shapes.append(_line(times, [y(mean) for mean in run["mean"]], "mean"))
    label = "current (pA)" if series.in_seconds else "particles per pixel"
    return _chart(x_ticks, y_ticks, f"time from the first frame ({unit})", label, shapes)


def allan_chart(
    points: Sequence[AllanPoint], in_seconds: bool, other: Sequence[AllanPoint] = ()
) -> str:
    """With `other`, that run's curve stands in place of the counting noise."""
    seen, second = (
        [(point.time, max(100 * getattr(point, name), 1e-6)) for point in each]
        for each, name in (
            (points, "deviation"),
            (other or points, "deviation" if other else "noise"),
        )
    )
    times, values = zip(*seen, *second, strict=True)
    unit = "s" if in_seconds else ""
    x, x_ticks = _logarithmic(times, _LEFT, _RIGHT, lambda time: prefixed(time, unit, 1))
    y, y_ticks = _logarithmic(values, _BOTTOM, _TOP, lambda value: short(value, 1))
    shapes = [
        _line([x(time) for time, _ in curve], [y(value) for _, value in curve], style)
        for curve, style in ((second, "other" if other else "noise"), (seen, "mean"))
    ]
    shapes += [f'<circle cx="{x(time):.1f}" cy="{y(value):.1f}" r="3"/>' for time, value in seen]
    label = "averaging time" + " (pixels)" * (not in_seconds)
    return _chart(x_ticks, y_ticks, label, "Allan deviation (%)", shapes)


def _linear(low: float, high: float, start: int, end: int) -> tuple[_Place, dict[float, str]]:
    def place(value: float) -> float:
        return start + (end - start) * (value - low) / (high - low)

    decade = 10.0 ** math.floor(math.log10((high - low) / _TICKS))
    step = next(k * decade for k in (1, 2, 5, 10, 20) if k * decade * _TICKS >= 0.8 * (high - low))
    ticks = [k * step for k in range(math.ceil(low / step), math.floor(high / step) + 1)]
    return place, {place(tick): f"{tick:.6g}" for tick in ticks}


def _logarithmic(
    values: Sequence[float], start: int, end: int, label: Callable[[float], str]
) -> tuple[_Place, dict[float, str]]:
    low, high = math.floor(math.log10(min(values))), math.floor(math.log10(max(values))) + 1

    def place(value: float) -> float:
        return start + (end - start) * (math.log10(value) - low) / (high - low)

    powers = range(low, high + 1, math.ceil((high - low) / _TICKS))
    return place, {place(10.0**power): label(10.0**power) for power in powers}


def _points(xs: Sequence[float], ys: Sequence[float]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def _line(xs: list[float], ys: list[float], style: str) -> str:
    """The first point is doubled, so that a line of one point shows as a dot."""
    return f'<polyline class="{style}" points="{_points(xs[:1] + xs, ys[:1] + ys)}"/>'


def _chart(
    x_ticks: dict[float, str],
    y_ticks: dict[float, str],
    x_label: str,
    y_label: str,
    shapes: list[str],
) -> str:
    parts = [f'<svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{y_label}">']
    for x, text in x_ticks.items():
        parts.append(f'<path d="M{x:.1f} {_TOP}V{_BOTTOM}"/>')
        parts.append(f'<text x="{x:.1f}" y="{_BOTTOM + 20}">{text}</text>')
    for y, text in y_ticks.items():
        parts.append(f'<path d="M{_LEFT} {y:.1f}H{_RIGHT}"/>')
        parts.append(f'<text class="end" x="{_LEFT - 6}" y="{y + 4:.1f}">{text}</text>')
    parts.append(f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}">{x_label}</text>')
    turned = f"translate(12 {(_TOP + _BOTTOM) / 2}) rotate(-90)"
    return "".join([*parts, f'<text transform="{turned}">{y_label}</text>', *shapes, "</svg>"])
