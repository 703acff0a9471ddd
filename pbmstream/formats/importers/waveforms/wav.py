"""WAV, from a file or a stream: a header, and then raw binary.

A program that streams WAV can't know its length, so a stated length is never relied on.
"""

import itertools
import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import MOST_CHANNELS, Channel
from pbmstream.formats.importers.waveforms.raw import RAW_ADVICE, raw_channels, raw_layout

MOST_HEADER_BYTES = 1 << 20
# sigrok-cli prints its lines of text among the WAV's bytes: before them, and after each capture.
CAPTURE_END = b"FRAME-END\n"
_SIGROK_TEXT = re.compile(rb"(META [ -~]{1,200}\n|FRAME-BEGIN\n)*")
_LONGEST_START = 256  # bytes, which would hold any of those lines, or the word WAVE
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_TYPES = {
    (_PCM, 8): "u1",
    (_PCM, 16): "i2",
    (_PCM, 32): "i4",
    (_FLOAT, 32): "f4",
    (_FLOAT, 64): "f8",
}
_PLACEHOLDERS_FROM = 0x7FFF0000  # sox, arecord and sigrok state about 2 or 4 GiB for "unknown"


class CutHeader(InputError):
    """More bytes would complete it."""


class WavHeader(NamedTuple):
    raw_type: str
    channels: int
    rate: float | None
    size: int  # bytes, up to the first sample
    stated_bytes: int | None  # of samples
    in_captures: bool  # the samples end at CAPTURE_END

    def as_raw(self, options: ImportOptions) -> ImportOptions:
        layout = {"raw_type": self.raw_type, "raw_channels": self.channels, "raw_header": self.size}
        return replace(options, raw_block=0, raw_block_header=0, **layout)  # type: ignore[arg-type]


def parse_header(data: bytes) -> WavHeader:
    """`data` are the first bytes. More than MOST_HEADER_BYTES are never asked for."""
    start = at = _SIGROK_TEXT.match(data, 0, MOST_HEADER_BYTES // 2).end()  # type: ignore[union-attr]
    if data[at : at + 4] not in (b"RIFF", b"RF64") or data[at + 8 : at + 12] != b"WAVE":
        error = CutHeader if len(data) < at + _LONGEST_START else InputError
        raise error(f"it doesn't begin as WAV does. If it is raw binary, {RAW_ADVICE}")
    at, layout = at + 12, None
    while at + 8 <= min(len(data), MOST_HEADER_BYTES):
        (name, size), at = struct.unpack_from("<4sI", data, at), at + 8
        if name == b"data":
            if layout is None:
                raise InputError("its WAV header doesn't describe the samples before they begin")
            stated = size if 0 < size < _PLACEHOLDERS_FROM else None
            return WavHeader(*layout, at, stated, b"FRAME-BEGIN" in data[:start])
        if name == b"fmt " and at + size <= min(len(data), MOST_HEADER_BYTES):
            layout = _layout(data[at : at + size])
        at += size + size % 2
    if at + 8 > MOST_HEADER_BYTES:
        raise InputError(f"its WAV header is damaged, or over {MOST_HEADER_BYTES} bytes long")
    raise CutHeader("it ends within its WAV header")


def _layout(chunk: bytes) -> tuple[str, int, float | None]:
    # The bytes per second are skipped, as they overflow at a digitiser's rates.
    code, channels, rate, stride, bits = struct.unpack_from("<HHI4xHH", chunk.ljust(16, b"\0"))
    code = int.from_bytes(chunk[24:26], "little") if code == _EXTENSIBLE else code
    bits += -bits % 8  # a 12-bit sample is stored in 16
    if (code, bits) not in _TYPES or stride != channels * bits // 8:
        raise InputError(
            f"its WAV samples have format {code} and {bits} bits, in frames of {stride} bytes: "
            "save them as integers of 8, 16 or 32 bits, or as floats"
        )
    if not 1 <= channels <= MOST_CHANNELS:
        raise InputError(f"it has {channels} channels, and from 1 to {MOST_CHANNELS} are read")
    return _TYPES[code, bits], channels, float(rate) or None


def read_header(pieces: Iterable[bytes]) -> tuple[WavHeader, Iterator[bytes]]:
    """A stream's header, and all its bytes again."""
    pieces, data = iter(pieces), b""
    while True:
        data += (piece := next(pieces, None)) or b""
        try:
            return parse_header(data), itertools.chain([data], pieces)
        except CutHeader:
            if piece is None and not data:
                raise InputError("it holds no scan: no samples came") from None
            if piece is None:
                raise


def wav_channels(path: Path, options: ImportOptions) -> list[Channel]:
    header, size, notes = _file_samples(path)
    length = size // raw_layout(raw := header.as_raw(options)).stride
    channels = raw_channels([path], raw)
    return [
        each._replace(length=min(length, each.length), rate=header.rate, notes=notes)
        for each in channels
    ]


def _file_samples(path: Path) -> tuple[WavHeader, int, tuple[str, ...]]:
    """A file's header, the bytes of samples that follow it, and any notes."""
    with path.open("rb") as file:
        header = parse_header(file.read(MOST_HEADER_BYTES))
        present, stated = path.stat().st_size - header.size, header.stated_bytes
        if header.in_captures:
            file.seek(header.size)
            pieces = first_capture(iter(lambda: file.read(MOST_HEADER_BYTES), b""))
            size = 0
            try:
                for piece in pieces:
                    size += len(piece)
            except InputError as error:
                return header, size, (str(error),)
            return header, size, ()
        if stated and stated > present:
            return header, present, (f"it ends after {present} of its {stated} bytes of samples",)
        # Another chunk may follow the samples. Anything else is samples that the header left out.
        file.seek(header.size + (stated or 0) + (stated or 0) % 2)
        after = file.read(8)
    is_chunk = re.match(rb"[\w ]{4}", after) and int.from_bytes(after[4:], "little") < present
    return header, stated if stated and (is_chunk or not after) else present, ()


def first_capture(pieces: Iterable[bytes]) -> Iterator[bytes]:
    """An oscilloscope is blind between its captures, so later ones can't be joined on."""
    pieces, held = iter(pieces), b""
    for piece in pieces:
        data, ended, rest = (held + piece).partition(CAPTURE_END)
        held = b"" if ended else data[-len(CAPTURE_END) :]
        yield data[: len(data) - len(held)]
        if ended and (rest or any(pieces)):
            raise InputError(
                "sigrok sent several captures with gaps between them, and only the first is read"
            )
    yield held
