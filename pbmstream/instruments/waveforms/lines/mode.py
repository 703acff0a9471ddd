"""What the user states of a scan, which its line signal can't show."""

import math
from dataclasses import dataclass

from pbmstream.errors import InputError
from pbmstream.protocol.line_order import MOST_REPEATS, LineOrder

EDGES = ("auto", "rising", "falling", "flyback")


@dataclass(frozen=True)
class ScanMode:
    """Each line is scanned `repeats` times running, and the rows in `interlace` fields.
    `extra_lines` are those before and after each frame that belong to no row. A line may wait up
    to `wait_s` to start, as for the mains.

    `edge` is "rising" or "falling": the sync signal's edge that starts a line, or the way that the
    ramp goes during one. With "flyback", each line ends where the ramp turns back and nothing else
    of the ramp is trusted, so the dwell must be given.
    """

    repeats: int = 1
    interlace: int = 1
    extra_lines: tuple[int, int] = (0, 0)
    wait_s: float = 0.0
    edge: str = "auto"

    def __post_init__(self) -> None:
        LineOrder(self.repeats, self.interlace)
        if self.edge not in EDGES:
            raise InputError(f"the scan edge must be one of {', '.join(EDGES)}, not {self.edge!r}")
        if not all(0 <= count <= MOST_REPEATS for count in self.extra_lines):
            raise InputError(f"extra lines must be from 0 to {MOST_REPEATS}: {self.extra_lines}")
        if not 0 <= self.wait_s < math.inf:
            raise InputError(f"a line's wait must be a time of 0 or more, not {self.wait_s}")

    @property
    def order(self) -> LineOrder:
        return LineOrder(self.repeats, self.interlace)

    def lines(self, rows: int) -> int:
        """From the start of one frame to that of the next."""
        return rows * self.repeats + sum(self.extra_lines)

    def rows(self, lines: int) -> int:
        return (lines - sum(self.extra_lines)) // self.repeats

    @property
    def flags(self) -> str:
        """The command-line flags that state this mode's repeats, interlace and extra lines."""
        before, after = self.extra_lines
        return " ".join(
            [f"--line-repeats {self.repeats}"] * (self.repeats > 1)
            + [f"--interlace {self.interlace}"] * (self.interlace > 1)
            + [f"--extra-lines {before}" + f",{after}" * bool(after)] * bool(before or after)
        )


PLAIN_SCAN = ScanMode()
