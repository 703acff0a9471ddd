"""Notes that must stay with the result."""

from collections.abc import Iterable
from dataclasses import replace

from pbmstream.protocol.scan import INSTRUMENT_WARNINGS, Scan


class Doubt(str):
    """A note which says that the numbers may be wrong."""


def with_doubts(scan: Scan, notes: Iterable[str]) -> Scan:
    """The scan whose results repeat the doubts among `notes` as a warning."""
    if not (doubts := [f"{note}." for note in notes if isinstance(note, Doubt)]):
        return scan
    texts = [*scan.meta.get(INSTRUMENT_WARNINGS, []), *doubts]
    return replace(scan, meta=scan.meta | {INSTRUMENT_WARNINGS: texts})
