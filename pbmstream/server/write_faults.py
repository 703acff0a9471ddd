"""Failed writes, reported by the threads that write and read by the one that raises alarms."""

import threading

from pbmstream.text import as_unicode


class WriteFaults:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._failing: dict[str, str] = {}
        self._unseen: dict[str, str] = {}
        self.count = 0

    def failed(self, what: str, error: Exception) -> str:
        text = as_unicode(f"can't write the {what}: {error}")
        with self._lock:
            self._failing[what] = self._unseen[what] = text
            self.count += 1
        return text

    def succeeded(self, what: str) -> None:
        with self._lock:
            self._failing.pop(what, None)

    def is_failing(self, what: str) -> bool:
        return what in self._failing

    def take(self) -> list[str]:
        """What is failing now, or has failed since the last call."""
        with self._lock:
            faults, self._unseen = self._unseen | self._failing, {}
        return list(faults.values())
