"""Acknowledged delivery, as two state machines. docs/protocol.md describes the messages.

A sender numbers the messages of one stream, and holds each until the processor says that it is
safe. The processor takes them in that order only, so it sees each once, however often it comes.

| the sender is | event                                        | it then                     |
|---------------|----------------------------------------------|-----------------------------|
| either        | an ack                                       | lets go of all below `safe` |
| asking        | half a second passes                         | polls again                 |
| asking        | an ack with `next`                           | sends, from `next` on       |
| sending       | a new connection, or `safe` stands for 0.5 s | asks                        |
| either        | an ack with `refused`                        | fails                       |
"""

import re
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import msgspec

from pbmstream.errors import ProtocolError
from pbmstream.protocol.limits import MIB
from pbmstream.protocol.messages import VERSION, Bytes, End, Header, Message, encode

SESSION_NAME = re.compile(r"[0-9a-f]{16,64}")  # it becomes part of a file's name
WINDOW_BYTES = 128 * MIB  # of counts, sparse or not, that a sender holds
_SMALLEST_CHARGE = 16 * 1024  # so that the window holds no more than 8192 messages
_POLL_S = 0.5
_MOST_SESSIONS = 4096

_Number = Annotated[int, msgspec.Meta(ge=0)]


class Ack(msgspec.Struct, kw_only=True, omit_defaults=True, tag_field="type", tag="ack"):
    version: Literal[1]
    session: str
    safe: _Number  # every message with a lower number is safe
    next: _Number | None = None  # in answer to a poll: the message that the processor expects
    payload_bytes: _Number | None = None  # with `next`: the processor's limit
    waiting: str | None = None  # why it takes, or makes safe, no more for now
    refused: str | None = None  # why it will never take the message that it expects

    def encode(self) -> bytes:
        return msgspec.msgpack.encode(self)

    @classmethod
    def decode(cls, data: Bytes) -> "Ack":
        try:
            return msgspec.msgpack.decode(data, type=cls)
        except (msgspec.MsgspecError, ValueError, RecursionError) as error:
            raise ProtocolError(f"this is not a pbmstream processor's answer ({error})") from None


class _Held(NamedTuple):
    sequence: int
    parts: Sequence[bytes]
    place: tuple[int, int] | None  # the frame and the first row; None for `end`
    charged: int  # the bytes of all messages up to this one
    charge: int


class Outbox:
    """The sender's side. Each change is one assignment, so that Ctrl-C can't leave half of one."""

    def __init__(self, session: str, stream: str, sparse: bool = False) -> None:
        self.session, self.stream, self._sparse = session, stream, sparse
        self._held: deque[_Held] = deque()
        self.safe = 0
        self._next: int | None = None  # the message to send; None while asking
        self._poll_at = 0.0
        self._payload_bytes: int | None = None
        self.waiting: str | None = None
        self.refused: str | None = None

    def __len__(self) -> int:
        return len(self._held)

    @property
    def nbytes(self) -> int:
        held = self._held
        return held[-1].charged - held[0].charged + held[0].charge if held else 0

    @property
    def has_unsent(self) -> bool:
        return bool(self._held) and (self._next or 0) <= self._held[-1].sequence

    @property
    def first_unsafe(self) -> tuple[int, int] | None:
        """The frame and row of the first row that is not safe, or None if all are."""
        return self._held[0].place if self._held else None

    def add(self, message: Message, now: float) -> None:
        """Keep a copy of the message."""
        held = self._held
        if not held and self._next is not None:
            self._poll_at = now + _POLL_S
        sequence, charged = (held[-1].sequence + 1, held[-1].charged) if held else (self.safe, 0)
        parts = encode(message, self._sparse, {"session": self.session, "sequence": sequence})
        place, charge = None, _SMALLEST_CHARGE
        if not isinstance(message, End):
            place, charge = (message.frame, message.row), max(message.counts.nbytes, charge)
        held.append(_Held(sequence, [*map(bytes, parts)], place, charged + charge, charge))

    def connection_changed(self) -> None:
        self._poll_at, self._next = 0.0, None

    def transmit(self, send: Callable[[Sequence[bytes]], bool], now: float) -> None:
        """Give `send` all that is due, until it returns False for a message that it can't take."""
        held = self._held
        if self.refused or (not held and self._next is not None):
            return
        if now >= self._poll_at:
            self._next = None
            poll = {"version": VERSION, "type": "poll", "stream": self.stream}
            poll |= {"session": self.session, "sequence": self.safe}
            if send([msgspec.msgpack.encode(poll)]):
                self._poll_at = now + _POLL_S
        while held and self._next is not None and self._next <= held[-1].sequence:
            message = held[max(self._next - held[0].sequence, 0)]
            size, limit = len(message.parts[-1]), self._payload_bytes
            if message.place and limit is not None and size > limit:  # ZeroMQ might just hang up
                self.refused = f"a payload of {size} bytes is over its payload_bytes = {limit}"
                return
            if not send(message.parts):
                return
            self._next = message.sequence + 1

    def receive(self, ack: Ack, now: float) -> None:
        held = self._held
        if max(ack.safe, ack.next or 0) > (held[-1].sequence + 1 if held else self.safe):
            self.refused = "it has had more of this session than was sent"
            return
        if ack.safe > self.safe:
            self.safe = ack.safe
            if self._next is not None:
                self._poll_at = now + _POLL_S
        while held and held[0].sequence < self.safe:
            held.popleft()
        self.waiting, self.refused = ack.waiting, self.refused or ack.refused
        if self._next is None and ack.next is not None:
            self._payload_bytes, self._poll_at = ack.payload_bytes, now + _POLL_S
            self._next = ack.next


