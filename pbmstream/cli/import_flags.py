"""The flags that say how to read a file. A command takes them all as `reading: ImportFlags`."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from pbmstream import units
from pbmstream.cli import options
from pbmstream.errors import InputError
from pbmstream.protocol.limits import Limits

if TYPE_CHECKING:
    from pbmstream.formats.importers import ImportOptions

_ARRAYS, _SIGNALS = "Array files", "Time tags and waveforms"
_SLOWEST_DIGITISER_HZ = 1e4


@dataclass(frozen=True)
class ImportFlags:
    dwell: options.Dwell = None
    current_pa: options.Current = None
    pixel_size: options.PixelSize = None
    serpentine: options.Serpentine = False
    flyback: options.Flyback = None
    variable: Annotated[
        str | None,
        Option(metavar="NAME", help="Which array in the file to read.", rich_help_panel=_ARRAYS),
    ] = None
    axes: Annotated[
        str | None,
        Option(
            metavar="ORDER",
            help="The array's axes: an order of yxn, with f for frames.",
            rich_help_panel=_ARRAYS,
        ),
    ] = None
    size: Annotated[
        str | None,
        Option(
            metavar="ROWSxCOLS", help="The frame's size: 512, or 256x512.", rich_help_panel=_SIGNALS
        ),
    ] = None
    subacquisitions: Annotated[
        int | None,
        Option(metavar="N", help="Sub-acquisitions per pixel.", rich_help_panel=_SIGNALS),
    ] = None
    channel: Annotated[
        list[int] | None,
        Option(
            metavar="N",
            help="A time-tag channel to count (repeatable), or a waveform's detector.",
            rich_help_panel=_SIGNALS,
        ),
    ] = None
    sample_rate: Annotated[
        float | None,
        options.measured(
            units.RATE, "RATE", "As in 100MS/s. It says that the file is a waveform.", _SIGNALS
        ),
    ] = None
    volts_per_electron: Annotated[
        float | None,
        options.measured(
            units.VOLTAGE,
            "VOLTS",
            "A waveform's pulse height for one electron, as in 20mV; fitted if left out.",
            _SIGNALS,
        ),
    ] = None

    def to_options(self, limits: Limits, **more_fields: float | None) -> "ImportOptions":
        """`more_fields` are Scan fields that the command's own flags set."""
        from pbmstream.formats.importers import ImportOptions
        from pbmstream.protocol.scan import Scan

        fields: dict[str, Any] = options.scan_fields(asdict(self))
        fields |= {name: value for name, value in more_fields.items() if value is not None}
        if 0 < (self.sample_rate or 0) < _SLOWEST_DIGITISER_HZ:
            raise InputError(
                f"--sample-rate is in hertz unless it has a unit, and {self.sample_rate:g} Hz is "
                "too slow for a digitiser: write it like 100MS/s"
            )
        Scan(1, 1, 1, **fields)  # a bad flag is one error now, and not one for each file
        return ImportOptions(
            variable=self.variable,
            axes=self.axes,
            subacquisitions=self.subacquisitions,
            channels=tuple(self.channel or ()),
            size=options.parse_size(self.size),
            sample_rate=self.sample_rate,
            volts_per_electron=self.volts_per_electron,
            scan_fields=fields,
            limits=limits,
        )
