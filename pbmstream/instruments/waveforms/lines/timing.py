"""How a scan signal shows its lines, learned from a stretch of it."""

from dataclasses import dataclass, field, replace

import numpy as np

from pbmstream.errors import InputError
from pbmstream.estimators.jit import brief_kernel, unsigned
from pbmstream.findings import Finding
from pbmstream.instruments.waveforms.lines.edges import Edges, flyback_edges
from pbmstream.instruments.waveforms.lines.ramp_faults import clipped_flyback, scan_signal_doubts
from pbmstream.instruments.waveforms.lines.ramp_shape import PixelTimes, pixel_times
from pbmstream.instruments.waveforms.lines.scan_signal import (
    Pattern,
    averaged,
    crossing,
    find_pattern,
    traverses,
    without_spikes,
)

NO_LINES = "the scan channel shows no ramp or sync pulses: it needs three lines or more"
_POINTS_A_LINE = 4096  # a ramp is averaged down to about this
_SLOW = 0.7  # a traverse that takes less than this share of the longest is flyback
_MOST_AVERAGED = 64  # lines that go into the mean shape
_SEGMENTS = 128  # in which a line is compared with the mean shape
_ENDS = 20  # a misfit in the first or last 1/20 of a line may be only a drift of the ramp's offset
_LEAST_MISFIT = 0.0015  # of the swing: a line may always be this far from the mean shape


@dataclass(frozen=True, eq=False)
class Sweep:
    """The lines of one direction. Times are in samples from a line's origin, where a ramp
    crosses its middle level or a sync signal rises."""

    starts: np.ndarray  # of each pixel's counted stretch, in the order acquired
    traverse: float = 0.0  # how long a ramp takes from near one level to near the other
    times: np.ndarray = field(default_factory=lambda: np.empty(0))  # of the part that repeats
    shape: np.ndarray = field(default_factory=lambda: np.empty(0))  # the mean signal at those

    def misfits(self, points: np.ndarray, origin: float, averaging: int) -> tuple[float, float]:
        """How far a line strays from the mean shape: away from its ends, and anywhere."""
        return _misfits(points, origin + self.times.item(0) / averaging, self.shape)


@brief_kernel
def _misfits(points: np.ndarray, first: float, shape: np.ndarray) -> tuple[float, float]:
    """Compute `Sweep.misfits`, with shape[0] at the fractional index `first` of `points`."""
    offset, segments = int(np.floor(first)), min(_SEGMENTS, len(shape))
    share, misfits = first - offset, np.empty(segments)
    for segment in range(segments):
        start, stop = segment * len(shape) // segments, (segment + 1) * len(shape) // segments
        total = 0.0
        for at in range(max(start + offset, 0), min(stop + offset, len(points) - 1)):
            before, after = points[unsigned(at)], points[unsigned(at + 1)]
            total += before + share * (after - before) - shape[unsigned(at - offset)]
        misfits[segment] = abs(total) / (stop - start)
    outer = segments // _ENDS
    return misfits[outer : segments - outer].max(), misfits.max()


@dataclass(frozen=True)
class LineTiming:
    """Times are in samples."""

    low: float
    high: float
    direction: int  # of a ramp during a line: 1 up, −1 down, 0 both in turn
    duration: float
    period: float
    sync_high: float | None  # for a sync signal, whose rise starts a line: how long it stays up
    averaging: int = 1
    dwell: float = 0.0  # counted in each pixel: on a curved ramp, less than its share of the line
    sweeps: dict[int, Sweep] = field(default_factory=dict, compare=False)  # by direction
    jitter: float = 0.0  # how far from its expected time a line may start
    misfit: float = 0.0  # how far a ramp may be from its mean shape, in volts
    astray: int = 0  # columns in whose time the beam is somewhere else
    staircase: bool = False  # the scan signal shows the beam resting in each pixel
    edges: Edges = field(default_factory=Edges)  # `low` and `high` apply after this conversion.
    wait: float = 0.0  # the longest that a line may wait to start
    doubts: tuple[Finding, ...] = ()

    def on_time(self, late: float) -> bool:
        """Whether a line that starts `late` samples after it was due still counts as on time."""
        earliest = self.jitter + min(self.wait, self.period - self.duration)
        return -earliest <= late <= self.jitter + self.wait

    @property
    def cols(self) -> int:
        return len(next(iter(self.sweeps.values())).starts)

    @property
    def counted(self) -> float:
        """The share of a line's time in which pulses are counted."""
        return self.dwell * self.cols / self.duration

    def lasting(self, duration: float) -> "LineTiming":
        """The timing with the line duration that the user stated, unless the ramp is curved."""
        if self.counted < 1 - 1e-6:
            return self
        earlier = 0 if self.sync_high is not None else (duration - self.duration) / 2
        earlier = duration - self.duration if self.edges.lag else earlier
        steps = np.arange(self.cols) * duration / self.cols
        sweeps = {
            way: replace(sweep, starts=sweep.starts[0] - earlier + steps)
            for way, sweep in self.sweeps.items()
        }
        return replace(self, duration=duration, dwell=duration / self.cols, sweeps=sweeps)


