"""Carries an ipc:// address's bytes to ZeroMQ, so that a sender's last rows outlive its close.

When a Unix socket's peer closes, the system reports a hang-up at once. If ZeroMQ's queue is full
just then, it throws away all that it has not read. The relay passes the close on as a plain end of
file, which ZeroMQ meets only after the last byte.
"""

import errno
import os
import shutil
import socket
import stat
import tempfile
import threading
from contextlib import suppress

from pbmstream.transport.sockets import address_error, unix_path

_CHUNK_BYTES = 1 << 20
_STEP_S = 0.1  # between attempts to connect, and looks at whether to stop


class IpcRelay:
    """The receiving socket binds `inner_address`, and `start` then opens the way to it."""

    def __init__(self, address: str, bind: bool) -> None:
        self._folder = tempfile.mkdtemp(prefix="pbmstream-")
        self._inner_path = os.path.join(self._folder, "inner")
        self.inner_address = f"ipc://{self._inner_path}"
        self.address = f"ipc://{self._folder}/socket" if address == "ipc://*" else address
        self._path, self._bind = unix_path(self.address) or "", bind
        self._listener: socket.socket | None = None
        self._open: set[socket.socket] = set()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="ipc", daemon=True)

    def start(self) -> None:
        if self._bind:
            listener = socket.socket(socket.AF_UNIX)
            try:
                self._remove_stale_socket()
                listener.bind(self._path)
            except OSError as error:
                listener.close()
                raise address_error(self.address, True, error.errno or errno.ENAMETOOLONG) from None
            listener.listen(socket.SOMAXCONN)
            listener.settimeout(_STEP_S)
            self._listener = listener
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        for each in list(self._open):
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
        if self._thread.is_alive():
            self._thread.join()
        if self._listener:
            self._listener.close()
            self._remove_stale_socket()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _remove_stale_socket(self) -> None:
        """One that nobody listens on any more. Any other file is somebody's, and stays."""
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError, ValueError):
            probe.settimeout(_STEP_S)
            is_socket = stat.S_ISSOCK(os.stat(self._path).st_mode)
            if is_socket and probe.connect_ex(self._path) == errno.ECONNREFUSED:
                os.unlink(self._path)

    def _run(self) -> None:
        while not self._closing.is_set():
            try:
                if self._listener:
                    outer = self._listener.accept()[0]
                    threading.Thread(target=self._carry, args=(outer,), daemon=True).start()
                    continue
                self._carry(_connect(self._path))
            except TimeoutError:
                continue
            except OSError:  # the detector is not there yet, or no descriptor is free
                pass
            self._closing.wait(_STEP_S)

    def _carry(self, outer: socket.socket) -> None:
        with suppress(OSError), outer, _connect(self._inner_path) as inner:
            self._open |= {outer, inner}
            if not self._closing.is_set():
                back = threading.Thread(target=_answer, args=(inner, outer), daemon=True)
                back.start()
                _copy(outer, inner)
                with suppress(OSError):
                    inner.shutdown(socket.SHUT_WR)
                back.join()
            self._open -= {outer, inner}


def _connect(path: str) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX)
    try:
        connection.connect(path)
    except OSError:
        connection.close()
        raise
    return connection


def _copy(source: socket.socket, target: socket.socket) -> None:
    buffer = memoryview(bytearray(_CHUNK_BYTES))
    with suppress(OSError):
        target.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _CHUNK_BYTES)
        while size := source.recv_into(buffer):
            target.sendall(buffer[:size])


def _answer(inner: socket.socket, outer: socket.socket) -> None:
    """ZeroMQ's side of the handshake. It returns only once ZeroMQ has closed `inner`."""
    with suppress(OSError):
        while data := inner.recv(4096):
            with suppress(OSError):  # the sender has gone, and its rows may still be waiting
                outer.sendall(data)
    with suppress(OSError):
        outer.shutdown(socket.SHUT_RDWR)
