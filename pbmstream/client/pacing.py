"""Keeps a sender to a timetable."""

import time


class Pacer:
    def __init__(self) -> None:
        self._due: float | None = None

    def wait(self, seconds: float) -> None:
        """Return `seconds` after the last call was due, so that delays don't add up."""
        now = time.monotonic()
        self._due = (now if self._due is None else self._due) + seconds
        if self._due > now:
            time.sleep(self._due - now)
