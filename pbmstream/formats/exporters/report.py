"""A frame on one page, and the calibration's plot."""

import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pbmstream.formats.exporters.figures import add_scale_bar, save, show_image
from pbmstream.instruments.waveforms.counted.gain_fit import GainFit
from pbmstream.results.panels import captioned_panel
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import beam_in_time, describe_result
from pbmstream.text import printable

_TRACE_POINTS = 4000


def write_report(result: FrameResult, path: Path, layer: str) -> None:
    """Another `layer` takes the place of the yield's error."""
    title = f"{printable(result.stream)[:80]}, frame {result.frame}"
    integrated = f" ({result.frames} frames integrated)" if result.frames > 1 else ""
    started = f", {printable(result.started)}" if result.started else ""
    if result.scan.no_scan:
        bottom = figure = Figure(figsize=(15, 4), layout="constrained")
        room = ""
    else:
        figure = Figure(figsize=(15, 8.2), layout="constrained")
        top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False)[:, 0]
        room = _show_images(top, result, layer)
    figure.suptitle(title + integrated + started + room, parse_math=False)
    trace, notes = bottom.subplots(1, 2, width_ratios=(3, 2))
    if result.measured:
        _plot_beam(trace, result)
    else:
        trace.set_axis_off()

    lines = [*describe_result(result), *(result.warnings or ["No warnings."])]
    text = "\n\n".join(textwrap.fill(printable(line), 76) for line in lines)
    notes.set_axis_off()
    notes.text(0, 1, text, va="top", fontsize=9, parse_math=False).set_in_layout(False)
    save(figure, path)


def _show_images(top: SubFigure, result: FrameResult, layer: str) -> str:
    """The layout overlooks the further lines of a panel's title. Return blank lines for those."""
    images, usual = top.subplots(1, 4), layer in ("conventional", "eta", "dose")
    names = ["conventional", "eta", "eta_std" if usual else layer, "dose"]
    if not result.measured:
        names = ["conventional"] + [layer] * (not usual)
    panels = [captioned_panel(result, name) for name in names]
    for axes, each in zip(images, panels, strict=False):
        shown = show_image(axes, each.image, each.title, each.limits, each.colours)
        top.colorbar(shown, ax=axes, location="bottom", label=each.unit, aspect=30)
    for axes in images[len(names) :]:
        axes.set_axis_off()
    add_scale_bar(images[0], result.scan)
    return "\n" * max(each.title.count("\n") for each in panels)


def _plot_beam(axes: Axes, result: FrameResult) -> None:
    scan, scale = result.scan, result.scan.picoamps_per_dose or 1
    times, dose, error = beam_in_time(result, max(1, scan.pixels // _TRACE_POINTS) | 1)
    axes.fill_between(
        times, dose - 1.96 * error, dose + 1.96 * error, alpha=0.3, lw=0, label="95% interval"
    )
    axes.plot(times, dose, lw=0.6, label="estimate")
    if scan.nominal_dose:
        axes.axhline(scan.nominal_dose * scale, color="k", lw=0.8, ls="--", label="nominal")
    axes.set_xlabel("time (s)" if scan.dwell_s else "time (pixels)")
    axes.set_ylabel("beam current (pA)" if scan.dwell_s else "dose (particles per pixel)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=9)


def write_calibration(fit: GainFit, path: Path) -> None:
    figure = Figure(figsize=(8, 4.5), layout="constrained")
    axes = figure.subplots()
    axes.stairs(fit.seen, fit.edges, fill=True, alpha=0.4, label="pulses")
    axes.plot((fit.edges[1:] + fit.edges[:-1]) / 2, fit.fitted, "k", lw=1, label="fit")
    for height in np.arange(fit.volts_per_electron, fit.edges[-1], fit.volts_per_electron):
        axes.axvline(height, color="grey", lw=0.5, ls=":")
    title = f"one electron: {fit.volts_per_electron:.4g} V, spread {fit.spread:.0%}"
    axes.set(xlabel="pulse height (V)", ylabel="pulses", title=title, xlim=(0, fit.edges[-1]))
    axes.legend()
    save(figure, path)
