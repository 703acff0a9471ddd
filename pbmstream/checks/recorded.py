"""Will it work here? The answer from a short trace of the detector's voltage, or from counts."""

import math
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pbmstream.batch.reading import imported_frames
from pbmstream.checks.report import CheckReport, rough_time
from pbmstream.errors import InputError
from pbmstream.estimators.analogue.diagnostics import obstacle
from pbmstream.estimators.analogue.gain_choice import separate
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.detector.calibration import Profile
from pbmstream.findings import MISSING_ROWS, NO_SIGNAL
from pbmstream.formats.importers import ImportOptions, open_source
from pbmstream.formats.importers.waveforms import StoredWaveform, holds_waveform
from pbmstream.frames.frame import Frame
from pbmstream.frames.offline import refine_offline
from pbmstream.frames.refinement import frame_noise
from pbmstream.frames.settings import DetectorChoice, Settings
from pbmstream.number_text import digits
from pbmstream.results.delivery import lit_mask, lit_tally
from pbmstream.results.result import FrameResult

_GOOD_PRECISION = 0.02
_LOW_YIELD = 0.5  # under it, the time that a reading takes grows as 1/yield²
_SHOWN_PULSE_WIDTHS = 200


def check_recorded(path: Path, options: ImportOptions, detector: DetectorChoice) -> CheckReport:
    """Only the first frame is read. A trace that is given no size is read as if it had no scan."""
    if options.size is None and holds_waveform(path, options):
        options = replace(options, scan_fields=options.scan_fields | {"no_scan": True})
    with closing(open_source(path, options.for_detector(detector))) as source:
        if (frame := next(imported_frames(path, source), None)) is None:
            raise InputError("it holds no whole line")
        analogue = frame.scan.readout == "analogue"
        of_noise = _noise_variance(frame, detector) if analogue else None
        result = refine_offline(frame, Settings(detector=detector)).result
        values, lines, samples = dict[str, Any](), [], None
        if isinstance(source, StoredWaveform):
            values, samples = _of_trace(source, result)
            lines.append(_trace_in_words(values))
    values |= {"readout": result.readout, "warnings": [each.kind for each in result.findings]}
    values |= dict.fromkeys(("detected_yield", "current_pa", "precision_1ms", "precision_1s"))
    if result.measured and lit_mask(result).any():
        lines[:0] = _of_beam(result, values, of_noise)
    else:
        lines.insert(0, "As it is, this recording does not show the beam current.")
    unasked = (MISSING_ROWS, NO_SIGNAL) if result.scan.no_scan else ()
    advice = [each.text for each in result.findings if each.kind not in unasked]
    lines += [f"Note: {each}" for each in advice] or ["Nothing needs to be changed."]
    return CheckReport(lines, values, partial(_draw, result, samples))


def _noise_variance(frame: Frame, detector: DetectorChoice) -> float:
    """The mean dose's relative variance, from the noise's scatter alone."""
    profile = detector.noise if isinstance(detector, Profile) else None
    if obstacle(noise := frame_noise(frame)):
        return math.nan
    found = separate(noise, BeamHints(), profile)[0]
    return 1 / (found.mean**2 * found.readings.information.sum()) if found.fit else math.nan


def _of_trace(source: StoredWaveform, result: FrameResult) -> tuple[dict[str, Any], np.ndarray]:
    """With (times, voltages) of a stretch in which the beam is on."""
    trace, setup, conversion = source.trace, source.setup, result.scan.conversion
    place = np.argwhere(lit_mask(result))[:1].tolist() or [[0, 0]]
    line = min(place[0][0], len(setup.hindsight.starts) - 1)
    start = max(round(setup.hindsight.starts[line] + place[0][1] * setup.lines.dwell), 0)
    stop = min(start + round(_SHOWN_PULSE_WIDTHS * setup.pulse_width), trace.samples)
    voltage = trace.detector.read(min(start, stop - 1), stop)
    level, noise = setup.blanked_level
    values = {
        "pulse_width_s": setup.pulse_width / trace.sample_rate,
        "blanked_level": level,
        "noise": noise,
        "clipped": any(each.cause == "clipped" for each in conversion.findings),
    }
    if level is None and result.readout == "counted":  # most samples lie between the pulses
        values["blanked_level"] = float(np.nanmedian(voltage))
    return values, np.array([np.arange(len(voltage)) / trace.sample_rate, voltage])


