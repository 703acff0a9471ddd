"""Signs that a scan signal's levels don't show where its lines are."""

from collections.abc import Iterator

import numpy as np

from pbmstream.findings import Finding, doubt
from pbmstream.instruments.waveforms.lines.scan_signal import Pattern, averaged, traverses

CAUSE = "scan signal"
_BY_FLYBACK = "Give --scan-edge flyback and the --dwell, or record the line sync in its place."
_POINTS = 256  # in a line
_MOST_LINES = 2048
_LEAST_SHIFT = 0.01  # of the swing
_LEAST_CLIPPED = 0.02  # of a line's time
_NOISY = 0.15  # the share of a ramp's steps that go backwards, if noise exceeds its resolution


def scan_signal_doubts(signal: np.ndarray, pattern: Pattern, cols: int) -> Iterator[Finding]:
    if pattern.square:
        if _rests_high(signal, pattern):
            yield doubt(
                "the sync signal rests high, so it is probably active low. The image is then "
                "shifted, and the current may be wrong. Give --scan-edge falling; or rising, if "
                "lines do start as it rises.",
                CAUSE,
            )
    elif _is_clipped(signal, pattern):
        yield doubt(
            "the ramp is clipped by the digitiser's range, so the ends of each line are lost and "
            f"the image is stretched. Widen the range. {_BY_FLYBACK}",
            CAUSE,
        )
    elif _level_moves(signal, pattern, cols):
        yield doubt(
            "the ramp's level moves from line to line, as when the scan is rotated or the channel "
            f"is AC-coupled, so lines are shifted or lost. {_BY_FLYBACK}",
            CAUSE,
        )


def _rests_high(signal: np.ndarray, pattern: Pattern) -> bool:
    """Whether the sync signal is high in all its rests that are longer than a line period.

    If the signal is noisy, a rest with no noise is taken for lost samples and ignored.
    """
    firsts, lasts, rising, _ = traverses(signal, pattern.low, pattern.high)
    starts, stops = np.append(0, lasts), np.append(firsts, len(signal))
    high, long = np.append(~rising[0], rising), stops - starts > 1.15 * pattern.period
    start, stop = pattern.cycles[0]
    top = signal[start:stop][signal[start:stop] > pattern.low + 0.8 * pattern.swing]
    quiet = len(np.unique(top)) < len(top) / 100 and np.mean(top == np.median(top)) > 0.9
    rests = [signal[(a + b) // 2 : b][:64] for a, b in zip(starts[long], stops[long], strict=True)]
    real = np.array([quiet or np.ptp(rest) > 0 for rest in rests], bool)
    return bool(real.any() and high[long][real].all())


def _is_clipped(signal: np.ndarray, pattern: Pattern) -> bool:
    """A ramp that rests keeps its noise, and one that is clipped does not."""
    start, stop = pattern.cycles[len(pattern.cycles) // 2]
    line = signal[start:stop]
    at_ends = (line == line.min()) | (line == line.max())
    steps = np.diff(line)[~at_ends[1:] & ~at_ends[:-1]]
    noisy = min(np.mean(steps > 0), np.mean(steps < 0)) > 2 * _NOISY if len(steps) else False
    held = at_ends[1:] & (line[1:] == line[:-1])
    return bool(noisy and held.mean() > max(_LEAST_CLIPPED, 0.9 * at_ends.mean()))


def clipped_flyback(signal: np.ndarray, pattern: Pattern, way: int) -> float:
    """Return how many samples clipping hides at the start of a flyback in the direction `way`.

    The clipped time is split between the line and the flyback in the ratio of their durations.
    """
    if not _is_clipped(signal, pattern):
        return 0.0
    lines = (-way * signal[start:stop] for start, stop in pattern.cycles[:_MOST_LINES])
    clipped = np.median([np.count_nonzero(line == line.max()) for line in lines])
    firsts, lasts, rising, _ = traverses(signal, pattern.low, pattern.high)
    back, forth = (np.median((lasts - firsts)[rising == (each > 0)]) for each in (way, -way))
    return float(clipped * back / (back + forth))


def _level_moves(signal: np.ndarray, pattern: Pattern, cols: int) -> bool:
    """Whether the ramp's two ends shift together between lines, unlike with noise or a spike."""
    size = max(int(pattern.period / _POINTS), 1)
    cycles = pattern.cycles[:_MOST_LINES]
    lines = [averaged(signal[start:stop], size) for start, stop in cycles]
    lows, highs = np.transpose([(line.min(), line.max()) for line in lines if len(line)])
    shift, change = (np.ptp(np.quantile(x, (0.1, 0.9))) for x in (lows + highs, highs - lows))
    return bool(shift / 2 > max(max(_LEAST_SHIFT, 1 / cols) * pattern.swing, change))
