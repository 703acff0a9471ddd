"""Alarms: raised at once, and cleared only once their cause has stayed away."""

from dataclasses import dataclass, replace

BEAM_CURRENT, NO_SIGNAL, MISSING_ROWS, MODEL_MISFIT = (
    "beam_current",
    "no_signal",
    "missing_rows",
    "model_misfit",
)
BACKLOG, WRITE_FAILED, FRAME_FAILED, REFUSED = "backlog", "write_failed", "frame_failed", "refused"

HOLD_S = 1.0
LINGER_S = 30.0  # for an alarm that no later event will clear: long enough to be seen


@dataclass(frozen=True)
class Alarm:
    kind: str
    stream: str | None  # None for the processor as a whole
    state: str  # "raised" or "cleared"
    message: str
    time: float  # seconds since 1970


class AlarmStates:
    def __init__(self) -> None:
        self._raised: dict[tuple[str, str | None], Alarm] = {}
        self._clear_at: dict[tuple[str, str | None], float] = {}
        self._changes: list[Alarm] = []

    @property
    def raised(self) -> list[Alarm]:
        return list(self._raised.values())

    def raise_alarm(self, kind: str, stream: str | None, message: str, now: float) -> bool:
        """The cause is present. Return whether that is news: a raised alarm only takes the text."""
        key = (kind, stream)
        self._clear_at.pop(key, None)
        if key in self._raised:
            self._raised[key] = replace(self._raised[key], message=message)
            return False
        self._raised[key] = Alarm(kind, stream, "raised", message, now)
        self._changes.append(self._raised[key])
        return True

    def hold(self, kind: str, stream: str | None) -> None:
        """The cause is neither clearly present nor clearly gone."""
        self._clear_at.pop((kind, stream), None)

    def clear_after(
        self, kind: str, stream: str | None, now: float, hold_s: float = HOLD_S
    ) -> None:
        """The cause is absent: clear the alarm if it stays so for `hold_s`."""
        if (key := (kind, stream)) not in self._raised:
            return
        self._clear_at[key] = min(self._clear_at.get(key, now + hold_s), now + hold_s)
        if hold_s == 0:
            self._clear(key, now)

    def changes(self, now: float) -> list[Alarm]:
        """What was raised or cleared since the last call."""
        for key in [key for key, due in self._clear_at.items() if due <= now]:
            self._clear(key, now)
        changes, self._changes = self._changes, []
        return changes

    def _clear(self, key: tuple[str, str | None], now: float) -> None:
        del self._clear_at[key]
        self._changes.append(replace(self._raised.pop(key), state="cleared", time=now))
