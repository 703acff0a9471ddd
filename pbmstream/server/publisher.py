"""The processor's publishing socket. It drops for a slow subscriber, and never waits for one."""

import zmq

from pbmstream.protocol.publications import TOPICS, Publication
from pbmstream.transport.keys import Authenticator
from pbmstream.transport.sockets import HANDSHAKE_FAILURES, attach, readable, try_send

_QUEUED_MESSAGES = 1000  # a subscriber, of about 32 KiB at most
_LONGEST_SUBSCRIPTION = 4096


class Publisher:
    """XPUB is PUB to its peers, and tells us what they want, so unwanted work is not done."""

    def __init__(
        self, context: zmq.Context, address: str, authenticator: Authenticator | None
    ) -> None:
        self.socket = context.socket(zmq.XPUB)
        self.socket.sndhwm, self.socket.maxmsgsize = _QUEUED_MESSAGES, _LONGEST_SUBSCRIPTION
        self.socket.setsockopt(zmq.XPUB_VERBOSE, 1)
        if authenticator:
            authenticator.secure(self.socket)
        self.monitor = self.socket.get_monitor_socket(HANDSHAKE_FAILURES)
        self.address = attach(self.socket, address, bind=True)
        self._prefixes: set[bytes] = set()
        self.wanted: frozenset[str] = frozenset()

    def read_subscriptions(self) -> bool:
        """Return whether someone has just subscribed to `status`."""
        greet = False
        while readable(self.socket):
            message = self.socket.recv()
            subscribes, prefix = message[:1] == b"\1", message[1:]
            if not any(topic.encode().startswith(prefix) for topic in TOPICS):
                continue
            if subscribes:
                self._prefixes.add(prefix)
                greet |= b"status".startswith(prefix)
            else:
                self._prefixes.discard(prefix)  # reported only when its last subscriber has left
            prefixes = tuple(self._prefixes)
            self.wanted = frozenset(t for t in TOPICS if t.encode().startswith(prefixes))
        return greet

    def publish(self, publication: Publication) -> None:
        try_send(self.socket, publication.encode(), 0)
