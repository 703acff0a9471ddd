"""What a bad link or an impatient operator does to a stream of messages."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from pbmstream.errors import InputError
from pbmstream.protocol.messages import Rows


@dataclass(frozen=True)
class Faults:
    """Chances for each message, and the number of rows after which the scan stops unannounced."""

    drop: float = 0.0
    repeat: float = 0.0
    reorder: float = 0.0
    abort_after_rows: int | None = None

    def __post_init__(self) -> None:
        for name in ("drop", "repeat", "reorder"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} is a chance from 0 to 1, not {getattr(self, name)}")

    def apply(self, messages: Iterable[Rows], seed: int) -> Iterator[Rows]:
        """A reordered message waits until after the next one, but stays within its frame."""
        rng, rows = np.random.default_rng([seed, 1]), 0
        held: list[Rows] = []
        for message in messages:
            if self.abort_after_rows is not None and rows >= self.abort_after_rows:
                break
            rows += len(message.counts)
            if held and held[0].frame != message.frame:
                yield from held
                held = []
            drop, repeat, reorder = rng.random(3) < (self.drop, self.repeat, self.reorder)
            copies = [] if drop else [message] * (1 + int(repeat))
            if reorder and not held:
                held = copies
            else:
                yield from copies + held
                held = []
        yield from held
