from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pbmstream.cli import options
from pbmstream.errors import InputError, about


def run(
    file: Annotated[Path, Argument(help="A 2×N waveform.")],
    plot: Annotated[Path, Option(metavar="FILE", help="The picture of the fit.")] = Path(
        "calibration.png"
    ),
    variable: options.Variable = None,
    channel: Annotated[int | None, Option(help="The detector's channel, 0 or 1.")] = None,
) -> None:
    """Fit the pulse height of one electron from a waveform."""
    from pbmstream.formats.exporters.report import write_calibration
    from pbmstream.formats.importers import ImportOptions, check_file
    from pbmstream.formats.importers.containers import open_arrays
    from pbmstream.formats.importers.waveforms import Trace
    from pbmstream.instruments.waveforms.calibration import fit_gain, survey_pulses
    from pbmstream.storage.paths import new_file

    reading = ImportOptions(variable, channels=() if channel is None else (channel,))
    with about(file), ExitStack() as stack:
        check_file(file)
        shape = survey_pulses(Trace(open_arrays(file, stack), reading).lead[0])
        fit = fit_gain(shape)
    with new_file(plot) as target:
        write_calibration(fit, target.temporary)
    if fit.blurred:
        raise InputError(
            f"the heights show no separate peaks (see {target.path}), so the fit of "
            f"{fit.volts_per_electron:.3g} V can't be trusted: try a plain specimen of low yield"
        )
    print(
        f"--volts-per-electron {fit.volts_per_electron:.4g}  (spread {fit.spread:.0%}, from "
        f"{len(shape.heights)} pulses {shape.width:.1f} samples wide; see {target.path})"
    )
