"""What a live scan's lines so far tell of those to come. Times are in samples."""

from pbmstream.instruments.waveforms.lines.mode import PLAIN_SCAN, ScanMode
from pbmstream.instruments.waveforms.lines.timing import LineTiming

_SLACK_JITTERS = 3  # how far from its expected time a line may start after a long gap
_SAME_PERIOD = 0.01  # a scanner's lines differ by less than this share


def same_lines(period: float, other: float) -> bool:
    return abs(period / other - 1) < _SAME_PERIOD


class ScanClock:
    """Tells the place of a line that comes after a gap, from its time."""

    def __init__(self, timing: LineTiming, rows: int) -> None:
        self.period, self._slack, self.rows = timing.period, _SLACK_JITTERS * timing.jitter, rows
        self.start, self.place = 0.0, -1  # of the last line that was sent
        self._frame_start = self._frame_period = 0.0  # 0 until it has been seen
        self._first = (0.0, 0)  # the start and the place of this frame's first line
        self._longest_run = rows // 2  # lines over which the period was measured

    def add(self, start: float, place: int) -> None:
        frames = place // self.rows - self.place // self.rows
        if frames:
            frame_start = start - place % self.rows * self.period
            if self.place >= 0:
                self._frame_period = (frame_start - self._frame_start) / frames
            self._frame_start, self._first = frame_start, (start, place)
        run = place - self._first[1]
        period = (start - self._first[0]) / max(run, 1)
        if run >= self._longest_run and same_lines(period, self.period):
            self.period, self._longest_run = period, run
        self.start, self.place = start, place

    def place_at(self, start: float) -> int | None:
        """None if no line was due then."""
        if self.place < 0:
            return None
        lines, rows = (start - self.start) / self.period, self.rows
        if self._frame_period and self.place % rows + lines > rows - 0.5:
            frames, since = divmod(start - self._frame_start + self._slack, self._frame_period)
            first, lines = (self.place // rows + int(frames)) * rows, since - self._slack
            if (lines := lines / self.period) > rows - 0.5:
                return None
        else:
            first = self.place
        on_time = abs(lines - round(lines)) * self.period <= self._slack
        return first + round(lines) if on_time and first + round(lines) > self.place else None


class FrameSize:
    """Follows a change of size by the runs of lines between pauses.

    Pauses are trusted only once a run has had about the stated number of rows.
    """

    def __init__(self, rows: int, cols: int, mode: ScanMode = PLAIN_SCAN) -> None:
        self.mode = mode
        self.size, self.run, self._previous_run = (rows, cols), 0, 0
        self.confirmed: tuple[int, int, int, float] | None = None  # rows, cols, run, line period

    def end_run(self, period: float) -> bool:
        """Take the `run` as ended by a pause. Return whether the size has changed."""
        run, before = self.run, self._previous_run
        self.run, self._previous_run = 0, run
        if self.confirm(run, period):
            return False
        # One odd run of the same lines is a frame that the operator cut short.
        repeated = run == before or (self.confirmed and not same_lines(period, self.confirmed[3]))
        return bool(repeated) and self.adopt(run, period)

    def confirm(self, run: int, period: float) -> bool:
        rows, cols = self.size
        if (
            fits := 0 <= self.mode.rows(run) - rows <= max(2, rows // 8)
        ):  # a scanner may add a few dummy lines
            self.confirmed = (rows, cols, run, period)
        return fits

    def adopt(self, run: int, period: float) -> bool:
        """Take the frame size from a run of lines, and return whether the size has changed.

        The signal doesn't show the columns. They stay the same if the line period does, and
        otherwise they are scaled to keep the aspect ratio.
        """
        if self.confirmed is None:
            return False
        rows, cols, known_run, known_period = self.confirmed
        if (new_rows := rows + (run - known_run) // self.mode.repeats) < 4:
            return False
        new_cols = cols if same_lines(period, known_period) else round(cols * new_rows / rows)
        before, self.size = self.size, (new_rows, max(new_cols, 1))
        return self.size != before
