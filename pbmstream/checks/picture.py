"""What one of the microscope's ordinary pictures says of a digitiser that is yet to be bought."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pbmstream.checks.picture_file import Settings, read_picture
from pbmstream.checks.picture_noise import NoiseCurve, NoiseFit, fit_noise, measure_noise
from pbmstream.checks.report import CheckReport, expected_precision, rough_time
from pbmstream.errors import InputError
from pbmstream.formats.exporters.figures import show_image
from pbmstream.formats.importers import ImportOptions
from pbmstream.instruments.waveforms.counted.trace_check import MOST_OCCUPIED
from pbmstream.protocol.scan import ELEMENTARY_CHARGE

_USUAL_PULSE_S = 0.1e-6  # a scintillator's and its amplifier's; a picture doesn't show it
_NOTABLY_CLIPPED = 0.005  # of the pixels
_BENT = 0.9  # of the greatest variance: the brightest bin falls below that only by clipping
_MOST_CORRELATION = 0.15  # between neighbours: a specimen's own grain gives less
_GOOD_PRECISION = 0.03  # of the current


def check_picture(path: Path, options: ImportOptions) -> CheckReport:
    grey, settings = read_picture(path, options.limits)
    current_pa = options.scan_fields.get("current_pa") or settings.current_pa
    dwell_s = options.scan_fields.get("dwell_s") or settings.dwell_s
    if not (current_pa and dwell_s):
        raise InputError("it doesn't state its current and dwell: give --current-pa and --dwell")
    rate, curve = current_pa * 1e-12 / ELEMENTARY_CHARGE, measure_noise(grey)
    particles = rate * dwell_s * settings.scans
    fit, cautions = fit_noise(curve, particles), dict(_cautions(curve, settings))
    values = dict.fromkeys(("readout", "detected_yield", "precision_1ms", "precision_1s"))
    values |= {"current_pa": current_pa, "dwell_s": dwell_s, "particles_per_pixel": particles}
    values |= {name: name in cautions for name in ("clipped", "filtered", "averaged")}
    if isinstance(fit, str):
        lines = [f"This picture doesn't show the detected yield, as {fit}."]
    else:
        eta = (curve.usual_level - fit.black) / fit.levels_per_electron / particles
        fine, coarse = (expected_precision(rate, eta, seconds) for seconds in (1e-3, 1))
        countable = rate * -np.expm1(-eta) * _USUAL_PULSE_S < MOST_OCCUPIED
        readout = "counted" if countable else "analogue"
        values |= {"readout": readout, "detected_yield": eta, "black_level": fit.black}
        values |= {"precision_1ms": fine, "precision_1s": coarse}
        values["grey_levels_per_electron"] = fit.levels_per_electron
        lines = [
            f"With a digitiser, pbmstream should read this beam to {_GOOD_PRECISION:.0%} in about "
            f"{rough_time(coarse**2 / _GOOD_PRECISION**2)}, by the {readout} readout.",
            f"Expect a precision of about {100 * fine:.2g}% in a millisecond, and "
            f"{100 * coarse:.2g}% in a second, if a pulse lasts 0.1 µs."
            if fine < 1
            else f"Expect nothing from a millisecond, and {100 * coarse:.2g}% from a second.",
            f"The detected yield is at least {eta:.2g} electrons for each particle, in the flat "
            f"parts. Black is grey level {fit.black:.0f}, and an electron adds "
            f"{fit.levels_per_electron:.2g}.",
        ]
    lines.append(
        f"This takes the stated {current_pa:.3g} pA and {dwell_s * 1e6:.3g} µs as true: a picture "
        "can't measure the current."
    )
    draw = partial(_draw, grey, curve, fit, particles)
    return CheckReport([*lines, *cautions.values()], values, draw)


def _cautions(curve: NoiseCurve, settings: Settings) -> Iterator[tuple[str, str]]:
    # Samples that were clipped before they were averaged leave no white pixel, but less noise.
    bends = curve.variances[-1] < _BENT * curve.variances.max()
    if curve.clipped > _NOTABLY_CLIPPED or bends:
        yield "clipped", (
            "Its brightest or darkest parts are clipped, and are left out. "
            "Lower the contrast before you attach a digitiser."
        )  # fmt: skip
    correlations = abs(curve.column_correlation), abs(curve.row_correlation) / 2
    if settings.processed or max(correlations) > _MOST_CORRELATION:
        yield "filtered", (
            "It seems to be filtered, compressed or resized, so the yield may be far too high. "
            "Save a plain scan as TIFF, with a dwell of 1 µs or more."
        )  # fmt: skip
    if settings.scans > 1:
        yield "averaged", f"It is averaged over {settings.scans} scans, which is allowed for."


def _draw(
    grey: np.ndarray, curve: NoiseCurve, fit: NoiseFit | str, particles: float, figure: Figure
) -> None:
    picture, noise = figure.subplots(1, 2)
    show_image(picture, grey.astype(np.float32), "The picture")
    for bins, face, label in ((curve.fitted, "C0", "used"), (~curve.fitted, "none", "too bright")):
        if bins.any():
            noise.plot(curve.levels[bins], curve.variances[bins], "oC0", mfc=face, label=label)
    if isinstance(fit, NoiseFit):
        above = np.linspace(0, curve.levels[-1] - fit.black)
        shot = above**2 / particles
        noise.plot(fit.black + above, fit.levels_per_electron * above + shot, "C1", label="fit")
        noise.plot(fit.black + above, shot, "C2", label="the beam's part, at the stated current")
    noise.set(xlabel="grey level", ylabel="variance of a pixel", ylim=(0, None))
    noise.set_title("The noise in flat patches", fontsize=10)
    noise.legend(frameon=False)
