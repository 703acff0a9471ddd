"""The processor's sockets, opened and closed in an order that never lets a stranger in."""

import socket
from contextlib import ExitStack, closing, suppress

import zmq

from pbmstream.config import Config
from pbmstream.server.preflight import check_access
from pbmstream.server.publisher import Publisher
from pbmstream.server.receiver import ReceiverSocket
from pbmstream.transport.keys import Authenticator
from pbmstream.transport.sockets import POLLIN, pending_events

_CLOSE_LINGER_MS = 500  # for the last status, and the last acks


class Sockets:
    """They are open until `stack` closes. Only `wake` may be called from another thread."""

    def __init__(self, config: Config, stack: ExitStack) -> None:
        receiver_address = config.connect or config.listen
        check_access(config, *filter(None, (receiver_address, config.publish, config.acknowledged)))
        self._wakeup, self._wakeup_sender = map(stack.enter_context, socket.socketpair())
        self._wakeup_sender.setblocking(False)
        context = zmq.Context()
        stack.callback(context.destroy, linger=0)
        # It closes after the sockets, as without it ZeroMQ would let any key in.
        authenticator = None
        if config.key and config.allow:
            authenticator = Authenticator(context, config.key, config.allow)
            stack.enter_context(closing(authenticator))
        self.plain = ReceiverSocket(context, zmq.PULL, config.limits, authenticator)
        stack.callback(self.plain.close)
        self.plain.attach(receiver_address, bind=not config.connect)
        self.publisher = Publisher(context, config.publish, authenticator)
        stack.callback(self.publisher.socket.close, _CLOSE_LINGER_MS)
        self.acknowledged: ReceiverSocket | None = None
        if config.acknowledged:
            self.acknowledged = ReceiverSocket(context, zmq.ROUTER, config.limits, authenticator)
            stack.callback(self.acknowledged.close, _CLOSE_LINGER_MS)
            self.acknowledged.socket.router_mandatory = True  # to learn that a sender has gone
            self.acknowledged.attach(config.acknowledged, bind=True)
        self.receivers = [each for each in (self.plain, self.acknowledged) if each]
        self.has_subscriptions = False  # after `wait`

    def wait(self, reading: list[ReceiverSocket], timeout_ms: int) -> list[ReceiverSocket]:
        """Wait for a subscription, a wakeup or a message. Return the receivers that have one."""
        watched = [self._wakeup, self.publisher.socket, *(each.socket for each in reading)]
        if any(each.waiting for each in reading):
            timeout_ms = 0
        ready = dict(zmq.zmq_poll([(each, POLLIN) for each in watched], timeout_ms))
        if self._wakeup.fileno() in ready:
            self._wakeup.recv(4096)
        self.has_subscriptions = self.publisher.socket in ready
        return [each for each in reading if each.waiting or each.socket in ready]

    def wake(self) -> None:
        with suppress(BlockingIOError):  # a wakeup is pending already
            self._wakeup_sender.send(b"\0")

    def review(self, reading: list[ReceiverSocket], now: float) -> list[int]:
        """The disconnections and failed handshakes since the last call."""
        events = [event for event, _ in pending_events(self.publisher.monitor)]
        for receiver in self.receivers:
            events += receiver.review(receiver not in reading, now)
        return events
