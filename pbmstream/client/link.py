"""What the two ways of sending have in common."""

import logging
import time
from abc import ABC, abstractmethod
from typing import NamedTuple, Self

from pbmstream.client.connection import Connection
from pbmstream.errors import InputError, PbmstreamError, SendTimeout
from pbmstream.estimators.counts.validation import as_number
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.messages import Message, sparse_codec
from pbmstream.transport.keys import KeyPath

log = logging.getLogger(__name__)

MESSAGE_BYTES = 1 * MIB  # larger blocks are split, so that a queue of messages is bounded in bytes
ABORT_LINGER_S = 2.0
_NOTICE_S, _SHORTEST_CLOSE_S = 5.0, 0.5


class LinkOptions(NamedTuple):
    timeout: float | None = None  # for which the processor may hold a message back; None: for ever
    bind: bool = False
    key: KeyPath | None = None
    server_key: KeyPath | None = None
    sparse: bool = False
    row_bytes: int = MESSAGE_BYTES


class Link(ABC):
    """Sends on a ZeroMQ socket of this `kind`, which has these `settings`."""

    def __init__(
        self, kind: int, address: str, settings: dict[int, int], options: LinkOptions
    ) -> None:
        timeout, bind, key, server_key, sparse, _ = options
        if timeout is not None and as_number("timeout", timeout) < 0:
            raise InputError(f"timeout can't be negative, and it is {timeout}")
        self._timeout, self._sparse, self.closed = timeout, sparse, False
        if sparse:
            sparse_codec()  # now, and not while the first row waits
        self._connection = Connection(kind, address, settings, key, server_key, bind)
        self.address = self._connection.address

    @abstractmethod
    def send(self, message: Message) -> None:
        """Queue a copy of one message."""

    @abstractmethod
    def finish(self, *ends: Message) -> None:
        """Send the last messages, wait until all are delivered, and close."""

    @abstractmethod
    def abort(self, *ends: Message) -> str | None:
        """Close after an error or Ctrl-C, with a moment for what is already queued.

        Return what is known not to have been delivered.
        """

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.abort()

    def _check_open(self) -> None:
        if self.closed:
            raise PbmstreamError("this sender is closed")
        self._connection.check_process()

    @property
    def _closing_timeout(self) -> float | None:
        return None if self._timeout is None else max(self._timeout, _SHORTEST_CLOSE_S)


class Wait:
    """One wait for the processor, which says why when it grows long, and may time out."""

    def __init__(self, address: str, timeout: float | None) -> None:
        self._address, self._timeout = address, timeout
        self.restart()

    def restart(self) -> None:
        self._started, self._told = time.monotonic(), False

    def check(self, cause: str) -> None:
        waited = time.monotonic() - self._started
        if self._timeout is not None and waited >= self._timeout:
            raise SendTimeout(
                f"the processor at {self._address} {cause}: gave up after {self._timeout:g} s"
            )
        if waited > _NOTICE_S and not self._told:
            log.warning("waiting: the processor at %s %s", self._address, cause)
            self._told = True
