"""What in a detector's voltage would bias the counts without showing in them."""

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from pbmstream.instruments.waveforms.calibration import FEWEST_TO_FIT, GainFit, fit_gain
from pbmstream.instruments.waveforms.line_reader import ReadLine
from pbmstream.instruments.waveforms.pulse_shape import PulseShape
from pbmstream.instruments.waveforms.pulses import Pulses, join

_STRETCH_PULSES = 1500  # judged together: enough for shares of a few percent
_MOST_FALSE, _FEWEST_FALSE = 0.03, 15  # pulses of the wrong polarity: per right one, and in all
_MOST_OCCUPIED = 0.13  # of the time
_MOST_RESTORED = 0.2  # of the pulses' area
_BROAD, _MOST_BROAD, _TALLEST = 1.12, 0.8, 40  # widths; the share of the tallest pulses; how many
_GAIN_TOLERANCE, _GAIN_PARTS, _GAIN_PULSES = 0.15, 4, 2500
_KEPT_HEIGHTS = 1 << 18

_TEXTS = {
    "crowded": "pulses fill up to {:.0%} of the trace in {frames}, so many of them merge. The "
    "current reads low and the yield high: use less current.",
    "noisy": "in {frames}, the trace crosses the threshold the wrong way up to {:.0f} times per "
    "100 pulses. Noise or ringing is probably counted as particles, and the current then reads "
    "high.",
    "clipped": "pulses are clipped by the digitiser's range in {frames}, and up to {:.0%} of "
    "their area had to be rebuilt from their flanks. The yield and the current are less sure: "
    "lower the gain, or widen the range.",
    "saturated": "the tallest pulses in {frames} are {:.0%} broader than the others, as when an "
    "amplifier saturates. Bright areas read too dim: lower the gain.",
    "blind": "the detector's samples are lost or out of range during lines of {frames}, so "
    "those rows are missing.",
}


@dataclass
class Tally:
    samples: float = 0.0
    pulses: int = 0
    dips: int = 0
    clipped: int = 0
    area: float = 0.0
    restored: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))


def name_frames(first: int, last: int) -> str:
    return f"frame {first}" if first == last else f"frames {first} to {last}"


class TraceCheck:
    """Judges a trace stretch by stretch, so that a late or brief fault is not averaged away."""

    def __init__(self, shape: PulseShape) -> None:
        self._shape, self.total = shape, Tally()
        self._stretch: list[tuple[int, ReadLine]] = []
        self._crossings = 0
        self._faults: dict[str, tuple[float, int, int]] = {}  # the worst value; from; to
        self._heights: list[tuple[int, np.ndarray]] = []
        self._thinning = 1
        self.sizes = np.empty(0)  # of some pulses from all along the trace, in volts

    def add(self, read: ReadLine, place: int) -> None:
        """`place` is any number for the line that grows along the trace."""
        if read.blind:
            self._note("blind", 0, place, place)
            return
        self._stretch.append((place, read))
        self._crossings += len(read.pulses.times) + read.dips
        if self._crossings >= _STRETCH_PULSES or len(self._stretch) >= _STRETCH_PULSES:
            self.close_stretch()

    def close_stretch(self) -> None:
        if not self._stretch:
            return
        places, lines = zip(*self._stretch, strict=True)
        self._stretch, self._crossings, width = [], 0, self._shape.width
        pulses = join(each.pulses for each in lines)
        restored = np.concatenate([each.restored for each in lines])
        tally = Tally(
            sum(each.line.stop - each.line.start for each in lines),
            len(pulses.times),
            sum(each.dips for each in lines),
            len(restored),
            float(pulses.areas.sum()),
            float(restored.sum()),
        )
        self.total += tally
        for kind, value in _judge(tally, pulses, width).items():
            self._note(kind, value, places[0], places[-1])
        self._keep(places[len(places) // 2], pulses)

    def _keep(self, place: int, pulses: Pulses) -> None:
        pulses = pulses.part(np.s_[:: self._thinning])
        self._heights.append((place, pulses.heights[pulses.shared == 0]))
        self.sizes = np.append(self.sizes, pulses.sizes(self._shape.width))
        if len(self.sizes) > _KEPT_HEIGHTS:
            pairs = [self._heights[at : at + 2] for at in range(0, len(self._heights), 2)]
            self._heights = [(p[0][0], np.concatenate([h for _, h in p])[::2]) for p in pairs]
            self.sizes, self._thinning = self.sizes[::2], 2 * self._thinning

    def _note(self, kind: str, value: float, first: int, last: int) -> None:
        worst, since, _ = self._faults.get(kind, (value, first, last))
        self._faults[kind] = max(worst, value), since, last

    def warnings(self, frame_of: Callable[[int], int]) -> list[str]:
        return [
            _TEXTS[kind].format(worst, frames=name_frames(frame_of(first), frame_of(last)))
            for kind, (worst, first, last) in self._faults.items()
        ]

    def fit_gains(self) -> list[tuple[int, int, GainFit]]:
        """For a few parts of the trace: the first and last line, and one electron's height."""
        if not self._heights or "noisy" in self._faults:
            return []
        heights = np.concatenate([each for _, each in self._heights])
        places = np.concatenate([np.full(len(each), place) for place, each in self._heights])
        above = heights > self._shape.smallest
        count = int(np.clip(np.count_nonzero(above) // _GAIN_PULSES, 1, _GAIN_PARTS))
        parts = zip(*(np.array_split(a[above], count) for a in (places, heights)), strict=True)
        return [
            (int(where[0]), int(where[-1]), fit_gain(self._shape._replace(heights=part)))
            for where, part in parts
            if len(part) >= FEWEST_TO_FIT
        ]


def _judge(tally: Tally, pulses: Pulses, width: float) -> dict[str, float]:
    faults, occupied = {}, tally.pulses * width / tally.samples
    if occupied > _MOST_OCCUPIED and tally.dips < tally.pulses / 2:
        faults["crowded"] = occupied
    elif tally.dips > max(_MOST_FALSE * tally.pulses, _FEWEST_FALSE):
        faults["noisy"] = 100 * tally.dips / max(tally.pulses, 1)
    if tally.restored > _MOST_RESTORED * tally.area and tally.pulses > _TALLEST:
        faults["clipped"] = tally.restored / tally.area
    lone = pulses.part(pulses.shared == 0)
    if len(lone.times) > 10 * _TALLEST and not faults:
        widths = (lone.areas / lone.heights)[np.argsort(lone.heights)]
        usual = np.quantile(widths[len(widths) // 4 : len(widths) // 2], 0.4)
        broader = np.quantile(widths[-len(widths) // 8 :], 1 - _MOST_BROAD) / usual
        if broader > _BROAD:
            faults["saturated"] = broader - 1
    return faults


def check_gain(
    fits: list[tuple[int, int, GainFit]], used: float, given: bool, frame_of: Callable[[int], int]
) -> list[str]:
    for first, last, fit in fits:
        fitted = fit.volts_per_electron
        if not fit.blurred and abs(used / fitted - 1) >= _GAIN_TOLERANCE:
            return [
                f"in {name_frames(frame_of(first), frame_of(last))}, the pulse heights show "
                f"{fitted:.3g} V per electron, and {used:.3g} V was "
                f"{'given' if given else 'fitted elsewhere'}. If that is wrong, or the gain has "
                "drifted, so are the yield and the current."
            ]
    return []
