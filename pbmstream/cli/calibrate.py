from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.cli.options import OUTPUT, flag, measured
from pbmstream.errors import InputError, about
from pbmstream.text import printable

if TYPE_CHECKING:
    from pbmstream.formats.importers import ImportOptions
    from pbmstream.frames.calibration import Calibrated
    from pbmstream.frames.frame import Frame
    from pbmstream.instruments.waveforms.calibration import GainFit
    from pbmstream.protocol.scan import Scan

_KNOWN = "The known beam"
_NOTABLE_WANDER = 0.01


def run(
    file: Annotated[
        Path, Argument(help="A scan at a known current: any file that `process` reads.")
    ],
    reading: ImportFlags,
    current_pa: Annotated[
        float | None, measured(units.PICOAMPS, "CURRENT", "As a Faraday cup read it.", _KNOWN)
    ] = None,
    dose: Annotated[
        float | None, flag(_KNOWN, "In place of the current: particles per pixel.")
    ] = None,
    dark: Annotated[
        Path | None, flag(_KNOWN, "A scan with the beam blanked.", metavar="FILE")
    ] = None,
    out: Annotated[Path | None, flag(OUTPUT, "The profile to write.", metavar="PROFILE")] = None,
    plot: Annotated[
        Path | None,
        flag(
            OUTPUT, "A waveform's pulse heights (without --out, calibration.png).", metavar="FILE"
        ),
    ] = None,
    config: options.ConfigFile = None,
) -> None:
    """Make a detector profile from a scan at a known current, or fit a waveform's pulse heights."""
    from pbmstream.config import load_config
    from pbmstream.formats.importers import check_file
    from pbmstream.formats.importers.waveforms import holds_waveform
    from pbmstream.storage.profiles import write_profile

    known = sum(value is not None for value in (current_pa, dose))
    if out and known != 1:
        raise InputError("a profile needs the true beam: give either --current-pa or --dose")
    if not out and (known or dark):
        raise InputError("name the profile to write with --out")
    how = replace(reading, current_pa=None).to_options(load_config(config, {}).limits)
    with about(file):
        check_file(file, how)
    if not out:
        _show_heights(file, how, plot or Path("calibration.png"))
        return
    if holds_waveform(file, how):
        how = _with_electron_height(file, how, current_pa, dose, plot)
    elif plot:
        raise InputError(f"--plot draws a waveform's pulse heights, and {file} holds counts")
    calibrated = _calibrate(file, how, current_pa, dose, dark)
    path = write_profile(
        replace(calibrated.profile, volts_per_electron=how.volts_per_electron), out
    )
    _describe(calibrated, path)


def _show_heights(file: Path, how: "ImportOptions", plot: Path) -> None:
    from pbmstream.formats.importers.waveforms import calibrate_gain

    with about(file):
        fit = calibrate_gain(file, how)
    picture = _draw(fit, plot)
    if fit.blurred:
        raise InputError(
            f"the heights show no separate peaks (see {picture}), so the fit of "
            f"{fit.volts_per_electron:.3g} V can't be trusted: give the current that a Faraday cup "
            "reads (--current-pa, with --out), or try a plain specimen of low yield"
        )
    print(
        f"--volts-per-electron {fit.volts_per_electron:.4g}  (spread {fit.spread:.0%}, from "
        f"{fit.seen.sum()} pulses; see {printable(str(picture))})"
    )


def _draw(fit: "GainFit", plot: Path) -> Path:
    from pbmstream.formats.exporters.report import write_calibration
    from pbmstream.storage.paths import new_file

    with new_file(plot) as target:
        write_calibration(fit, target.temporary)
    return target.path


def _with_electron_height(
    file: Path,
    how: "ImportOptions",
    current_pa: float | None,
    dose: float | None,
    plot: Path | None,
) -> "ImportOptions":
    from pbmstream.formats.importers.waveforms import calibrate_gain

    if how.volts_per_electron and not plot:
        return how
    with about(file):
        if dose is not None:  # the dwell is the scan signal's, whatever the height of an electron
            rough = how.volts_per_electron or calibrate_gain(file, how).volts_per_electron
            scan = _open(file, replace(how, volts_per_electron=rough))[0]
            current_pa = dose * (scan.picoamps_per_dose or 0)
        fit = calibrate_gain(file, how, current_pa)
    if plot:
        print("wrote", printable(str(_draw(fit, plot))))
    return replace(how, volts_per_electron=how.volts_per_electron or fit.volts_per_electron)


def _open(file: Path, how: "ImportOptions") -> tuple["Scan", Iterator["Frame"]]:
    from pbmstream.batch.reading import file_frames

    frames = file_frames(file, how, lambda text: print(printable(f"note: {file}: {text}")))
    if (first := next(frames, None)) is None:
        raise InputError("it holds no whole line")
    return first.scan, chain([first], frames)


def _blanked_frames(file: Path, how: "ImportOptions", n: int) -> Iterator["Frame"]:
    """An array of dark counts has no features to tell its axes by, so n must."""
    try:
        return _open(file, how)[1]
    except InputError:
        for axes in () if how.axes else ("yxn", "nyx"):
            with suppress(InputError):
                scan, frames = _open(file, replace(how, axes=axes))
                if scan.subacquisitions == n:
                    return frames
        raise


def _calibrate(
    file: Path,
    how: "ImportOptions",
    current_pa: float | None,
    dose: float | None,
    dark: Path | None,
) -> "Calibrated":
    from pbmstream.estimators.counts.validation import as_dose, as_positive
    from pbmstream.frames.calibration import calibrate, dark_counts

    with about(file):
        scan, frames = _open(file, how)
    dark_level = None
    if dose is None:
        if not scan.picoamps_per_dose:
            raise InputError("a current gives a dose only with the dwell time: add --dwell")
        dose = as_positive("--current-pa", current_pa) / scan.picoamps_per_dose
    if dark:
        with about(dark):
            dark_level = dark_counts(_blanked_frames(dark, how, scan.subacquisitions), scan)
    with about(file):
        return calibrate(frames, as_dose(dose), dark_level)


def _describe(calibrated: "Calibrated", path: Path) -> None:
    from pbmstream.estimators.laws.detector import describe_detector

    profile, read, wander = calibrated
    seen = describe_detector(
        replace(profile.detector, origin="learned"), profile.dwell_s, profile.subacquisitions
    )
    print(f"The detector: {seen}.")
    if profile.volts_per_electron:
        print(f"One electron's pulse is {profile.volts_per_electron:.4g} V high.")
    print(
        f"The counts gave a dose of {read:.4g}. The profile corrects that by "
        f"{profile.dose_factor - 1:+.1%}, and holds the scale to ± {1.96 * profile.scale_std:.1%}."
    )
    if wander > _NOTABLE_WANDER:
        print(f"The beam's wander accounts for ± {1.96 * wander:.1%} of that: scan for longer.")
    print(f"wrote {printable(str(path))}: use it with --detector")
