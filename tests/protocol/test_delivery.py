"""The two state machines, joined by a link that drops, repeats, reorders and restarts."""

import random

import numpy as np
import pytest

from pbmstream import Scan
from pbmstream.errors import ProtocolError
from pbmstream.protocol import delivery
from pbmstream.protocol.delivery import Ack, Inbox, Outbox, numbering
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import End, Header, Rows, decode_body, decode_header

NAME, ROWS = "0123456789abcdef", 40
SCAN = Scan(ROWS, 1, 1)


def row(number):
    return Rows("run", 0, number, SCAN, np.full((1, 1, 1), number, np.uint8))


class Model:
    """`disk` outlives the processor. `taken` is what its assembler has been given."""

    def __init__(self):
        self.outbox, self.now = Outbox(NAME, "run"), 0.0
        self.unsent = [*map(row, range(ROWS)), End("run")]
        self.to_processor, self.to_sender, self.disk = [], [], []
        self.restart()

    def restart(self):
        self.inbox, self.taken = Inbox(), list(self.disk)
        if self.disk:
            self.inbox.open(NAME, len(self.disk))

    def add(self):
        if self.unsent and len(self.outbox) < 8:
            self.outbox.add(self.unsent.pop(0), self.now)

    def transmit(self, room=100):
        def send(parts):
            if fits := len(self.to_processor) < room:
                self.to_processor.append(parts)
            return fits

        self.now += 0.1
        self.outbox.transmit(send, self.now)

    def take(self):
        while self.to_processor:
            header = decode_header(parts := self.to_processor.pop(0), Limits())
            if header.type == "poll":
                session = self.inbox.open(*numbering(header))
                self.to_sender.append(session.ack(next=session.next).encode())
            elif session := self.inbox.expecting(*numbering(header)):
                message = decode_body(header, parts, Limits())
                self.taken.append("end" if isinstance(message, End) else message.counts.item())
                session.next += 1

    def commit(self):
        self.disk = list(self.taken)
        for session in self.inbox.sessions.values():
            session.safe = len(self.disk)
            self.to_sender.append(session.ack().encode())

    def read_acks(self):
        while self.to_sender:
            self.outbox.receive(Ack.decode(self.to_sender.pop(0)), self.now)

    def spoil(self, rng):
        if queue := rng.choice([self.to_processor, self.to_sender]):
            message = queue.pop(rng.randrange(len(queue)))
            for _ in range(rng.randrange(3)):
                queue.insert(rng.randint(0, len(queue)), message)

    @property
    def steps(self):
        return [self.add, self.transmit, self.take, self.commit, self.read_acks]


EXPECTED = [*range(ROWS), "end"]


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 1000), marks=pytest.mark.slow)]
)
def test_each_message_is_taken_once_in_order_and_held_until_it_is_on_the_disk(seeds):
    for seed in seeds:
        rng, model = random.Random(seed), Model()
        faults = [model.restart, model.outbox.connection_changed, lambda m=model: m.transmit(2)]
        faults += [lambda m=model, r=rng: m.spoil(r)] * 4
        for _ in range(rng.randrange(600)):
            rng.choice(model.steps * 3 + faults)()
            assert model.taken == EXPECTED[: len(model.taken)], seed
            assert model.outbox.safe <= len(model.disk), seed
        for step in model.steps * (ROWS + 10):
            step()
        assert (model.disk, len(model.outbox), model.outbox.refused) == (EXPECTED, 0, None), seed


def test_a_sound_link_needs_one_poll_and_sends_nothing_twice():
    model, sent = Model(), []
    for _ in range(ROWS + 5):
        model.add()
        model.transmit()
        sent += [decode_header(parts, Limits()).type for parts in model.to_processor]
        model.take(), model.commit(), model.read_acks()
    assert sent == ["poll", *["rows"] * ROWS, "end"]


def test_the_outbox_names_its_first_unsafe_row_and_frees_what_is_safe():
    outbox = Outbox(NAME, "run")
    for number in (3, 4, 9):
        outbox.add(row(number), 0.0)
    full = outbox.nbytes
    outbox.receive(Ack(version=1, session=NAME, safe=2), 0.0)
    assert (outbox.first_unsafe, outbox.nbytes) == ((0, 9), full // 3)


def test_an_ack_for_more_than_was_sent_frees_nothing():
    outbox = Outbox(NAME, "run")
    outbox.add(row(0), 0.0)
    outbox.receive(Ack(version=1, session=NAME, safe=5), 0.0)
    assert (len(outbox), bool(outbox.refused)) == (1, True)


def test_a_flood_of_polls_does_not_push_out_a_running_scan(monkeypatch):
    monkeypatch.setattr(delivery, "_MOST_SESSIONS", 3)
    inbox = Inbox()
    inbox.open("scan", 0).next = 7
    for number in range(10):
        inbox.open(str(number), 0)
    assert list(inbox.sessions) == ["scan", "8", "9"]


@pytest.mark.parametrize(
    ("session", "sequence"),
    [("../" + NAME, 0), (NAME + "\n", 0), (None, 0), (NAME, -1), (NAME, True)],
)
def test_bad_numbering_is_refused(session, sequence):
    with pytest.raises(ProtocolError, match="must be"):
        numbering(Header(session=session, sequence=sequence))
