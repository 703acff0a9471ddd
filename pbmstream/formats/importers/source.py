"""What every importer takes and gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from pbmstream.errors import InputError
from pbmstream.instruments.binning import RowBlock
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.scan import Scan


@dataclass(frozen=True)
class ImportOptions:
    """What a file can't say for itself."""

    variable: str | None = None
    axes: str | None = None
    subacquisitions: int | None = None  # for time tags and waveforms
    channels: tuple[int, ...] = ()
    size: tuple[int, int] | None = None
    sample_rate: float | None = None  # says that the file is a waveform
    volts_per_electron: float | None = None
    scan_channel: str | None = None  # a waveform's scan signal, by name or number
    scan_file: Path | None = None
    raw_type: str | None = None  # says that the file is a raw binary waveform
    raw_channels: int | None = None
    raw_header: int = 0  # bytes
    lag_s: float | None = None  # of time tags behind their line markers; None to estimate it
    markers: tuple[int, int, int] | None = None  # inputs of line start, line stop, frame; 0 if none
    scan_fields: dict[str, Any] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)  # to check before reading, not after

    def describe(self, scan: Scan) -> Scan:
        """The scan, with the fields that the user gave in place of its own."""
        stale: dict[str, Any] = {"dose": None} if "current_pa" in self.scan_fields else {}
        if stale and not (scan.dwell_s or "dwell_s" in self.scan_fields):
            raise InputError("a current gives a dose only with the dwell time: add --dwell")
        return replace(scan, **(stale | self.scan_fields)) if self.scan_fields else scan


class Source(Protocol):
    scan: Scan
    frame_count: int | None  # None if the file can only be read from its start
    notes: list[str]  # what was inferred, for the user to see

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        """The rows in order: all of them, or one frame's where `frame_count` is known."""

    def close(self) -> None: ...
