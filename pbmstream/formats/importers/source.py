"""What every importer takes and gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from pbmstream.errors import InputError
from pbmstream.estimators.detector.calibration import NoiseProfile, Profile
from pbmstream.findings import Finding
from pbmstream.instruments.binning import RowBlock
from pbmstream.instruments.waveforms.lines.mode import PLAIN_SCAN, ScanMode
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
    readout: str = "auto"
    dark_file: Path | None = None  # a waveform with the beam blanked
    noise_profile: NoiseProfile | None = None  # an analogue trace is read as its calibration was
    scan_channel: str | None = None  # a waveform's scan signal, by name or number
    scan_file: Path | None = None
    raw_type: str | None = None  # says that the file is a raw binary waveform
    raw_channels: int | None = None
    raw_header: int = 0  # bytes
    raw_block: int | None = None  # samples of each channel in a block; 0 if there are no blocks
    raw_block_header: int = 0  # bytes
    raw_bits: int | None = None
    parts: bool = False  # the file is the first of a run of numbered files
    line_samples: int | None = None  # the waveform is a record of this length for each line
    scan_mode: ScanMode = PLAIN_SCAN
    lag_s: float | None = None  # of time tags behind their line markers; None to estimate it
    markers: tuple[int, int, int] | None = None  # inputs of line start, line stop, frame; 0 if none
    scan_fields: dict[str, Any] = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)  # to check before reading, not after

    @property
    def no_scan(self) -> bool:
        return bool(self.scan_fields.get("no_scan"))

    def for_detector(self, choice: object) -> "ImportOptions":
        """With what a detector's profile says of how to read a waveform."""
        if not isinstance(choice, Profile):
            return self
        volts = self.volts_per_electron or choice.volts_per_electron
        return replace(self, volts_per_electron=volts, noise_profile=choice.noise)

    def describe(self, scan: Scan) -> Scan:
        """The scan, with the fields that the user gave in place of its own."""
        stale: dict[str, Any] = {"dose": None} if "current_pa" in self.scan_fields else {}
        if stale and not (scan.dwell_s or "dwell_s" in self.scan_fields):
            raise InputError("a current gives a dose only with the dwell time: add --dwell")
        return replace(scan, **(stale | self.scan_fields)) if self.scan_fields else scan


class Source(Protocol):
    scan: Scan
    frame_count: int | None  # None if the file can only be read from its start
    notes: list[Finding]  # what was inferred, for the user to see

    def blocks(self, frame: int | None = None) -> Iterator[RowBlock]:
        """The rows in order: all of them, or one frame's where `frame_count` is known."""

    def close(self) -> None: ...
