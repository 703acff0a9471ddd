"""A recording's rows as the assembler needs them, with their counts left packed in the file.

The assembler looks at counts only to tell whether a row that comes twice is the same. So a row's
digest is worked out when it is first compared with another's, which in most recordings is never.
"""

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from pbmstream.errors import InputError
from pbmstream.frames.frame import Block
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Rows
from pbmstream.storage.recording import read_record

_BYTES_PER_PIXEL = 32  # the least that a reduced pixel and its live estimates take


@dataclass(eq=False)
class _PackedRecord:
    path: Path
    offset: int
    limits: Limits

    @functools.cached_property
    def digests(self) -> list[int] | None:
        try:
            with self.path.open("rb") as file:
                message = read_record(file, self.offset, self.limits)[0].message
        except (InputError, OSError):
            return None
        return Block.reduce(*message).digests if isinstance(message, Rows) else None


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
    """It has no histograms, and can't be estimated from."""

    __slots__ = ()

    @classmethod
    def of(
        cls, rows: Rows, path: Path, offset: int, arrival: float, limits: Limits
    ) -> "PackedBlock":
        record, absent = _PackedRecord(path, offset, limits), cast(Any, None)
        digests = cast(list[int], [_Digest(record, index) for index in range(len(rows.counts))])
        return cls(*rows[:4], absent, digests, absent, absent, offset, arrival)

    @property
    def nbytes(self) -> int:
        return _BYTES_PER_PIXEL * self.scan.cols * len(self.digests)

    def part(self, rows: range) -> Block:
        digests = self.digests[rows.start - self.row : rows.stop - self.row]
        return replace(self, row=rows.start, digests=digests)
