"""A digitiser's bytes, from wherever `attach` is told to read, as blocks of samples."""

import logging
import os
import socket
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO
from urllib.parse import urlsplit

import numpy as np

from pbmstream.client.follow import Growth, open_when_there, parts_as_written
from pbmstream.errors import InputError, PbmstreamError
from pbmstream.formats.importers import ImportOptions
from pbmstream.formats.importers.waveforms.raw import raw_layout
from pbmstream.formats.importers.waveforms.wav import first_capture, read_header
from pbmstream.portable_io import take_stdin
from pbmstream.protocol.limits import MIB

log = logging.getLogger(__name__)

_PIECE_BYTES = 1 * MIB
_CONNECT_S = 10.0  # for a digitiser's server that is started at about the same time
_PROBE_S = 3  # between probes of a silent connection, so that a pulled cable is noticed
_WINDOWS_PIPES = "\\\\.\\pipe\\"


class SourceBroke(PbmstreamError):
    """Samples had come, and then the source failed."""


class ByteSource:
    """`name` is -, tcp://HOST:PORT, a named pipe or a file. Nothing waits until `blocks` runs."""

    def __init__(self, name: str, options: ImportOptions, quiet_s: float) -> None:
        self._options, self._size = options, 0
        self.stated_rate: float | None = None
        self.keep: BinaryIO | None = None  # gets every byte, whatever becomes of its samples
        self.keep_error: OSError | None = None
        self.growth: Growth | None = None
        self.can_wait = self.is_pipe = self.ended = False
        if options.raw_type:
            raw_layout(options)
        elif options.parts:
            raise InputError("--parts joins growing files of raw binary only: give --raw-type")
        if name == "-":
            if (file := take_stdin()).isatty():
                raise InputError("standard input is a terminal: pipe the samples into it")
            self.can_wait = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
            self._pieces, self.is_pipe = _from_pipe(file), True
        elif "://" in name:
            self._pieces = _from_tcp(_host_and_port(name))
        elif name.startswith(_WINDOWS_PIPES) or (os.path.exists(name) and not os.path.isfile(name)):
            self._pieces, self.is_pipe = _from_pipe(name), True
        else:
            self.growth, self.can_wait = Growth(Path(name), quiet_s), True
            self._pieces = _from_file(self.growth, options)

    def stop(self) -> None:
        self.ended = True
        if self.growth:
            self.growth.stop()

    def blocks(self) -> Iterator[np.ndarray]:
        options, pieces, stated = self._options, self._kept(self._pieces), None
        if not options.raw_type:
            header, pieces = read_header(pieces)
            options, self.stated_rate, stated = (
                header.as_raw(options),
                header.rate,
                header.stated_bytes,
            )
            pieces = first_capture(pieces) if header.in_captures else pieces
        if not (options.sample_rate or self.stated_rate):
            raise InputError("these samples don't state their rate: give --sample-rate")
        layout, samples = raw_layout(options), 0
        for block in layout.blocks(self._counted(pieces)):
            samples += block.shape[1]
            yield block
        size = self._size - layout.header
        if samples and (size < stated if stated else size > layout.end_of(samples)):
            where = f"after {size} of its {stated} bytes" if stated else "within a sample"
            raise SourceBroke(f"the source broke off {where}")

    def keep_the_rest(self) -> None:
        """Read on until the source ends, after `blocks` has failed."""
        with suppress(OSError, InputError):
            pieces = self._kept(self._pieces)
            while not self.ended:
                next(pieces, None)

    def _counted(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        try:
            for piece in pieces:
                self._size += len(piece)
                yield piece
        except (OSError, InputError) as error:
            if not self._size:
                raise
            raise SourceBroke(f"the source broke off: {error}") from None

    def _kept(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            if self.keep and not self.keep_error:
                try:
                    self.keep.write(piece)
                    self.keep.flush()
                except OSError as error:
                    self.keep_error = error
                    log.error("the samples are no longer kept: %s", error)
            yield piece
        self.ended = True


def _host_and_port(address: str) -> tuple[str, int]:
    try:
        parts = urlsplit(address)
        if parts.scheme == "tcp" and parts.hostname and parts.port:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError("an address must be like tcp://HOST:PORT")


def _from_tcp(address: tuple[str, int]) -> Iterator[bytes]:
    deadline = time.monotonic() + _CONNECT_S
    while True:
        try:
            connection = socket.create_connection(address, _CONNECT_S)
            break
        except OSError as error:
            if not isinstance(error, ConnectionRefusedError) or time.monotonic() > deadline:
                raise InputError(f"can't connect to it: {error.strerror or error}") from None
            time.sleep(0.1)
    with connection:
        connection.settimeout(None)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name in {"TCP_KEEPIDLE", "TCP_KEEPINTVL"} & vars(socket).keys():
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), _PROBE_S)
        yield from iter(partial(connection.recv, _PIECE_BYTES), b"")


def _from_pipe(pipe: BinaryIO | str) -> Iterator[bytes]:
    with open(pipe, "rb", buffering=0) if isinstance(pipe, str) else pipe as file:
        if sys.platform == "linux":  # whose pipes hold 64 KiB, or 0.16 ms at 100 MS/s
            import fcntl

            with suppress(OSError):
                fcntl.fcntl(file, fcntl.F_SETPIPE_SZ, _PIECE_BYTES)
        yield from iter(partial(file.read, _PIECE_BYTES), b"")


def _from_file(growth: Growth, options: ImportOptions) -> Iterator[bytes]:
    with open_when_there(growth) as file:
        yield from parts_as_written(file, growth, options)
