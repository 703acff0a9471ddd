"""Keeps the model up to date from a thread of its own."""

import threading
import time
from typing import Self

from pbmstream.client.subscriber import Subscriber
from pbmstream.errors import PbmstreamError
from pbmstream.monitor.model import Model
from pbmstream.protocol.publications import TOPICS
from pbmstream.transport.keys import KeyPath

_RETRY_S = 1.0


class Feed:
    """Hold `lock` to read `model`."""

    def __init__(self, address: str, key: KeyPath | None, server_key: KeyPath | None) -> None:
        self.address, self._keys = address, {"key": key, "server_key": server_key}
        self.model, self.lock = Model(), threading.Lock()
        self._stopping = threading.Event()

    def __enter__(self) -> Self:
        first = self._subscribe()  # a bad address or key file is an error now
        self._thread = threading.Thread(target=self._run, args=(first,), name="feed")
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        self._thread.join()

    def _subscribe(self) -> Subscriber:
        return Subscriber(self.address, TOPICS, **self._keys)

    def _run(self, subscriber: Subscriber | None) -> None:
        while subscriber or not self._stopping.is_set():
            try:
                with subscriber or self._subscribe() as current:
                    self._follow(current)
            except Exception as error:  # the page says so, and the next attempt may do better
                self.model.problem = (
                    str(error) if isinstance(error, PbmstreamError) else repr(error)
                )
                self._stopping.wait(_RETRY_S)
            subscriber = None

    def _follow(self, subscriber: Subscriber) -> None:
        while not self._stopping.is_set():
            try:
                message = subscriber.receive(timeout=0.2)
            except TimeoutError:
                continue
            with self.lock:
                self.model.take(message, time.monotonic())
