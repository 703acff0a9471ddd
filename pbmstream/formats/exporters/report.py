"""A frame on one page, and the calibration's plot."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from pbmstream.formats.exporters.figures import save, show_image
from pbmstream.formats.exporters.images import layer_image
from pbmstream.frames.result import Result
from pbmstream.frames.summary import describe_beam, pixel_times, summarise
from pbmstream.frames.thinning import contrast
from pbmstream.instruments.waveforms.calibration import GainFit
from pbmstream.protocol.scan import Scan, reorder_rows
from pbmstream.text import printable

_TRACE_POINTS = 4000


def write_report(result: Result, path: Path) -> None:
    figure = Figure(figsize=(15, 8.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1, height_ratios=(3, 2), squeeze=False)[:, 0]
    title = f"{printable(result.stream)[:80]}, frame {result.frame}"
    integrated = f" ({result.frames} frames integrated)" if result.frames > 1 else ""
    figure.suptitle(title + integrated, parse_math=False)

    images, limits = top.subplots(1, 4), contrast(result.eta)
    trace, notes = bottom.subplots(1, 2, width_ratios=(3, 2))
    conventional = layer_image(result, "conventional")
    shown = show_image(images[0], conventional, "conventional, at the mean dose", limits)
    label = "yield η" if np.isfinite(result.dose).any() else "counts a pixel"
    top.colorbar(shown, ax=images[:2], location="bottom", label=label, shrink=0.5, aspect=30)
    if result.measured:
        show_image(images[1], result.eta, f"corrected ({result.method})", limits)
        for axes, image, name, unit, colours in (
            (images[2], result.eta_std, "error of the yield", "one standard deviation", "cividis"),
            (images[3], result.dose, "dose", "particles a pixel", "viridis"),
        ):
            shown = show_image(axes, image, name, colours=colours)
            top.colorbar(shown, ax=axes, location="bottom", label=unit, aspect=30)
        _plot_beam(trace, result)
    else:
        for axes in (*images[1:], trace):
            axes.set_axis_off()
        images[2].text(0.5, 0.5, "Not corrected: the dose was not measured.", ha="center")
    _scale_bar(images[1 if result.measured else 0], result.scan)

    lines = [describe_beam(summarise(result)), *(result.warnings or ["No warnings."])]
    text = "\n\n".join(textwrap.fill(printable(line), 72) for line in lines)
    notes.set_axis_off()
    notes.text(0, 1, text, va="top", fontsize=9, parse_math=False).set_in_layout(False)
    save(figure, path)


def _scale_bar(axes: Axes, scan: Scan) -> None:
    if scan.pixel_size_m:
        length = 10 ** math.floor(math.log10(scan.cols * scan.pixel_size_m / 2.5))
        label = EngFormatter("m")(length)
        pixels, thickness = length / scan.pixel_size_m, scan.rows / 120
        axes.add_artist(
            AnchoredSizeBar(axes.transData, pixels, label, "lower right", size_vertical=thickness)
        )


def _plot_beam(axes: Axes, result: Result) -> None:
    scan, step = result.scan, max(1, result.dose.size // _TRACE_POINTS) | 1
    scale = (scan.picoamps_per_dose or 1) / result.frames
    times = pixel_times(scan).ravel()[::step] * (scan.dwell_s or 1)
    dose, error = (
        reorder_rows(scan, a).ravel()[::step] * scale for a in (result.dose, result.dose_std)
    )
    axes.fill_between(
        times, dose - 1.96 * error, dose + 1.96 * error, alpha=0.3, lw=0, label="95% interval"
    )
    axes.plot(times, dose, lw=0.6, label="estimate")
    if scan.nominal_dose:
        axes.axhline(
            scan.nominal_dose * scale * result.frames, color="k", lw=0.8, ls="--", label="nominal"
        )
    axes.set_xlabel("time (s)" if scan.dwell_s else "time (pixels)")
    axes.set_ylabel("beam current (pA)" if scan.dwell_s else "dose (particles a pixel)")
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
