"""The flags that say how to read a file. A command takes them all as `reading: ImportFlags`."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pbmstream import units
from pbmstream.cli import options
from pbmstream.cli.options import flag, measured
from pbmstream.errors import InputError
from pbmstream.text import as_unicode

if TYPE_CHECKING:
    from pbmstream.config import Config
    from pbmstream.formats.importers import ImportOptions

_ARRAYS, _BINNED = "Array files", "Time tags and waveforms"
_TAGS, _WAVES, _RAW = "Time tags", "Waveforms", "Raw binary waveforms"
_MODES = "A waveform's scan mode"
_SLOWEST_DIGITISER_HZ = 1e4
_MARKER_INPUTS = "01234"


@dataclass(frozen=True)
class ImportFlags:
    dwell: options.Dwell = None
    current_pa: options.Current = None
    pixel_size: options.PixelSize = None
    serpentine: options.Serpentine = False
    flyback: options.Flyback = None
    variable: Annotated[
        str | None, flag(_ARRAYS, "Which array in the file to read.", metavar="NAME")
    ] = None
    axes: Annotated[
        str | None,
        flag(_ARRAYS, "The array's axes: an order of yxn, with f for frames.", metavar="ORDER"),
    ] = None
    size: Annotated[
        str | None, flag(_BINNED, "The frame's size: 512, or 256x512.", metavar="ROWSxCOLS")
    ] = None
    subacquisitions: Annotated[
        int | None, flag(_BINNED, "Sub-acquisitions per pixel.", metavar="N")
    ] = None
    channel: Annotated[
        list[int] | None,
        flag(
            _BINNED,
            "A time-tag channel to count (repeatable), or a waveform's detector.",
            metavar="N",
        ),
    ] = None
    lag: Annotated[
        float | None,
        measured(
            units.TIME,
            "TIME",
            "How long a .ptu file's signal lags its line markers, as in 4us. It is estimated for "
            "a serpentine scan; 0 turns that off.",
            _TAGS,
        ),
    ] = None
    markers: Annotated[
        str | None,
        flag(
            _TAGS,
            "A .ptu file's marker inputs, as in 1,2,3; 0 for one that the scanner lacks.",
            metavar="START,STOP,FRAME",
        ),
    ] = None
    sample_rate: Annotated[
        float | None,
        measured(
            units.RATE,
            "RATE",
            "A waveform's samples per second, as in 100MS/s, unless its file states it.",
            _WAVES,
        ),
    ] = None
    volts_per_electron: Annotated[
        float | None,
        measured(
            units.VOLTAGE,
            "VOLTS",
            "The pulse height of one electron, as in 163mV; fitted if left out.",
            _WAVES,
        ),
    ] = None
    readout: Annotated[
        str, flag(_WAVES, "Count pulses, or read the noise.", metavar="auto|counted|analogue")
    ] = "auto"
    dark: Annotated[
        Path | None, flag(_WAVES, "A scan or a trace with the beam blanked.", metavar="FILE")
    ] = None
    scan_channel: Annotated[
        str | None,
        flag(
            _WAVES,
            "The scan signal: an array's name or a channel's number; found if left out.",
            metavar="NAME",
        ),
    ] = None
    scan_file: Annotated[
        Path | None,
        flag(
            _WAVES,
            "The file with the scan signal, if each channel has its own file.",
            metavar="FILE",
        ),
    ] = None
    raw_type: Annotated[
        str | None,
        flag(
            _RAW,
            "A raw binary file's samples: int16, uint8, float32, or '>i2' for big-endian.",
            metavar="TYPE",
        ),
    ] = None
    raw_channels: Annotated[
        int | None, flag(_RAW, "How many channels a raw binary file interleaves.", metavar="N")
    ] = None
    raw_header: Annotated[
        int | None,
        measured(units.BYTES, "SIZE", "Bytes to skip at the start of a raw binary file.", _RAW),
    ] = None
    raw_block: Annotated[
        int | None, flag(_RAW, "Samples of each channel in a block of raw binary.", metavar="N")
    ] = None
    raw_block_header: Annotated[
        int | None, measured(units.BYTES, "SIZE", "Bytes to skip before every block.", _RAW)
    ] = None
    raw_bits: Annotated[
        int | None, flag(_RAW, "The low bits of a raw word that hold its sample.", metavar="N")
    ] = None
    parts: Annotated[
        bool, flag(_WAVES, "The file is the first of a run of numbered files.", "--parts")
    ] = False
    no_scan: Annotated[
        bool, flag(_WAVES, "There is no scan signal: follow the beam, with no image.", "--no-scan")
    ] = False
    line_samples: Annotated[
        int | None,
        flag(_WAVES, "Samples in a record, if the digitiser took one for each line.", metavar="N"),
    ] = None
    line_repeats: Annotated[
        int, flag(_MODES, "How many times running each line is scanned.", metavar="N")
    ] = 1
    interlace: Annotated[
        int, flag(_MODES, "The fields in a frame: 2 for even rows and then odd.", metavar="N")
    ] = 1
    extra_lines: Annotated[
        str | None,
        flag(_MODES, "Lines before each frame, and after it, that are no row.", metavar="N[,M]"),
    ] = None
    line_wait: Annotated[
        float | None,
        measured(units.TIME, "TIME", "The longest that a line waits for the mains.", _MODES),
    ] = None
    scan_edge: Annotated[
        str,
        flag(
            _MODES,
            "Falling for a sync that is active low; flyback for a clipped, rotated or AC-coupled "
            "ramp.",
            metavar="rising|falling|flyback",
        ),
    ] = "auto"

    def to_options(self, config: "Config", **more_fields: float | None) -> "ImportOptions":
        """`more_fields` are Scan fields that the command's own flags set."""
        from pbmstream.formats.importers import ImportOptions
        from pbmstream.instruments.waveforms.lines.mode import ScanMode
        from pbmstream.protocol.scan import Scan

        flags = asdict(self)
        flags |= {k: getattr(config, k) for k in ("dwell", "pixel_size") if flags[k] is None}
        fields: dict[str, Any] = options.scan_fields(flags)
        fields |= {name: value for name, value in more_fields.items() if value is not None}
        if 0 < (self.sample_rate or 0) < _SLOWEST_DIGITISER_HZ:
            raise InputError(
                f"--sample-rate is in hertz unless it has a unit, and {self.sample_rate:g} Hz is "
                "too slow for a digitiser: write it like 100MS/s"
            )
        if not math.isfinite(self.lag or 0):
            raise InputError(f"--lag must be finite, not {self.lag}")
        if (self.raw_header or 0) < 0:
            raise InputError(f"--raw-header can't be negative, as {self.raw_header} is")
        if self.readout not in ("auto", "counted", "analogue"):
            raise InputError(f"--readout must be auto, counted or analogue, not {self.readout!r}")
        order = self.line_repeats, self.interlace, _parse_extra_lines(self.extra_lines or "0")
        mode = ScanMode(*order, self.line_wait or 0.0, self.scan_edge)
        if self.no_scan:
            if self.size or self.scan_channel or self.scan_file or self.line_samples:
                raise InputError("--no-scan takes no --size, scan signal or --line-samples")
            if mode != ScanMode():
                raise InputError("--no-scan takes no scan mode")
            fields["no_scan"] = True
        Scan(1, 1, 1, **fields)  # a bad flag is one error now, and not one for each file
        return ImportOptions(
            variable=self.variable and as_unicode(self.variable),
            axes=self.axes,
            subacquisitions=self.subacquisitions,
            channels=tuple(self.channel or ()),
            size=options.parse_size(self.size),
            sample_rate=self.sample_rate,
            volts_per_electron=self.volts_per_electron,
            readout=self.readout,
            dark_file=self.dark.absolute() if self.dark else None,
            scan_channel=self.scan_channel and as_unicode(self.scan_channel),
            scan_file=self.scan_file.absolute() if self.scan_file else None,
            raw_type=self.raw_type,
            raw_channels=self.raw_channels,
            raw_header=self.raw_header or 0,
            raw_block=self.raw_block,
            raw_block_header=self.raw_block_header or 0,
            raw_bits=self.raw_bits,
            parts=self.parts,
            line_samples=self.line_samples,
            scan_mode=mode,
            lag_s=self.lag,
            markers=None if self.markers is None else _parse_markers(self.markers),
            scan_fields=fields,
            limits=config.limits,
        )


def _parse_extra_lines(text: str) -> tuple[int, int]:
    before, _, after = (word.strip() or "0" for word in text.partition(","))
    if before.isdecimal() and after.isdecimal():
        return int(before), int(after)
    raise InputError(f"--extra-lines takes a count, or two as in 3,1, not {text!r}")


def _parse_markers(text: str) -> tuple[int, int, int]:
    words = [word.strip() for word in text.split(",")]
    if len(words) == 3 and set(words) <= set(_MARKER_INPUTS):
        start, stop, frame = map(int, words)
        if start and start not in (stop, frame) and (stop != frame or not stop):
            return start, stop, frame
    raise InputError(
        "--markers takes the inputs of line start, line stop and frame, as in 1,2,3 or 1,0,0: "
        f"three different numbers up to 4, with 0 for an absent stop or frame marker, not {text!r}"
    )
