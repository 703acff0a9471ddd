"""`process` as jobs. Each runs anywhere that can read its file, and tells what came of it."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pbmstream.errors import PbmstreamError
from pbmstream.findings import Finding
from pbmstream.formats.importers import ImportOptions
from pbmstream.frames.frame import Frame
from pbmstream.frames.settings import Settings
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.series import series_number
from pbmstream.results.tally import Tally
from pbmstream.storage.recorded_frames import FrameEntry


@dataclass(frozen=True)
class BatchOptions:
    """What to do with every file."""

    out: Path
    settings: Settings
    options: ImportOptions
    limits: Limits
    integrate: int = 1
    formats: tuple[str, ...] = ()
    layer: str = "eta"
    align: bool = False
    idle_timeout: float = 10.0  # so that a recording is cut into frames as it was live

    def group_of(self, frame: Frame) -> int:
        """Frames of one group share a result: an integrated one, or a series with no scan."""
        return series_number(frame.number) if frame.scan.no_scan else frame.number // self.integrate


class Outcome(NamedTuple):
    status: str  # written, skipped, failed, damage or note
    source: Path
    text: str
    findings: tuple[Finding, ...] = ()
    result_file: Path | None = None
    details: tuple[str, ...] = ()  # lines to print under the text
    beam: "FrameBeam | None" = None  # None for an integrated result, which repeats its frames


class FrameBeam(NamedTuple):
    stream: str
    tally: Tally
    picoamps_per_dose: float | None
    mean_dose: float | None


@dataclass(frozen=True)
class Job:
    """Frames of a recording, numbered frames of another file, or else all of that file."""

    source: Path
    entries: tuple[FrameEntry, ...] = ()
    numbers: tuple[int, ...] = ()
    first_suffix: int = 0  # fixed when planning, so that names don't depend on which job ends first
    remaining: int = 1  # about how many of its file's jobs are left, this one included
    # Whether its frames may have begun in another recording, and may go on in another.
    open_start: bool = False
    open_end: bool = False


def failure(source: Path, error: BaseException, what: str = "") -> Outcome:
    if isinstance(error.__cause__, KeyboardInterrupt):  # as numba reports Ctrl-C in a kernel
        raise error.__cause__
    if isinstance(error, MemoryError):
        text = "there is not enough memory for it" + (f" ({error})" if str(error) else "")
    else:
        text = str(error) if isinstance(error, PbmstreamError | OSError) else repr(error)
    return Outcome("failed", source, what + text)
