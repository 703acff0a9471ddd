import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.import_flags import ImportFlags
from pbmstream.cli.options import OUTPUT, flag, measured
from pbmstream.errors import InputError, PbmstreamError, about
from pbmstream.text import printable

if TYPE_CHECKING:
    from pbmstream.formats.importers import ImportOptions
    from pbmstream.frames.calibration import Calibrated
    from pbmstream.frames.frame import Frame
    from pbmstream.instruments.waveforms.counted.gain_fit import GainFit
    from pbmstream.protocol.scan import Scan

_KNOWN = "The known beam"
_NOTABLE_WANDER = 0.01
_NOTABLE_CORRECTION = 0.05  # a cup and a learned detector agree better than this


def run(
    file: Annotated[
        Path, Argument(help="A scan at a known current: any file that `process` reads.")
    ],
    *,
    current_pa: Annotated[
        float | None, measured(units.PICOAMPS, "CURRENT", "As a Faraday cup read it.", _KNOWN)
    ] = None,
    dose: Annotated[
        float | None, flag(_KNOWN, "In place of the current: particles per pixel.")
    ] = None,
    check: Annotated[
        Path | None,
        flag(_KNOWN, "In place of --out: test this profile at another current.", metavar="PROFILE"),
    ] = None,
    out: Annotated[Path | None, flag(OUTPUT, "The profile to write.", metavar="PROFILE")] = None,
    plot: Annotated[
        Path | None,
        flag(
            OUTPUT, "A waveform's pulse heights (without --out, calibration.png).", metavar="FILE"
        ),
    ] = None,
    config: options.ConfigFile = None,
    reading: ImportFlags,
) -> None:
    """Make a detector profile from a scan at a known current, or fit a waveform's pulse heights."""
    from pbmstream.config import load_config
    from pbmstream.formats.importers import check_file
    from pbmstream.formats.importers.waveforms import has_single_pulses, holds_waveform
    from pbmstream.storage.profiles import write_profile

    known = sum(value is not None for value in (current_pa, dose))
    dark = reading.dark
    if out and check:
        raise InputError("give either --out, to make a profile, or --check, to test one")
    if (out or check) and known != 1:
        raise InputError("a profile needs the true beam: give either --current-pa or --dose")
    if not (out or check) and (known or dark):
        raise InputError("name the profile to write with --out")
    how = replace(reading, current_pa=None).to_options(load_config(config, {}))
    with about(file):
        check_file(file, how)
    if check:
        _check_linearity(file, how, current_pa, dose, check)
        return
    if not out:
        _show_heights(file, how, plot or Path("calibration.png"))
        return
    if holds_waveform(file, how) and has_single_pulses(file, how):
        how = replace(_with_electron_height(file, how, current_pa, dose, plot), readout="counted")
    elif plot:
        raise InputError(f"--plot draws a waveform's pulse heights, and {file} shows none")
    calibrated = _calibrate(file, how, current_pa, dose, dark)
    path = write_profile(
        replace(calibrated.profile, volts_per_electron=how.volts_per_electron), out
    )
    _describe(calibrated, path)
    options.warn_if_renamed(out, path)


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
    from pbmstream.formats.importers import open_source
    from pbmstream.formats.importers.waveforms import calibrate_gain

    if how.volts_per_electron and not plot:
        return how
    with about(file):
        if dose is not None:  # the dwell is the scan signal's, whatever the height of an electron
            rough = how.volts_per_electron or calibrate_gain(file, how).volts_per_electron
            with closing(open_source(file, replace(how, volts_per_electron=rough))) as source:
                scan = source.scan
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
    from pbmstream.frames.calibration import calibrate, dark_counts
    from pbmstream.frames.noise_calibration import calibrate_noise

    with about(file):
        scan, frames = _open(file, how)
    dark_level, true_dose = None, _true_dose(scan, current_pa, dose)
    if scan.readout == "analogue":
        with about(file):
            return calibrate_noise(frames, true_dose)
    if dark:
        with about(dark):
            dark_level = dark_counts(_blanked_frames(dark, how, scan.subacquisitions), scan)
    with about(file):
        return calibrate(frames, true_dose, dark_level)


def _true_dose(scan: "Scan", current_pa: float | None, dose: float | None) -> float:
    from pbmstream.estimators.counts.validation import as_dose, as_positive

    if dose is None:
        if not scan.picoamps_per_dose:
            raise InputError("a current gives a dose only with the dwell time: add --dwell")
        dose = as_positive("--current-pa", current_pa) / scan.picoamps_per_dose
    return as_dose(dose)


def _check_linearity(
    file: Path, how: "ImportOptions", current_pa: float | None, dose: float | None, path: Path
) -> None:
    from pbmstream.frames.noise_calibration import check_noise_profile
    from pbmstream.storage.profiles import read_profile

    if not (noise := (profile := read_profile(path)).noise):
        raise InputError(f"--check tests a profile of the analogue readout, and {path} is not one")
    with about(file):
        scan, frames = _open(file, replace(how.for_detector(profile), readout="analogue"))
        if scan.readout != "analogue":
            raise InputError("it holds counts, and --check needs a waveform")
        ratio, error = check_noise_profile(frames, _true_dose(scan, current_pa, dose), noise)
    reads = f"the profile reads this current {ratio - 1:+.1%} off, ± {1.96 * error:.1%}"
    if abs(ratio - 1) > 1.96 * error:
        raise PbmstreamError(
            f"{reads}, so the amplifier is not linear between the two currents, or the specimen's "
            "bursts differ. Lower the gain, or calibrate at the current that you use"
        )
    print(f"The amplifier is linear as far as this can tell: {reads}.")


def _describe(calibrated: "Calibrated", path: Path) -> None:
    from pbmstream.estimators.laws.detector import describe_detector

    profile, read, wander, read_std = calibrated
    seen = describe_detector(
        replace(profile.detector, origin="learned"), profile.dwell_s, profile.subacquisitions
    )
    if profile.noise:
        print(
            "The profile is for the analogue readout, and holds at other currents, gains and "
            "areas. Its part for flat specimens holds only at this gain. To test that the "
            "amplifier is linear, run calibrate with --check on a trace at another current."
        )
    else:
        print(f"The detector: {seen}.")
    if profile.volts_per_electron:
        print(f"One electron's pulse is {profile.volts_per_electron:.4g} V high.")
    print(
        f"The scan gave a dose of {read:.4g}. The profile corrects that by "
        f"{profile.dose_factor - 1:+.1%}, and holds the scale to ± {1.96 * profile.scale_std:.1%}."
    )
    if abs(change := profile.dose_factor - 1) > max(_NOTABLE_CORRECTION, 3 * read_std):
        print(
            f"warning: the stated beam is {change:+.0%} from the counts' own, which is good to "
            f"± {1.96 * read_std:.1%}. Check the current and the dwell before you use the profile: "
            "it moves every dose by that much.",
            file=sys.stderr,
        )
    if wander > _NOTABLE_WANDER:
        print(f"The beam's wander accounts for ± {1.96 * wander:.1%} of that: scan for longer.")
    print(f"wrote {printable(str(path))}: use it with --detector")
