"""The samples that wait between a digitiser, which can't wait, and their conversion."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pbmstream.formats.importers.waveforms.history import LostSamples

log = logging.getLogger(__name__)

Item = np.ndarray | LostSamples
_LONGEST_RUN_S = 0.02  # of samples, between calls of `on_pause`
_LOOK_S = 0.05  # between looks for Ctrl-C


class SampleBuffer:
    """Reads `blocks` on a thread of its own. When it is full, it drops them until half is free.

    Nothing is dropped from a source that `can_wait`, or that is ahead of the clock, as no digitiser
    is. `rate` is asked for once a block has come. An `error` of the source ends the blocks.
    """

    def __init__(
        self,
        blocks: Iterable[Item],
        rate: Callable[[], float],
        seconds: float,
        most_bytes: int,
        can_wait: bool = False,
    ) -> None:
        self._rate, self._seconds, self._most_bytes = rate, seconds, most_bytes
        self._can_wait, self._changed = can_wait, threading.Condition()
        self._items: deque[Item] = deque()
        self._held = self._dropping = self.received = 0  # samples
        self.error: Exception | None = None
        self.closed = False
        self.on_pause: Callable[[], None] = lambda: None  # see `__iter__`
        threading.Thread(target=self._read, args=(blocks,), name="digitiser", daemon=True).start()

    def close(self) -> None:
        """Take no more. It is safe in a signal handler."""
        self.closed = True

    def __iter__(self) -> Iterator[Item]:
        """`on_pause` is called before any wait for samples, and after each `_LONGEST_RUN_S`."""
        taken = 0
        while True:
            if not self._items or taken >= _LONGEST_RUN_S * self._rate():
                self.on_pause()
                taken = 0
            with self._changed:
                while not self._items:
                    if self.closed:
                        return
                    self._changed.wait(_LOOK_S)
                item = self._items.popleft()
                count = 0 if isinstance(item, LostSamples) else item.shape[1]
                self._held, taken = self._held - count, taken + count
                self._changed.notify()
            yield item

    def _read(self, blocks: Iterable[Item]) -> None:
        try:
            for item in blocks:
                with self._changed:
                    self._add(item)
                    self._changed.notify()
                if self.closed:
                    break
        except Exception as error:
            self.error = error
        finally:
            self.closed = True

    def _add(self, item: Item) -> None:
        if not self.received:
            self._began = time.monotonic()
        if isinstance(item, LostSamples):
            log.warning("the source lost %s samples", item.samples or "some")
            return self._lose(item.samples)
        rate, count = self._rate(), item.shape[1]
        room = min(self._seconds * rate, self._most_bytes / (item.itemsize * len(item)))
        self.received += count
        while self._held >= room and not self.closed:
            if not self._can_wait and self.received / rate <= time.monotonic() - self._began:
                break
            self._changed.wait(_LOOK_S)
        if self._held < (room / 2 if self._dropping else room) or self.closed:
            self._items.append(item)
            self._held, self._dropping = self._held + count, 0
            return None
        if not self._dropping:
            log.warning("%.2g s of samples are waiting, so lines are being dropped", room / rate)
        self._dropping += count
        return self._lose(count)

    def _lose(self, count: int | None) -> None:
        if self._items and isinstance(last := self._items[-1], LostSamples):
            self._items.pop()
            count = None if count is None or last.samples is None else count + last.samples
        self._items.append(LostSamples(count))
