"""The page's Bokeh plots, empty. static/plots.js finds their parts by name, and fills them."""

from typing import Any

from bokeh import models
from bokeh.embed import json_item
from bokeh.plotting import figure
from bokeh.themes import Theme

_MUTED, _GRID, _PANEL, _ACCENT = "#9aa4b2", "#2a313c", "#171b22", "#5cc8ff"
_BAD = "#ff6b6b"
_TEXT = {"text_color": _MUTED, "text_font": "system-ui, sans-serif", "text_font_style": "normal"}


def _text(prefix: str, size: str = "12px") -> dict[str, str]:
    return {f"{prefix}_{name}": value for name, value in (_TEXT | {"text_font_size": size}).items()}


_THEME = Theme(
    json={
        "attrs": {
            "Plot": {
                "background_fill_color": _PANEL,
                "border_fill_color": _PANEL,
                "outline_line_color": None,
            },
            "Axis": _text("axis_label")
            | _text("major_label")
            | {
                "axis_line_color": _GRID,
                "major_tick_line_color": _GRID,
                "minor_tick_line_color": None,
            },
            "Grid": {"grid_line_color": _GRID},
        }
    }
)


def _source(name: str, *columns: str) -> Any:
    return models.ColumnDataSource({column: [] for column in columns}, name=name)


def _figure(name: str, **options: Any) -> Any:
    options = {"sizing_mode": "stretch_both", "tools": "", "toolbar_location": None} | options
    return figure(name=name, **({"min_border_top": 10} | options))


def _beam(name: str, **options: Any) -> Any:
    plot = _figure(name, x_range=models.Range1d(-10, 0), y_range=models.Range1d(0, 1), **options)
    limits = models.BoxAnnotation(
        fill_color="#4cd48a", fill_alpha=0.07, line_color="#4cd48a", line_dash="dashed",
        line_alpha=0.7, visible=False, name=f"{name}-tolerance",
    )  # fmt: skip
    plot.add_layout(limits)
    alarms = _source(f"{name}-alarms", "start", "end")
    plot.vstrip("start", "end", source=alarms, color=_BAD, fill_alpha=0.12, line_alpha=0.4)
    source = _source(f"{name}-runs", "time", "mean", "around", "band", "range")
    plot.patches("around", "range", source=source, color=_MUTED, fill_alpha=0.16, line_color=None)
    plot.patches("around", "band", source=source, color=_ACCENT, fill_alpha=0.3, line_color=None)
    plot.multi_line("time", "mean", source=source, color=_ACCENT, line_width=1.5)
    lone = _source(f"{name}-points", "time", "mean", "lowest", "highest")
    plot.segment("time", "lowest", "time", "highest", source=lone, color=_MUTED)
    plot.scatter("time", "mean", source=lone, color=_ACCENT, size=5)
    plot.xaxis.name, plot.yaxis.name = f"{name}-time", f"{name}-value"
    plot.xaxis.ticker.desired_num_ticks, plot.min_border_right = 4, 20
    return plot


def _history() -> Any:
    plot = _beam("history", x_axis_type="datetime", x_axis_label="local time")
    plot.xaxis.formatter = models.DatetimeTickFormatter(
        milliseconds="%T.%1N", seconds="%T", minsec="%T", minutes="%H:%M", hourmin="%H:%M",
        hours="%H:%M", days="%d %b", months="%b %Y",
    )  # fmt: skip
    marked = {"fill_color": _MUTED, "fill_alpha": 0.25, "visible": False}
    plot.add_layout(models.BoxAnnotation(name="history-marked", **marked))
    return plot


def _spectrum() -> Any:
    plot = _figure(
        "spectrum", x_axis_type="log", y_axis_type="log", y_axis_label="amplitude (%)",
        x_range=models.Range1d(1, 1000), y_range=models.Range1d(0.001, 10),
    )  # fmt: skip
    plot.line(
        "frequency",
        "amplitude",
        source=_source("spectrum-line", "frequency", "amplitude"),
        color=_ACCENT,
    )
    plot.axis.formatter = models.LogTickFormatter(min_exponent=3)
    plot.xaxis.name = "spectrum-frequency"
    return plot


def plot_items() -> list[Any]:
    """One item for each element of the page that holds plots."""
    layouts = {
        "beam": _beam("beam"),
        "spectrum": _spectrum(),
        "history": _history(),
        "trace": _beam("trace"),
    }
    return [json_item(layout, target, theme=_THEME) for target, layout in layouts.items()]
