"""A recording's rows as the assembler needs them, with their counts left packed in the file.

The assembler looks at counts only to tell whether a row that comes twice is the same. So a row's
digest is worked out when it is first compared with another's, which in most recordings is never.
"""

import functools
import itertools
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from pbmstream.errors import InputError
from pbmstream.frames.frame import Block
from pbmstream.frames.reduction import reduce_rows
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Rows
from pbmstream.protocol.scan import Scan
from pbmstream.storage.recording import BUFFER_BYTES, Stored, reread_payload

_BYTES_PER_PIXEL = 32  # the least that a reduced pixel and its live estimates take


class Place(NamedTuple):
    """A record, what its header said, and the rows that a frame takes from it."""

    path: Path
    offset: int
    checksum: int
    scan: Scan
    dtype: np.dtype
    first_row: int  # the record's own
    rows: range


def read_counts(places: Iterable[Place], limits: Limits) -> Iterator[np.ndarray]:
    """Each place's counts, (rows, cols, n)."""
    for path, in_file in itertools.groupby(places, lambda place: place.path):
        with path.open("rb", BUFFER_BYTES) as file:
            size = file.seek(0, os.SEEK_END)
            for _, offset, checksum, scan, dtype, first_row, rows in in_file:
                payload = reread_payload(file, offset, checksum, limits, size)
                counts = np.frombuffer(payload, dtype).reshape(-1, scan.cols, scan.subacquisitions)
                yield counts[rows.start - first_row : rows.stop - first_row]


@dataclass(eq=False)
class _PackedRecord:
    place: Place  # of all its rows
    limits: Limits

    @functools.cached_property
    def digests(self) -> list[int] | None:
        try:
            counts = list(read_counts([self.place], self.limits))
        except (InputError, OSError):
            return None
        return reduce_rows(counts, self.place.scan).digests.tolist()


@dataclass(eq=False, slots=True)
class _Digest:
    record: _PackedRecord
    index: int

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, _Digest):
            return self is other
        ours, theirs = self.record.digests, other.record.digests
        return bool(ours and theirs and ours[self.index] == theirs[other.index])


class PackedBlock(Block):
    """Rows whose counts stay packed in the file. They can be assembled, but not estimated."""

    __slots__ = ()

    @classmethod
    def of(cls, run: Sequence[Stored], path: Path, limits: Limits) -> "PackedBlock":
        """One block from records of consecutive rows."""
        digests: list[Any] = []
        for (offset, _, message), _, _, checksum in run:
            _, _, row, scan, counts = cast(Rows, message)
            rows = range(row, row + len(counts))
            place = Place(path, offset, checksum, scan, counts.dtype, row, rows)
            record = _PackedRecord(place, limits)
            digests += [_Digest(record, index) for index in range(len(rows))]
        first, absent = cast(Rows, run[0].record.message), cast(Any, None)
        return cls(*first[:4], absent, digests, absent, absent, 0, run[-1].record.arrival)

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_PIXEL * self.scan.cols * len(self.digests)

    def part(self, rows: range) -> Block:
        digests = self.digests[rows.start - self.row : rows.stop - self.row]
        return replace(self, row=rows.start, digests=digests)

    def places(self) -> Iterator[Place]:
        digests, done = cast(list[_Digest], self.digests), 0
        while done < len(digests):
            place, skipped = digests[done].record.place, digests[done].index
            rows = place.rows[skipped : skipped + len(digests) - done]
            yield place if rows == place.rows else place._replace(rows=rows)
            done += len(rows)
