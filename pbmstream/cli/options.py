"""Options that several commands share."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pbmstream.errors import InputError

if TYPE_CHECKING:
    from pbmstream.formats.importers import ImportOptions

ConfigFile = Annotated[Path | None, Option("--config", help="A TOML file; flags override it.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The output folder (default results).")]
Method = Annotated[str | None, Option(help="adaptive (the default), or sequential (the paper's).")]
Dose = Annotated[float | None, Option(help="Nominal particles a pixel, in place of the scan's.")]
Correlation = Annotated[float | None, Option(help="The beam's correlation from pixel to pixel.")]
Variation = Annotated[float | None, Option(help="The beam's spread over its mean.")]
Pin = Annotated[
    bool | None,
    Option("--pin/--no-pin", help="Take the stated dose, correlation and variation as known."),
]
Integrate = Annotated[
    int | None, Option(metavar="N", help="Also make one image from every N frames.")
]

From = Annotated[str, Option("--from", metavar="ADDR", help="Where the processor publishes.")]
Key = Annotated[Path | None, Option(help="This client's .key_secret file.")]
ServerKey = Annotated[Path | None, Option(help="The processor's public .key file.")]
Bind = Annotated[bool, Option("--bind", help="Bind --to, for a processor run with --connect.")]
Timeout = Annotated[
    float | None, Option(metavar="S", help="Give up if the processor takes nothing for this long.")
]
Stream = Annotated[str | None, Option(help="The stream's name.")]

Variable = Annotated[str | None, Option(metavar="NAME", help="Which array in the file to read.")]
Axes = Annotated[
    str | None,
    Option(metavar="ORDER", help="The array's axes: an order of yxn, with f for frames."),
]
Dwell = Annotated[float | None, Option(metavar="S", help="Seconds a pixel, as in 2e-6.")]
Current = Annotated[float | None, Option(help="The nominal beam current; needs the dwell.")]
PixelSize = Annotated[float | None, Option(metavar="M", help="Metres a pixel, as in 2e-9.")]
Serpentine = Annotated[bool, Option("--serpentine", help="Odd rows are scanned right to left.")]
Flyback = Annotated[
    float | None, Option(metavar="PIXELS", help="The pause between rows, in dwells.")
]
Size = Annotated[str | None, Option(metavar="ROWSxCOLS", help="The frame's size: 512, or 256x512.")]
Subacquisitions = Annotated[int | None, Option(metavar="N", help="Sub-acquisitions a pixel.")]
Channels = Annotated[
    list[int] | None,
    Option(help="A time-tag channel to count (repeatable), or a waveform's detector."),
]
SampleRate = Annotated[
    float | None, Option(metavar="HZ", help="As in 100e6: the file is a 2×N waveform.")
]
VoltsPerElectron = Annotated[
    float | None, Option(help="A waveform's pulse height for one electron; fitted if left out.")
]
Formats = Annotated[
    list[str] | None, Option("--format", help="tiff, ome-tiff, hspy, csv or png (repeatable).")
]
_SLOWEST_DIGITISER_HZ = 1e4
_PLAUSIBLE = {
    "dwell": (0.05, "seconds (2e-6 for 2 µs)"),
    "pixel_size": (1e-3, "metres (2e-9 for 2 nm)"),
}


def parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    sides = text.lower().replace("×", "x").split("x")
    if len(sides) > 2 or not all(side.strip().isdecimal() and int(side) > 0 for side in sides):
        raise InputError(f"--size must be like 512 or 256x512, not {text!r}")
    return int(sides[0]), int(sides[-1])


def parse_rate(flag: str, text: str) -> float:
    """A positive number, or infinity for "max"."""
    try:
        rate = math.inf if text.lower() == "max" else float(text)
    except ValueError:
        rate = math.nan
    if not rate > 0:
        raise InputError(f"{flag} must be a positive number or max, not {text!r}")
    return rate


def scan_fields(flags: dict[str, Any]) -> dict[str, Any]:
    """The Scan fields that a command's flags set."""
    fields = {
        "dwell_s": flags["dwell"],
        "current_pa": flags["current_pa"],
        "pixel_size_m": flags["pixel_size"],
        "serpentine": flags["serpentine"] or None,
        "flyback_pixels": flags["flyback"],
    }
    for flag, (most, unit) in _PLAUSIBLE.items():
        if (flags[flag] or 0) > most:
            name = flag.replace("_", "-")
            print(f"note: --{name} is in {unit}, and {flags[flag]:g} is a lot", file=sys.stderr)
    return {name: value for name, value in fields.items() if value is not None}


def import_options(flags: dict[str, Any], **more_fields: float | None) -> "ImportOptions":
    from pbmstream.formats.importers import ImportOptions
    from pbmstream.protocol.scan import Scan

    fields: dict[str, Any] = scan_fields(flags)
    fields |= {k: v for k, v in more_fields.items() if v is not None}
    if 0 < (flags["sample_rate"] or 0) < _SLOWEST_DIGITISER_HZ:
        raise InputError(
            f"--sample-rate is in hertz (100e6 for 100 MS/s), not {flags['sample_rate']:g}"
        )
    Scan(1, 1, 1, **fields)  # a bad flag is one error now, and not one a file
    return ImportOptions(
        variable=flags["variable"],
        axes=flags["axes"],
        subacquisitions=flags["subacquisitions"],
        channels=tuple(flags["channel"] or ()),
        size=parse_size(flags["size"]),
        sample_rate=flags["sample_rate"],
        volts_per_electron=flags["volts_per_electron"],
        scan_fields=fields,
    )


def expand(files: list[Path]) -> list[Path]:
    """Match wildcards, which Windows' shells leave to the program."""
    import glob

    matches = (
        [file] if file.exists() else sorted(glob.glob(str(file))) or [file] for file in files
    )
    return list(dict.fromkeys(Path(match) for found in matches for match in found))