def survey_lines(signal: np.ndarray, cols: int, edge: str = "auto") -> LineTiming:
    """Learn a scan signal's shape from a stretch that holds at least three lines."""
    if (pattern := find_pattern(signal)) is None:
        raise InputError(NO_LINES)
    if edge == "flyback":
        timing = _survey_flybacks(signal, cols, pattern)
    elif not pattern.square:
        try:
            timing = _survey_ramp(signal, cols, pattern, {"rising": 1, "falling": -1}.get(edge))
        except InputError as error:
            cause = next(scan_signal_doubts(signal, pattern, cols), None)
            raise InputError(cause.text) if cause else error from None
    elif edge == "falling" and (inverted := find_pattern(-signal)):
        timing = replace(_survey_sync(-signal, cols, inverted), edges=Edges(-1))
    else:
        timing = _survey_sync(signal, cols, pattern)
    if edge != "flyback" and (edge == "auto" or not pattern.square):
        timing = replace(timing, doubts=tuple(scan_signal_doubts(signal, pattern, cols)))
    if timing.dwell < 1:
        raise InputError(
            f"the scan channel shows lines of {timing.duration:.0f} samples, too few for {cols} "
            "pixels: check the size"
        )
    return timing


def _jitter(periods: np.ndarray, pixel: float) -> float:
    return max(pixel, 2.0, 9 * float(np.median(np.abs(periods - np.median(periods)))))


def _survey_sync(signal: np.ndarray, cols: int, pattern: Pattern) -> LineTiming:
    lasts = traverses(signal, pattern.low, pattern.high).lasts
    rises, period = pattern.cycles[:, 0], pattern.period
    up = float(np.median(lasts[np.searchsorted(lasts, rises) + 1] - rises))
    gate = period / 2 < up < period - 2  # a gate stays up for the line; a pulse only marks it
    duration = up if gate else period
    dwell = duration / cols
    sweeps, jitter = {1: Sweep(np.arange(cols) * dwell)}, _jitter(np.diff(pattern.cycles), dwell)
    return LineTiming(pattern.low, pattern.high, 1, duration, period, up, 1, dwell, sweeps, jitter)


def _survey_flybacks(signal: np.ndarray, cols: int, ramp: Pattern) -> LineTiming:
    """Each line ends as a pulse rises, and is taken to fill its period until a dwell is stated."""
    if ramp.square:
        raise InputError("--scan-edge flyback is for a ramp, and the scan signal is a sync signal")
    edges, size = flyback_edges(signal, ramp)
    _, lasts, rising, _ = traverses(edges.sync(averaged(signal, size)), 0, edges.ceiling)
    periods = np.diff(lasts[rising]) * size
    if len(periods) < 2 or abs(np.median(periods) / ramp.period - 1) > 0.15:
        raise InputError("the ramp shows no flybacks clear of its noise: record the line sync")
    period = float(periods[np.abs(periods / np.median(periods) - 1) < 0.15].mean())
    dwell = period / cols
    late = size + clipped_flyback(signal, ramp, edges.sign)
    sweeps, jitter = {1: Sweep(np.arange(-cols, 0) * dwell - late)}, _jitter(periods, dwell) + size
    levels = 0, edges.ceiling
    return LineTiming(*levels, 1, period, period, 0, size, dwell, sweeps, jitter, edges=edges)


