"""The client that a detector's software uses."""

import secrets
import time
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.client.push_socket import MESSAGE_BYTES, PushSocket
from pbmstream.errors import InputError, SendTimeout
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.protocol.messages import End, Rows, as_index, as_stream_name, encode
from pbmstream.protocol.scan import Scan
from pbmstream.transport.keys import KeyPath


def fresh_stream_name(prefix: str = "scan") -> str:
    return f"{prefix}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


class Sender:
    """Sends counts to a processor, and keeps count of rows and frames.

    When the processor is absent or falls behind, `send` and `close` wait: for ever, or for
    `timeout` seconds, after which they raise SendTimeout. `frame` and `row` then still name the
    first row that was not queued. With `bind`, the processor connects to `address`. `key` is
    this client's secret key file and `server_key` the processor's public one.
    """

    def __init__(
        self,
        address: str,
        scan: Scan,
        *,
        stream: str | None = None,
        timeout: float | None = None,
        bind: bool = False,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
    ) -> None:
        self.scan = scan
        self.stream = fresh_stream_name() if stream is None else as_stream_name(stream)
        self.frame = self.row = 0
        row_bytes = 2 * scan.cols * scan.subacquisitions
        self._socket = PushSocket(
            address, timeout, bind=bind, key=key, server_key=server_key, row_bytes=row_bytes
        )
        self.address = self._socket.address

    def send(self, block: ArrayLike, *, frame: int | None = None, row: int | None = None) -> None:
        """Send rows (k, cols, n) in the order acquired. They may run on into the next frame.

        `frame` and `row` place the first of them, for a detector that has skipped some. The block
        is copied, so its buffer is free again on return.
        """
        if isinstance(block, np.ndarray) and block.ndim == 2:  # one row
            block = block[None]
        scan, counts = self.scan, as_counts(block)
        if counts.shape[1:] != (scan.cols, scan.subacquisitions):
            raise InputError(
                f"a block must have the shape (k, {scan.cols}, {scan.subacquisitions}) for this "
                f"scan, not {counts.shape}"
            )
        if row is not None and as_index("row", row) >= scan.rows:
            raise InputError(f"row {row} lies outside a frame of {scan.rows} rows")
        if frame is not None and as_index("frame", frame) != self.frame:
            self.frame, self.row = int(frame), 0
        self.row = self.row if row is None else int(row)
        most_rows, sent = max(1, MESSAGE_BYTES // counts[0].nbytes), 0
        while sent < len(counts):
            piece: np.ndarray = counts[sent : sent + min(most_rows, scan.rows - self.row)]
            try:
                self._socket.send(encode(Rows(self.stream, self.frame, self.row, scan, piece)))
            except SendTimeout as error:
                raise SendTimeout(f"{error}; {sent} of this block's rows were queued") from None
            sent += len(piece)
            finished, self.row = divmod(self.row + len(piece), scan.rows)
            self.frame += finished

    def close(self) -> None:
        """End the stream, and wait until everything has left this process."""
        if not self._socket.closed:
            self._socket.finish(encode(End(self.stream)))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            self.close()
        else:
            self._socket.abort(encode(End(self.stream)))
