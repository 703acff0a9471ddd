"""Alarms: raised at once, and cleared only once their cause has stayed away.

A new alarm gets its kind here, its words in `advice`, and its trigger in a module such as `beam`.
"""

from dataclasses import dataclass, replace

BEAM_CURRENT = "beam_current"
NO_SIGNAL = "no_signal"
MISSING_ROWS = "missing_rows"
MODEL_MISFIT = "model_misfit"
BACKLOG, WRITE_FAILED, FRAME_FAILED, REFUSED = "backlog", "write_failed", "frame_failed", "refused"
TARGET_DOSE, TARGET_UNTRACKED, LOGBOOK_FAILED = "target_dose", "target_untracked", "logbook_failed"
COMMAND_FAILED = "command_failed"

RECOVERED, STREAM_ENDED, PROCESSOR_STOPPED = "recovered", "stream ended", "processor stopped"

HOLD_S = 1.0
LINGER_S = 30.0  # for an alarm that no later event will clear: long enough to be seen

_Key = tuple[str, str | None]


@dataclass(frozen=True)
class Alarm:
    """A change of state, with the episode so far. The first release logged only five fields."""

    kind: str
    stream: str | None  # None for the processor as a whole
    state: str  # "raised" or "cleared"
    message: str
    time: float  # seconds since 1970
    started: float | None = None
    last_seen: float | None = None  # when the cause was last present
    first_frame: int | None = None
    last_frame: int | None = None
    extreme: float | None = None  # the beam's furthest departure, as a share of its reference
    outcome: str | None = None  # why it was cleared

    def cleared(self, outcome: str, now: float) -> "Alarm":
        note = "" if outcome == RECOVERED else still_raised_note(outcome)
        message = self.message + note
        return replace(self, state="cleared", message=message, time=now, outcome=outcome)


def still_raised_note(outcome: str) -> str:
    return f" (still raised when the {outcome})"


class AlarmStates:
    def __init__(self) -> None:
        self._raised: dict[_Key, Alarm] = {}
        self._clearing: dict[_Key, tuple[float, str]] = {}  # when, and with what outcome
        self._changes: list[Alarm] = []

    @property
    def raised(self) -> list[Alarm]:
        return list(self._raised.values())

    def raise_alarm(
        self,
        kind: str,
        stream: str | None,
        message: str,
        now: float,
        frame: int | None = None,
        extreme: float | None = None,
    ) -> bool:
        """The cause is present. Return whether that is news, and not more of one episode."""
        key = (kind, stream)
        # Plain numbers, as the log can't hold NumPy's.
        frame, extreme = None if frame is None else int(frame), extreme and float(extreme)
        self._clearing.pop(key, None)
        if (known := self._raised.get(key)) is None:
            alarm = Alarm(kind, stream, "raised", message, now, now, now, frame, frame, extreme)
            self._raised[key] = alarm
            self._changes.append(alarm)
            return True
        if abs(extreme or 0) < abs(known.extreme or 0):
            message, extreme = known.message, known.extreme
        first = frame if known.first_frame is None else known.first_frame
        last = known.last_frame if frame is None else frame
        self._raised[key] = Alarm(
            kind, stream, "raised", message, known.time, known.started, now, first, last, extreme
        )
        return False

    def hold(self, kind: str, stream: str | None) -> None:
        """The cause is neither clearly present nor clearly gone."""
        self._clearing.pop((kind, stream), None)

    def clear_after(
        self,
        kind: str,
        stream: str | None,
        now: float,
        hold_s: float = HOLD_S,
        outcome: str = RECOVERED,
    ) -> None:
        """The cause is absent, or can't be seen: clear the alarm if it stays so for `hold_s`."""
        if (key := (kind, stream)) not in self._raised:
            return
        due, earlier = self._clearing.get(key, (now + hold_s, outcome))
        self._clearing[key] = min(due, now + hold_s), earlier if earlier == RECOVERED else outcome
        if hold_s == 0:
            self._clear(key, now)

    def clear_all(self, now: float) -> None:
        """The processor is stopping."""
        for key in list(self._raised):
            self._clearing.setdefault(key, (now, PROCESSOR_STOPPED))
            self._clear(key, now)

    def changes(self, now: float) -> list[Alarm]:
        """What was raised or cleared since the last call."""
        for key in [key for key, (due, _) in self._clearing.items() if due <= now]:
            self._clear(key, now)
        changes, self._changes = self._changes, []
        return changes

    def _clear(self, key: _Key, now: float) -> None:
        _, outcome = self._clearing.pop(key)
        self._changes.append(self._raised.pop(key).cleared(outcome, now))
