"""Options that several commands share."""

import math
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Option

from pbmstream import units
from pbmstream.errors import InputError
from pbmstream.text import printable

# Headings in --help, for an Option's `rich_help_panel`.
OUTPUT, ESTIMATION, SCAN, CONNECTION = "Output", "Estimation", "The scan", "Connection"


def measured(
    quantity: units.Quantity, metavar: str, text: str, group: str | None = None, **more: Any
) -> Any:
    """An option whose value may have a unit. The command gets a number in the bare unit."""

    def parse(value: str) -> float:
        try:
            return quantity.parse(value)
        except InputError as error:
            raise BadParameter(str(error)) from None

    return Option(parser=parse, metavar=metavar, help=text, rich_help_panel=group, **more)


class Seconds(float):
    """A time that was given with a unit, where a bare number would count pixels or parts of one."""


def steps_or_time(group: str, text: str) -> Any:
    def parse(value: str) -> float:
        with suppress(ValueError):
            return float(value)
        try:
            return Seconds(units.TIME.parse(value))
        except InputError as error:
            raise BadParameter(str(error)) from None

    return Option(parser=parse, metavar="N|TIME", help=text, rich_help_panel=group)


def in_steps(name: str, value: float | None, step_s: float | None) -> float | None:
    if not isinstance(value, Seconds):
        return value
    if not step_s:
        raise InputError(f"{name} as a time needs --dwell")
    return value / step_s


def flag(group: str, text: str, *names: str, **more: Any) -> Any:
    """An option under a heading of --help."""
    return Option(*names, help=text, rich_help_panel=group, **more)


ConfigFile = Annotated[Path | None, Option("--config", help="A TOML file; flags override it.")]
Out = Annotated[Path | None, flag(OUTPUT, "The output folder (default results).", metavar="DIR")]
Formats = Annotated[
    list[str] | None,
    flag(
        OUTPUT,
        "tiff, ome-tiff, hspy, csv, png (a report), or figure, svg or pdf. Repeatable.",
        "--format",
        metavar="NAME",
    ),
]
Layer = Annotated[
    str,
    flag(
        OUTPUT,
        "What an image shows: eta (or yield), denoised, conventional, eta_std, dose, total...",
        metavar="NAME",
    ),
]

Dose = Annotated[
    float | None, flag(ESTIMATION, "Nominal particles per pixel, in place of the scan's.")
]

Area = Annotated[
    float | None,
    measured(
        units.AREA, "AREA", "The pattern's area for a dose per area, as in 25um2.", ESTIMATION
    ),
]

From = Annotated[str, flag(CONNECTION, "Where the processor publishes.", "--from", metavar="ADDR")]
Key = Annotated[Path | None, flag(CONNECTION, "This client's .key_secret file.")]
ServerKey = Annotated[Path | None, flag(CONNECTION, "The processor's public .key file.")]
Stream = Annotated[str | None, Option(help="The stream's name.")]

Dwell = Annotated[
    float | None, measured(units.TIME, "TIME", "The time per pixel, as in 2us.", SCAN)
]
Current = Annotated[
    float | None,
    measured(
        units.PICOAMPS, "CURRENT", "The nominal beam current, as in 1.6pA; needs the dwell.", SCAN
    ),
]
PixelSize = Annotated[
    float | None, measured(units.LENGTH, "LENGTH", "The width of a pixel, as in 2nm.", SCAN)
]
Serpentine = Annotated[bool, flag(SCAN, "Odd rows are scanned right to left.", "--serpentine")]
Flyback = Annotated[
    float | None, steps_or_time(SCAN, "The pause between rows, in dwells or as in 50us.")
]
Size = Annotated[str | None, flag(SCAN, "The frame's size: 512, or 256x512.", metavar="ROWSxCOLS")]
Subacquisitions = Annotated[int | None, flag(SCAN, "Sub-acquisitions per pixel.", metavar="N")]

_PLAUSIBLE = {"dwell": (0.05, "seconds", "2us"), "pixel_size": (1e-3, "metres", "2nm")}


def parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    sides = text.lower().replace("×", "x").split("x")
    if len(sides) > 2 or not all(side.strip().isdecimal() and int(side) > 0 for side in sides):
        raise InputError(f"--size must be like 512 or 256x512, not {text!r}")
    return int(sides[0]), int(sides[-1])


