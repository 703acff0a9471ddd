"""The client that reads what a processor publishes."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable, Iterator
from typing import Self

import zmq

from pbmstream.client.connection import Connection
from pbmstream.errors import InputError
from pbmstream.protocol.publications import TOPICS, Publication
from pbmstream.transport.keys import KeyPath
from pbmstream.transport.sockets import PUBLISH_ADDRESS, readable

_WAIT_MS = 100  # between looks at the connection, and for Ctrl-C


class Subscriber:
    """Receives messages, each with a `topic`, a dict `data` and a dict of `arrays`.

    Use `receive` or `for`; under asyncio, `receive_async` or `async for`. A subscriber that falls
    behind misses messages, and never slows the processor. It reconnects by itself.
    """

    def __init__(
        self,
        address: str = PUBLISH_ADDRESS,
        topics: Iterable[str] = ("beam", "rows", "frame", "alarm", "status"),
        *,
        key: KeyPath | None = None,
        server_key: KeyPath | None = None,
    ) -> None:
        self._topics = {topics} if isinstance(topics, str) else set(topics)
        if unknown := self._topics.difference(TOPICS):
            raise InputError(f"there is no topic {min(unknown)!r}: they are {', '.join(TOPICS)}")
        self._connection = Connection(zmq.SUB, address, {}, key, server_key)
        self._socket = self._connection.socket
        # The processor answers each subscription to `status`. ZeroMQ sends subscriptions in
        # alphabetical order, so the answer shows that the ones before it have arrived too.
        for topic in sorted(self._topics | {"status"}):
            self._socket.subscribe(topic)
        self._held: Publication | None = None
        self._heard = False

    def wait_ready(self, timeout: float | None = None) -> None:
        """Return once the processor is heard, after which no message is missed for joining late."""
        deadline = _deadline(timeout)
        while not self._heard:
            self._held = self._take()
            if not self._heard:
                self._socket.poll(self._poll_ms(deadline))

    def receive(self, timeout: float | None = None) -> Publication:
        """The next message. Raises TimeoutError after `timeout` seconds."""
        deadline = _deadline(timeout)
        while (message := self._take()) is None:
            self._socket.poll(self._poll_ms(deadline))
        return message

    async def receive_async(self, timeout: float | None = None) -> Publication:
        deadline, signal = _deadline(timeout), [(self._socket.fileno(), zmq.POLLIN)]
        await asyncio.sleep(0)  # other tasks get a turn even while messages keep coming
        while (message := self._take()) is None:
            # Not zmq.asyncio, as Windows' default loop can't watch a socket. The thread touches
            # only the descriptor, so cancelling loses no message.
            await asyncio.to_thread(zmq.zmq_poll, signal, self._poll_ms(deadline))
        return message

    def _take(self) -> Publication | None:
        self._connection.check_process()
        while self._socket.getsockopt(zmq.RCVMORE):  # the rest of a message that Ctrl-C cut
            self._socket.recv()
        message, self._held = self._held, None
        while message is None and readable(self._socket):
            message, self._heard = Publication.decode(self._socket.recv_multipart()), True
            if message.topic not in self._topics:
                message = None
        return message

    def _poll_ms(self, deadline: float) -> int:
        self._connection.check()
        if (left := deadline - time.monotonic()) <= 0:
            raise TimeoutError(f"no message came from {self._connection.address} in time")
        return int(min(_WAIT_MS, 1000 * left + 1))

    def __iter__(self) -> Iterator[Publication]:
        while True:
            yield self.receive()

    async def __aiter__(self) -> AsyncIterator[Publication]:
        while True:
            yield await self.receive_async()

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()


def _deadline(timeout: float | None) -> float:
    return float("inf") if timeout is None else time.monotonic() + timeout
