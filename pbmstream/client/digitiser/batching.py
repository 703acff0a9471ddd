"""Rows that are ready together go as one message, which costs both ends far less."""

import numpy as np

from pbmstream.client.link import MESSAGE_BYTES, Link
from pbmstream.protocol.messages import End, Message, Rows


class RowBatcher:
    """Stands in front of a link, and holds consecutive rows back until `flush`."""

    def __init__(self, link: Link) -> None:
        self._link, self._bytes = link, 0
        self._held: list[Rows] = []

    def send(self, message: Message) -> None:
        if not (isinstance(message, Rows) and self._joins(message)):
            self.flush()
        if isinstance(message, Rows):
            self._held.append(message)
            self._bytes += message.counts.nbytes
        else:
            self._link.send(message)

    def flush(self) -> None:
        if self._held:
            self._link.send(self._joined())

    def finish(self, *ends: End) -> None:
        self.flush()
        self._link.finish(*ends)

    def abort(self, *ends: End) -> str | None:
        held = [self._joined()] if self._held else []
        return self._link.abort(*held, *ends)

    def _joined(self) -> Rows:
        held, self._held, self._bytes = self._held, [], 0
        return held[0]._replace(counts=np.concatenate([each.counts for each in held]))

    def _joins(self, rows: Rows) -> bool:
        if not self._held or self._bytes + rows.counts.nbytes > MESSAGE_BYTES:
            return False
        last = self._held[-1]
        follows = (rows.frame, rows.row) == (last.frame, last.row + len(last.counts))
        return follows and rows.scan is last.scan