def parse_rate(name: str, text: str) -> float:
    """A positive number, or infinity for "max". `--rate` may have a unit, and `--speed` a %."""
    quantity = units.FRACTION if name == "--speed" else units.RATE
    try:
        rate = math.inf if text.lower() == "max" else quantity.parse(text.rstrip("x×"))
    except InputError:
        rate = math.nan
    if not rate > 0:
        raise InputError(f"{name} must be a positive number or max, not {text!r}")
    return rate


def scan_fields(flags: dict[str, Any]) -> dict[str, Any]:
    """The Scan fields that a command's flags set."""
    fields = {
        "dwell_s": flags["dwell"],
        "current_pa": flags["current_pa"],
        "pixel_size_m": flags["pixel_size"],
        "serpentine": flags["serpentine"] or None,
        "flyback_pixels": in_steps("--flyback", flags["flyback"], flags["dwell"]),
    }
    for name, (most, unit, example) in _PLAUSIBLE.items():
        if (flags[name] or 0) > most:
            print(
                f"note: --{name.replace('_', '-')} is in {unit} unless it has a unit, as in "
                f"{example}, and {flags[name]:g} {unit} is a lot",
                file=sys.stderr,
            )
    return {name: value for name, value in fields.items() if value is not None}


def warn_if_renamed(wanted: Path, written: Path) -> Path:
    """No file is replaced, so the next command would read the old one unless the user is told."""
    if written != wanted:
        text = f"{wanted} exists, and is still the OLD file: give the next command {written}"
        print(f"warning: {printable(text)}", file=sys.stderr)
    return written


def expand(files: list[Path]) -> list[Path]:
    """Match wildcards, which Windows' shells leave to the program."""
    import glob

    matches = (
        [file] if file.exists() else sorted(glob.glob(str(file))) or [file] for file in files
    )
    return list(dict.fromkeys(Path(match) for found in matches for match in found))


@dataclass(frozen=True)
class EstimationFlags:
    method: Annotated[
        str | None, flag(ESTIMATION, "adaptive (the default), or sequential (the paper's).")
    ] = None
    dose: Dose = None
    area: Area = None
    correlation: Annotated[
        float | None,
        measured(
            units.FRACTION, "FRACTION", "The beam's correlation from pixel to pixel.", ESTIMATION
        ),
    ] = None
    variation: Annotated[
        float | None,
        measured(
            units.FRACTION, "FRACTION", "The beam's spread over its mean, as in 20%.", ESTIMATION
        ),
    ] = None
    pin: Annotated[
        bool | None,
        flag(
            ESTIMATION,
            "Take the stated dose, correlation and variation as known.",
            "--pin/--no-pin",
        ),
    ] = None
    detector: Annotated[
        str | None,
        flag(
            ESTIMATION,
            "learn (the default), ideal, or a profile from `pbmstream calibrate`.",
            metavar="learn|ideal|PROFILE",
        ),
    ] = None
    integrate: Annotated[
        int | None, flag(ESTIMATION, "Also make one image from every N frames.", metavar="N")
    ] = None
    align: Annotated[
        bool | None,
        flag(
            ESTIMATION,
            "With --integrate, find each frame's drift and combine the frames in the specimen's "
            "coordinates.",
            "--align/--no-align",
        ),
    ] = None


@dataclass(frozen=True)
class SendingFlags:
    sparse: Annotated[
        bool, flag(CONNECTION, "Send only the counts that are not zero.", "--sparse")
    ] = False
    acknowledged: Annotated[
        bool,
        flag(
            CONNECTION,
            "Keep each row until it is safe; --to is then the address of `serve --acknowledged`.",
            "--acknowledged",
        ),
    ] = False
    bind: Annotated[
        bool, flag(CONNECTION, "Bind --to, for a processor run with --connect.", "--bind")
    ] = False
    timeout: Annotated[
        float | None,
        measured(
            units.TIME, "TIME", "Give up if the processor takes nothing for this long.", CONNECTION
        ),
    ] = None
    key: Key = None
    server_key: ServerKey = None
