"""The client that a detector's software uses."""

import secrets
import time
from types import TracebackType
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from pbmstream.client.link import MESSAGE_BYTES
from pbmstream.client.links import open_link
from pbmstream.errors import InputError, SendTimeout
from pbmstream.estimators.counts.validation import as_counts
from pbmstream.protocol.messages import End, Rows, Stop, as_index, as_stream_name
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

    With `sparse`, only the counts that are not zero are sent. With `acknowledged`, `address` is
    that of `serve --acknowledged`: each row is kept, and sent again if need be, until the processor
    has it on disk. `close` then returns only when all are safe, and an error names the first row
    that is not.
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
        sparse: bool = False,
        acknowledged: bool = False,
    ) -> None:
        self.scan = scan
        self.stream = fresh_stream_name() if stream is None else as_stream_name(stream)
        self.frame = self.row = 0
        self._unsent_rows = 0  # of the last block, if it timed out: they were scanned all the same
        self._link = open_link(
            address,
            timeout=timeout,
            bind=bind,
            key=key,
            server_key=server_key,
            sparse=sparse,
            acknowledged=acknowledged,
            row_bytes=2 * scan.cols * scan.subacquisitions,
        )
        self.address = self._link.address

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
                self._link.send(Rows(self.stream, self.frame, self.row, scan, piece))
            except SendTimeout as error:
                self._unsent_rows = len(counts) - sent
                raise SendTimeout(f"{error}; {sent} of this block's rows were queued") from None
            sent += len(piece)
            self._unsent_rows = max(self._unsent_rows - len(piece), 0)
            finished, self.row = divmod(self.row + len(piece), scan.rows)
            self.frame += finished

    def close(self) -> None:
        """End the stream, and wait until everything has left this process, or is safe.

        It also says that the scan stopped after the last row given to `send`, so that later rows
        are no loss. If more were scanned, first move `frame` and `row` past them.
        """
        if not self._link.closed:
            frames, row = divmod(self.row + self._unsent_rows, self.scan.rows)
            self._link.finish(End(self.stream, Stop(self.frame + frames, row)))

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
        elif undelivered := self._link.abort(End(self.stream)):
            error.add_note(undelivered)
