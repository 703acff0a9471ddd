"""Raw binary: the channels' samples in turn, with nothing in the file to describe them."""

from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.formats.importers.source import ImportOptions
from pbmstream.formats.importers.waveforms.channels import MOST_CHANNELS, Channel

RAW_ADVICE = "state the samples' type and the number of channels with --raw-type and --raw-channels"
_PIECE_BYTES = 1 << 24


class RawLayout(NamedTuple):
    dtype: np.dtype
    channels: int
    header: int  # bytes

    @property
    def stride(self) -> int:
        """The bytes of one sample of every channel."""
        return self.dtype.itemsize * self.channels

    def decode(self, data: bytes | bytearray) -> np.ndarray:
        """(channels, samples) from whole strides."""
        return np.frombuffer(data, self.dtype).reshape(-1, self.channels).T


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
    return RawLayout(dtype, options.raw_channels, options.raw_header)


def raw_channels(path: Path, options: ImportOptions, stack: ExitStack) -> list[Channel]:
    layout, file = raw_layout(options), stack.enter_context(path.open("rb"))
    length, spare = divmod(max(path.stat().st_size - layout.header, 0), layout.stride)
    notes = (f"the last {spare} byte(s) are no whole sample, and are left out",) if spare else ()

    def channel(number: int) -> Channel:
        def read(start: int, stop: int) -> np.ndarray:
            samples, step = np.empty(stop - start, np.float32), _PIECE_BYTES // layout.stride
            file.seek(layout.header + start * layout.stride)
            for at in range(0, len(samples), step):
                piece = samples[at : at + step]
                data = file.read(len(piece) * layout.stride)
                if len(data) < len(piece) * layout.stride:
                    raise InputError("it became shorter while it was being read")
                with np.errstate(over="ignore", invalid="ignore"):  # a wrong type gives any value
                    piece[:] = layout.decode(data)[number]
            return samples

        return Channel(f"channel {number}", length, read, notes=notes)

    return [channel(number) for number in range(layout.channels)]
