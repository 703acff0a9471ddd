"""Raw binary: the channels' samples in turn, with nothing in the file to describe them."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import MOST_CHANNELS, Channel
from pbmstream.formats.importers.waveforms.parts import joined
from pbmstream.formats.importers.waveforms.raw_check import (
    check_for_block_headers,
    check_for_wraps,
    is_rubbish,
)

RAW_ADVICE = "state the samples' type and the number of channels with --raw-type and --raw-channels"
_PIECE_BYTES = 1 << 24
_CELL = 128  # samples that are judged together, to find where rubbish begins
_CHECKED_BYTES = (1 << 20, 1 << 23)  # a stream's layout is checked as it reaches each of these


class RawLayout(NamedTuple):
    dtype: np.dtype
    channels: int
    header: int  # bytes
    block: int | None = None  # samples of each channel after each `block_header`
    block_header: int = 0  # bytes
    bits: int | None = None  # the low bits of a word that hold its sample

    @property
    def stride(self) -> int:
        """The bytes of one sample of every channel."""
        return self.dtype.itemsize * self.channels

    def samples_in(self, size: int) -> int:
        """The whole samples in so many bytes after the file's header."""
        if not self.block:
            return size // self.stride
        blocks, rest = divmod(size, self.block_header + self.block * self.stride)
        return blocks * self.block + max(rest - self.block_header, 0) // self.stride

    def end_of(self, samples: int) -> int:
        """The bytes that so many samples take, with their blocks' headers."""
        return samples * self.stride + -(-samples // (self.block or 1)) * self.block_header

    def decode(self, data: bytes | memoryview | np.ndarray, first: int = 0) -> np.ndarray:
        """(channels, samples) from the bytes that follow `first` samples."""
        if self.block:
            size = self.block_header + self.block * self.stride
            starts = range(-(self.end_of(first) % size), len(data), size)
            view = np.frombuffer(data, np.uint8)
            kept = [view[max(at + self.block_header, 0) : at + size] for at in starts]
            data = np.concatenate([view[:0], *kept])
        words = np.frombuffer(data, self.dtype)
        if spare := self.bits and 8 * self.dtype.itemsize - self.bits:
            words = (words << spare) >> spare  # which extends the sign of a signed type
        return words.reshape(-1, self.channels).T

    def check(self, data: bytes) -> None:
        """Refuse a stream whose first bytes show another layout."""
        if self.block is None:  # the header that was stated may be that of the first block
            for start in {0, self.header}:
                check_for_block_headers(data[start:], self.stride)
        data = data[self.header :]
        count = self.samples_in(len(data))
        if self.bits is None and self.dtype.kind != "f" and count:
            check_for_wraps(self.decode(data[: self.end_of(count)]))

    def blocks(self, pieces: Iterable[bytes]) -> Iterator[np.ndarray]:
        """(channels, samples) from a stream's bytes, which may be cut anywhere."""
        to_skip, rest, done = self.header, b"", 0
        head, due = bytearray(), list(_CHECKED_BYTES)
        for piece in pieces:
            fresh, to_skip = piece[to_skip:], max(to_skip - len(piece), 0)
            head += piece if due else b""
            while due and len(head) >= due[0]:
                self.check(bytes(head[: due.pop(0)]))
            data, before = rest + fresh, self.end_of(done)
            count = self.samples_in(before + len(data))
            whole = self.end_of(count) - before
            yield self.decode(memoryview(data)[:whole], done)
            rest, done = data[whole:], count
        if due:
            self.check(bytes(head))


def raw_layout(options: ImportOptions) -> RawLayout:
    if options.raw_type is None or options.raw_channels is None:
        raise InputError(f"raw binary doesn't describe itself: {RAW_ADVICE}")
    try:
        dtype = np.dtype(options.raw_type.strip())
    except (TypeError, ValueError, SyntaxError):
        dtype = np.dtype(object)
    # NumPy takes "float" and "int" for 8 bytes, and a C programmer means 4.
    if dtype.kind not in "iuf" or not any(map(str.isdigit, options.raw_type)):
        raise InputError(
            "--raw-type must be like int16, uint8 or float32, or >i2 for big-endian, not "
            f"{options.raw_type!r}"
        )
    if not 1 <= options.raw_channels <= MOST_CHANNELS:
        raise InputError(
            f"--raw-channels must be from 1 to {MOST_CHANNELS}, not {options.raw_channels}"
        )
    if options.raw_header < 0:
        raise InputError(f"--raw-header can't be negative, and it is {options.raw_header}")
    dtype = dtype if dtype.byteorder == ">" else dtype.newbyteorder("<")
    block, block_header, bits = options.raw_block, options.raw_block_header, options.raw_bits
    if min(block or 0, block_header) < 0 or bool(block) != bool(block_header):
        raise InputError("give --raw-block and --raw-block-header together, and both above 0")
    if bits is not None and (dtype.kind == "f" or not 1 < bits <= 8 * dtype.itemsize):
        raise InputError(f"--raw-bits {bits} doesn't fit samples of the type {options.raw_type}")
    return RawLayout(dtype, options.raw_channels, options.raw_header, block, block_header, bits)


def raw_channels(paths: Sequence[Path], options: ImportOptions) -> list[Channel]:
    """Each of the files has the header, and together they are one stream of bytes."""
    layout = raw_layout(options)
    sizes = [max(path.stat().st_size - layout.header, 0) for path in paths]
    read_bytes = joined([partial(_read_bytes, path, layout.header) for path in paths], sizes)
    length = layout.samples_in(sum(sizes))
    spare = sum(sizes) - layout.end_of(length)
    notes = (f"the last {spare} byte(s) are no whole sample, and are left out",) if spare else ()

    def ends_in_rubbish(stop: int) -> bool:
        start = stop - _CELL
        return is_rubbish(layout.decode(read_bytes(*map(layout.end_of, (start, stop))), start))

    if length > _CELL and ends_in_rubbish(length) and not ends_in_rubbish(_CELL):
        length = bisect_left(range(length), True, _CELL, key=ends_in_rubbish) - _CELL
        notes = (f"from about sample {length} on it holds rubbish, which is left out",)

    for size in {min(size, layout.header + layout.end_of(length)) for size in _CHECKED_BYTES}:
        layout.check(np.fromfile(paths[0], np.uint8, size).tobytes())

    def read(number: int, start: int, stop: int) -> np.ndarray:
        samples, step = np.empty(stop - start, np.float32), _PIECE_BYTES // layout.stride
        for at in range(start, stop, step):
            data = read_bytes(layout.end_of(at), layout.end_of(min(at + step, stop)))
            with np.errstate(over="ignore", invalid="ignore"):  # a wrong type gives any value
                samples[at - start : at - start + step] = layout.decode(data, at)[number]
        return samples

    numbers = range(layout.channels)
    return [Channel(f"channel {k}", length, partial(read, k), notes=notes) for k in numbers]


def _read_bytes(path: Path, header: int, start: int, stop: int) -> np.ndarray:
    data = np.fromfile(path, np.uint8, stop - start, offset=header + start)
    if len(data) < stop - start:
        raise InputError("it became shorter while it was being read")
    return data