def _trace_in_words(values: dict[str, Any]) -> str:
    level = "The trace never shows the beam blanked."
    if values["blanked_level"] is not None:
        level = (
            f"With the beam blanked, the signal is {values['blanked_level']:.4g}, "
            f"with a noise of {values['noise']:.2g}."
        )
    clipped = "It is clipped." if values["clipped"] else "It is not clipped."
    return f"A pulse lasts {1e9 * values['pulse_width_s']:.0f} ns. {level} {clipped}"


def _of_beam(result: FrameResult, values: dict[str, Any], of_noise: float | None) -> list[str]:
    """Fills in the `values` too."""
    lit, dwell_s = lit_mask(result), result.scan.dwell_s
    eta, dose = float(np.mean(result.eta[lit])), float(np.mean(result.dose[lit]))
    values["detected_yield"] = eta
    of_yield = f"The detected yield is {eta:.2g} {result.yield_unit}."
    if eta < _LOW_YIELD:
        of_yield += (
            " That is low: raise the collector's bias, tilt the specimen or lower the energy."
        )
    if not dwell_s:
        return [f"The {result.readout} readout works. Give --dwell to learn how fast.", of_yield]

    def precision(seconds: float) -> float:
        if of_noise is not None:
            return math.sqrt(of_noise * dwell_s / seconds * lit.sum())
        particles = dose * seconds / dwell_s
        tally = lit_tally(particles, seconds / dwell_s, eta * particles, result.method, 0.0)
        return math.sqrt(tally.variance) / particles

    current = dose * (result.scan.picoamps_per_dose or 0)
    values |= {"current_pa": current, "scale_std": result.scale_std}
    values |= {"precision_1ms": precision(1e-3), "precision_1s": precision(1)}
    return [
        f"pbmstream can follow this beam to {_GOOD_PRECISION:.0%} in about "
        f"{rough_time(precision(1) ** 2 / _GOOD_PRECISION**2)}, by the {result.readout} readout.",
        f"Expect to see its changes to {digits(100 * precision(1e-3), 2)}% in a millisecond, "
        f"and to {digits(100 * precision(1), 2)}% in a second. It reads {digits(current)} pA, "
        f"and that scale is known to ± {digits(196 * result.scale_std, 2)}%.",
        of_yield,
    ]


def _draw(result: FrameResult, samples: np.ndarray | None, figure: Figure) -> None:
    left, right = figure.subplots(1, 2)
    lit, scan = lit_mask(result), result.scan
    if samples is None:
        left.hist(result.total[lit], bins=50)
        left.set(xlabel="counts in a pixel", ylabel="pixels", title="The counts")
    else:
        left.plot(1e6 * samples[0], samples[1], linewidth=0.6)
        left.set(xlabel="time (µs)", ylabel="signal", title="The detector")
    rows = np.flatnonzero(lit.any(axis=1))
    shown = result.dose * (scan.picoamps_per_dose or 1) if result.measured else result.total
    means = np.mean(shown[rows], axis=1, where=lit[rows])
    row_ms = 1e3 * (scan.dwell_s or 0) * (scan.cols + scan.flyback_pixels)
    right.plot(rows * (row_ms or 1), means)
    right.set(
        xlabel="time (ms)" if row_ms else "row",
        ylabel=("current (pA)" if row_ms else "dose") if result.measured else "signal",
        title="The beam" if result.measured else "The signal, as the beam was not read",
        ylim=(0, 1.3 * means.max(initial=1e-9)),
    )
