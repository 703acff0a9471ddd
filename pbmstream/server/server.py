"""The processor's main loop. It polls, so it needs no asyncio event loop."""

import logging
import time
from contextlib import ExitStack
from typing import Self

from pbmstream.config import Config
from pbmstream.protocol.status import Status
from pbmstream.server.pipeline import Pipeline
from pbmstream.server.sockets import Sockets

log = logging.getLogger(__name__)

_CHECK_INTERVAL_S = 0.05
_LISTEN_MS, _PAUSE_MS, _GATHER_S = 50, 5, 0.002
_DRAIN_S = 2.0  # at a stop, the longest wait for rows that are already on their way
_DRAIN_QUIET_MS = 100  # with no row for so long, none is on its way
_CAUGHT_UP_S = 0.1  # a drain that idled for less than this was behind the sender
_RECORD_REST_S = 5.0  # the longest spent on recording what is then left


class Server:
    """Enter it to open the sockets, then `run` until `stop`, from any thread or a signal."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._stopping = self.left_unread = False

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            sockets = self._sockets = Sockets(self.config, stack)
            self._pipeline = Pipeline(self.config, sockets, stack)
            self._stack = stack.pop_all()
        self.publish_address = sockets.publisher.address
        self.acknowledged_address = sockets.acknowledged.address if sockets.acknowledged else None
        self.listen_address = sockets.plain.address
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def stop(self) -> None:
        self._stopping = True

    def status(self) -> Status:
        return self._pipeline.status()

    def run(self) -> None:
        sockets, pipeline, check_at = self._sockets, self._pipeline, 0.0
        while not self._stopping and not pipeline.done:
            started, reading = time.monotonic(), pipeline.receivers_with_room()
            if reading and pipeline.cores_are_full:  # let a batch gather
                time.sleep(_GATHER_S)
            ready = sockets.wait(reading, _LISTEN_MS if reading else _PAUSE_MS)
            if not reading:
                pipeline.paused_s += time.monotonic() - started
            if sockets.has_subscriptions and sockets.publisher.read_subscriptions():
                pipeline.publish_status()
            for receiver in ready:
                pipeline.receive(receiver)
            pipeline.publish_finished()
            if (now := time.monotonic()) >= check_at:
                pipeline.review(reading)
                check_at = now + _CHECK_INTERVAL_S
        self._drain()

    def _drain(self) -> None:
        """Take in what is on its way. A scan that goes on is cut; a queue left unread is a loss.

        Acknowledged senders keep whatever is left, so only one batch is taken from them.
        """
        pipeline, receiver = self._pipeline, self._sockets.plain
        if self._sockets.acknowledged and not pipeline.done:
            pipeline.receive(self._sockets.acknowledged)
        deadline, idle_s = time.monotonic() + _DRAIN_S, 0.0
        while not pipeline.done and (now := time.monotonic()) < deadline:
            if not receiver.poll(0):
                if not receiver.poll(_DRAIN_QUIET_MS):
                    return
                idle_s += time.monotonic() - now
            pipeline.receive(receiver)
        if idle_s < _CAUGHT_UP_S and not pipeline.done:
            self.left_unread = True
            if self.config.record and self._record_the_rest():
                log.error("stopping behind: the last rows are only in the recording; `process` it")
            else:
                log.error("stopping with rows still waiting to be read: they are lost")

    def _record_the_rest(self) -> bool:
        """Recording is much quicker than estimating. Return whether it caught up."""
        deadline, receiver = time.monotonic() + _RECORD_REST_S, self._sockets.plain
        while time.monotonic() < deadline:
            if not receiver.poll(_DRAIN_QUIET_MS):
                return True
            if not self._pipeline.intake.record_only(receiver.receive()):
                time.sleep(_GATHER_S)
        return False