@dataclass(eq=False)
class Session:
    """What the processor knows of one sender's stream."""

    name: str
    next: int  # the only message that it will take
    safe: int
    ended: bool = False
    waiting: str | None = None
    stream: str | None = None

    def check_stream(self, stream: str) -> None:
        if self.ended or self.stream not in (None, stream):
            raise ProtocolError("a session carries one stream, and nothing after its `end`")
        self.stream = stream

    def ack(self, **fields: int | str | None) -> Ack:
        ack = Ack(version=1, session=self.name, safe=self.safe, waiting=self.waiting)
        return msgspec.structs.replace(ack, **fields)


class Inbox:
    """The processor's side. It remembers the latest sessions, in case their last ack was lost."""

    def __init__(self, forget: Callable[[Session], None] = lambda session: None) -> None:
        self.sessions: dict[str, Session] = {}
        self._forget = forget
        self.resent = 0

    def open(self, name: str, oldest: int) -> Session:
        """For a poll: the sender holds nothing before `oldest`, so there is no use in waiting."""
        session = self.sessions[name] = self.sessions.pop(name, Session(name, 0, 0))
        session.next, session.safe = max(session.next, oldest), max(session.safe, oldest)
        if len(self.sessions) > _MOST_SESSIONS:
            # One that has sent nothing or has ended, rather than a long scan that needs no polls.
            done = (s for s in self.sessions.values() if s.ended or not s.next)
            oldest_session = next(iter(self.sessions.values()))
            spare = next((s for s in done if s is not session), oldest_session)
            self._forget(self.sessions.pop(spare.name))
        return session

    def expecting(self, name: str, sequence: int) -> Session | None:
        """The session, if this is its next message. Any other is a repeat, or follows a loss."""
        session = self.sessions.get(name)
        if session and sequence == session.next:
            return session
        self.resent += session is not None and sequence < session.next
        return None


def numbering(header: Header) -> tuple[str, int]:
    """A message's session and sequence number."""
    name, sequence = header.session, header.sequence
    if not isinstance(name, str) or not SESSION_NAME.fullmatch(name):
        raise ProtocolError(f"session must be 16 to 64 digits from 0-9 and a-f, not {name!r:.40}")
    if type(sequence) is not int or not 0 <= sequence < 2**62:
        raise ProtocolError(f"sequence must be a whole number from 0 up, not {sequence!r:.40}")
    return name, sequence
