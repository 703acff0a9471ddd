"""Messages from the PULL socket: each is checked, recorded, and given to the processor."""

import time
from collections import deque
from contextlib import suppress

from pbmstream.errors import ProtocolError
from pbmstream.protocol.limits import Limits
from pbmstream.protocol.messages import Bytes, End, Rows, decode_body, decode_header
from pbmstream.server.processor import Processor
from pbmstream.server.receiver import BATCH_MESSAGES
from pbmstream.server.recorder import Arrived, Recorder


class Intake:
    """`received`, `refused` and `ends` count the acknowledged socket's messages too."""

    def __init__(self, limits: Limits, processor: Processor, recorder: Recorder) -> None:
        self._limits, self._processor, self._recorder = limits, processor, recorder
        self.received = self.refused = self.ends = 0
        self.a_stream_ended = False

    def take(self, waiting: deque[list[Bytes]], listening_s: float) -> None:
        """Take a batch from `waiting`. `listening_s` is the idle timeout's clock."""
        processor, now, size = self._processor, time.time(), 0
        run: list[Rows] = []
        for _ in range(min(len(waiting), BATCH_MESSAGES)):
            self.received += 1
            try:
                arrived = self._decode(waiting.popleft(), now)
            except Exception as error:  # one message never stops the rest
                self.refuse(1, error, now)
                continue
            message = arrived.message
            if run and not (isinstance(message, Rows) and processor.joins(message, run)):
                self._add(run, listening_s, now)
                run = []
            if isinstance(message, Rows):
                processor.hand_over(message.stream, None, now)
            self._recorder.append(arrived)
            if isinstance(message, End):
                self.ends, self.a_stream_ended = self.ends + 1, True
                processor.end(message.stream, now, message.stop)
                continue
            run.append(message)
            if processor.ends_batch(size := size + message.counts.nbytes):
                break
        if run:
            self._add(run, listening_s, now)

    def record_only(self, waiting: deque[list[Bytes]]) -> bool:
        """Return whether the recorder had room for them all."""
        while waiting and not self._recorder.full:
            with suppress(ProtocolError):
                self._recorder.append(self._decode(waiting.popleft(), time.time()))
        return not waiting

    def refuse(self, messages: int, error: Exception, now: float) -> str:
        """Count and report refused messages. Return the reason, for their sender."""
        self.refused += messages
        reason = str(error) if isinstance(error, ProtocolError) else repr(error)
        self._processor.refusal(f"refused a message: {reason}", now)
        return reason

    def _decode(self, parts: list[Bytes], now: float) -> Arrived:
        header = decode_header(parts, self._limits)
        message = decode_body(header, parts, self._limits)
        return Arrived(header, parts, message, now)

    def _add(self, run: list[Rows], listening_s: float, now: float) -> None:
        try:
            events = self._processor.assemble(run, listening_s, now)
        except Exception as error:
            self.refuse(len(run), error, now)
        else:
            self._processor.handle(events, now, run)
