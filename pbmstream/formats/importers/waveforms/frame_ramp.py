"""A recorded frame ramp shows how many lines a frame has, which the line signal can't."""

from collections.abc import Iterator

import numpy as np

from pbmstream.findings import Finding, doubt
from pbmstream.formats.importers.waveforms.trace import Trace
from pbmstream.instruments.waveforms.setup import WaveformSetup

_MOST_LINES = 1 << 14
_SAMPLES = 16  # read in the middle of each line
_CLEAR = 30  # times its noise: the least range of a ramp
_FLYBACK = 1 / 8  # of the range: a larger step back is part of a flyback
_FEWEST_LEVELS = 8  # a frame's sync signal has two


def frame_ramp_doubts(trace: Trace, setup: WaveformSetup) -> Iterator[Finding]:
    middles = np.array(setup.hindsight.starts[:_MOST_LINES]) + setup.lines.duration / 2
    middles = middles[(middles >= 0) & (middles < trace.samples - _SAMPLES)].astype(int).tolist()
    for channel in trace.channels:
        used = channel is trace.detector or channel is trace.scan
        if used or channel.length != trace.detector.length or len(middles) < _FEWEST_LEVELS:
            continue
        samples = np.array([channel.read(at, at + _SAMPLES) for at in middles], float)
        if np.isfinite(samples).all() and (lines := _lines_a_frame(samples, setup.scan.rows)):
            yield doubt(
                f"{channel.name} looks like the frame ramp, and shows frames of {lines} lines "
                f"where --size has {setup.scan.rows} rows, so the image is scrambled. Lines may be "
                "repeated, interlaced, or added for settling. The current is not affected. "
                f"Give --size {lines}x{setup.scan.cols} to see the lines as they were scanned.",
                "frame ramp",
            )


def _lines_a_frame(samples: np.ndarray, rows: int) -> int | None:
    """None if that is `rows`, or if the (lines, samples) do not show it."""
    levels, noise = samples.mean(axis=1), float(np.median(samples.std(axis=1)))
    steps, span = np.diff(levels), float(np.ptp(levels))
    moving = steps[np.abs(steps) > 2 * noise]
    if not (span > _CLEAR * noise and len(moving)):
        return None
    steps = steps * (1 if np.median(moving) >= 0 else -1)
    back = steps < -_FLYBACK * span
    # A frame ends where a flyback does, which may take several lines.
    ends = np.flatnonzero(back & ~np.append(back[1:], False)) + 1
    if np.count_nonzero(steps > 2 * noise) < _FEWEST_LEVELS * max(len(ends), back.sum() / 2, 1):
        return None
    if len(whole := np.diff(ends)):
        return None if rows in whole else int(np.median(whole))
    # With no whole frame, only one that is too long is certain. A triangle has no flyback.
    longest = int(np.diff([0, *ends, len(levels)]).max())
    one_way = (steps[~back] > -2 * noise).all()
    return longest if longest > rows and one_way else None
