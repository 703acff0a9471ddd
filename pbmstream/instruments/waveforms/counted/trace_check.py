"""What in a detector's voltage would bias the counts without showing in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbmstream.instruments.waveforms.counted.line_reader import ReadLine
from pbmstream.instruments.waveforms.counted.pulse_shape import PulseShape
from pbmstream.instruments.waveforms.counted.pulses import Pulses
from pbmstream.instruments.waveforms.readout import Fault

NOISY = "noise"
MOST_OCCUPIED = 0.13  # of the time: beyond it, too many pulses merge
_MOST_FALSE_SHARE = 0.03  # pulses of the wrong polarity, for each right one
_FEWEST_FALSE = 15  # so few pulses of the wrong polarity may be chance
_MOST_RESTORED = 0.2  # of the pulses' area
_FEWEST_PULSES = 40  # from which a share of the area means something
_FEWEST_LONE = 400  # pulses, among which the tallest eighth is compared with the rest
_BROAD = 1.12  # times the usual width; four in five of the tallest pulses must be broader

_CROWDED = (
    "pulses fill up to {value:.0%} of the trace in {frames}, so many of them merge. The current "
    "reads low and the yield high: use less current."
)
_NOISY = (
    "in {frames}, the trace crosses the threshold the wrong way up to {value:.0f} times per 100 "
    "pulses. Noise or ringing is probably counted as particles, and the current then "
    "reads high."
)
_CLIPPED = (
    "pulses are clipped by the digitiser's range in {frames}, and up to {value:.0%} of their area "
    "had to be rebuilt from their flanks. The yield and the current are less sure: lower the gain, "
    "or widen the range."
)
_UNEVEN = (
    "the tallest pulses in {frames} are {value:.0%} broader than the others, so the yield of "
    "bright areas may be off."
)
_SATURATED = (
    "the tallest pulses in {frames} are {value:.0%} broader than the others, as when an amplifier "
    "saturates. Bright areas read too dim: lower the gain."
)


@dataclass(frozen=True)
class PulseTotals:
    samples: float = 0.0  # in the lines
    pulses: int = 0
    dips: int = 0  # crossings of the threshold the wrong way
    area: float = 0.0
    restored: float = 0.0  # the part of the area that was rebuilt after clipping

    @classmethod
    def of(cls, lines: Sequence[ReadLine]) -> "PulseTotals":
        return cls(
            sum(each.placed.line.stop - each.placed.line.start for each in lines),
            sum(len(each.pulses.times) for each in lines),
            sum(each.dips for each in lines),
            float(sum(each.pulses.areas.sum() for each in lines)),
            float(sum(each.restored.sum() for each in lines)),
        )

    def __add__(self, other: "PulseTotals") -> "PulseTotals":
        return PulseTotals(*(value + getattr(other, name) for name, value in vars(self).items()))


def judge(totals: PulseTotals, pulses: Pulses, shape: PulseShape) -> list[Fault]:
    faults, occupied = [], totals.pulses * shape.width / totals.samples
    if occupied > MOST_OCCUPIED and totals.dips < totals.pulses / 2:
        faults.append(Fault("crowded", _CROWDED, occupied))
    elif totals.dips > max(_MOST_FALSE_SHARE * totals.pulses, _FEWEST_FALSE):
        faults.append(Fault(NOISY, _NOISY, 100 * totals.dips / max(totals.pulses, 1)))
    if totals.restored > _MOST_RESTORED * totals.area and totals.pulses > _FEWEST_PULSES:
        faults.append(Fault("clipped", _CLIPPED, totals.restored / totals.area))
    lone = pulses.shared == 0
    if (count := np.count_nonzero(lone)) > _FEWEST_LONE and not faults:
        heights = pulses.heights[lone]
        widths, ordered = pulses.areas[lone] / heights, np.sort(heights)
        middling = (ordered[count // 4] <= heights) & (heights <= ordered[count // 2])
        usual, tallest = np.sort(widths[middling]), np.sort(widths[heights >= ordered[-count // 8]])
        broader = tallest[len(tallest) // 5] / usual[len(usual) * 2 // 5]
        if broader > _BROAD:
            # A moving baseline, an echo and pulses that merge broaden some too.
            alone = not (shape.baseline or shape.echo) and occupied < MOST_OCCUPIED / 2
            text = _SATURATED if alone else _UNEVEN
            faults.append(Fault("saturated", text, float(broader - 1)))
    return faults