def _survey_ramp(signal: np.ndarray, cols: int, pattern: Pattern, stated: int | None) -> LineTiming:
    size = 1 << max(0, min(int(np.log2(max(pattern.period / _POINTS_A_LINE, 1))), 12))
    cornered = averaged(signal, size)
    points = without_spikes(cornered)
    cycles = pattern.cycles // size
    low, high = np.median([(points[a:b].min(), points[a:b].max()) for a, b in cycles], 0).tolist()
    firsts, lasts, rising, _ = traverses(points, low, high)
    cycle = np.maximum(np.searchsorted(cycles[:, 0], (firsts + lasts) // 2) - 1, 0)
    regular = np.abs((firsts + lasts) / 2 - cycles[cycle].mean(axis=1)) < pattern.period / size
    if not ((regular & rising).any() and (regular & ~rising).any()):
        raise InputError(NO_LINES)
    spans = lasts - firsts
    up, down = (float(np.median(spans[regular & kind])) for kind in (rising, ~rising))
    direction = stated or (0 if min(up, down) > _SLOW * max(up, down) else 1 if up > down else -1)
    reach = round(pattern.period / size / (1 if direction else 2))

    sweeps, origins, found = {}, {}, {}
    for way in (direction,) if direction else (1, -1):
        span = up if way > 0 else down
        apart = np.where(regular & (rising == (way > 0)), np.abs(spans - span), np.inf)
        lines = np.flatnonzero(apart <= max(apart.min(), span / 10))
        middle = (low + high) / 2
        origins[way] = np.array([crossing(points, firsts[i], lasts[i], middle)[0] for i in lines])
        shape = _mean_shape(cornered, origins[way], reach)
        found[way] = times = pixel_times(way * shape, cols)
        stop = times.starts[-1] + times.dwell / 2
        first = max(times.repeats_from, times.starts[0] + times.dwell / 2)
        repeats = np.arange(int(np.clip(first, 0, reach)), int(np.clip(stop, reach, 2 * reach)) + 1)
        sweeps[way] = Sweep(
            (times.starts - reach) * size, span * size, (repeats - reach) * size, shape[repeats]
        )
    return _ramp_timing(points, pattern, size, (low, high), sweeps, origins, list(found.values()))


def _mean_shape(points: np.ndarray, origins: np.ndarray, reach: int) -> np.ndarray:
    offsets, places = np.arange(-reach, reach + 1), np.arange(len(points))
    inside = origins[(origins >= reach) & (origins < len(points) - reach)]
    chosen = inside if len(inside) else origins
    chosen = chosen[:: -(-len(chosen) // _MOST_AVERAGED)]
    lines = np.sort(np.interp(chosen[:, None] + offsets, places, points), axis=0)
    odd = len(lines) // 3  # a trimmed mean: the lines beside a pause or a fault differ
    return lines[odd : len(lines) - odd].mean(axis=0)


def _ramp_timing(
    points: np.ndarray,
    pattern: Pattern,
    size: int,
    levels: tuple[float, float],
    sweeps: dict[int, Sweep],
    origins: dict[int, np.ndarray],
    found: list[PixelTimes],
) -> LineTiming:
    """Join the directions, and measure how much the lines differ among themselves."""
    (low, high), cols = levels, len(found[0].starts)
    starts = np.sort(np.concatenate([origins[w] * size + sweeps[w].starts[0] for w in sweeps]))
    gaps, rough = np.diff(starts), pattern.period / len(sweeps)
    gaps = gaps[np.abs(gaps / rough - 1) < 0.3]
    cycles = np.concatenate([np.diff(each) * size for each in origins.values()])
    cycles = cycles[np.abs(cycles / pattern.period - 1) < 0.3]
    period = float(np.median(cycles)) / len(sweeps) if len(cycles) else rough
    duration = size * float(np.mean([each.duration for each in found]))
    dwell = size * min(each.dwell for each in found)
    uneven = 2 * abs(float(np.median(gaps)) - period) if len(gaps) else 0.0
    misfits = []
    for way, sweep in sweeps.items():
        for origin in origins[way][:: -(-len(origins[way]) // _MOST_AVERAGED)]:
            first = max(int(origin - period / size), 0)
            around = points[first : int(origin + period / size)]
            misfits.append(sweep.misfits(around, origin - first, size)[1])
    timing = LineTiming(
        low,
        high,
        sum(sweeps),
        duration,
        period,
        None,
        size,
        dwell,
        sweeps,
        jitter=uneven + _jitter(gaps if len(gaps) else np.zeros(1), duration / cols),
        misfit=max((high - low) * max(0.5 / cols, _LEAST_MISFIT), 3 * float(np.median(misfits))),
        astray=max(each.astray for each in found),
        staircase=all(each.staircase for each in found),
    )
    if all(each.dwell * cols > each.duration * (1 - 1e-6) for each in found):
        timing = replace(timing, dwell=duration / cols).lasting(min(duration, period))
    return timing
