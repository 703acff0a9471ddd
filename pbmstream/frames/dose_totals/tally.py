"""Delivered particles, in a form that adds up over rows and frames."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pbmstream.protocol.scan import ELEMENTARY_CHARGE

Z95 = 1.96
PICOCOULOMBS_PER_PARTICLE = ELEMENTARY_CHARGE * 1e12
_CM2_PER_M2 = 1e4
_UNKNOWN_MARGIN = 1.5  # times the usual dose: the most assumed where nothing is known of the beam


class Interval(NamedTuple):
    """An estimate, and the ends of its 95% interval."""

    value: float
    low: float
    high: float

    def times(self, factor: float) -> "Interval":
        return Interval(self.value * factor, self.low * factor, self.high * factor)

    def plus(self, other: "Interval") -> "Interval":
        return Interval(self.value + other.value, self.low + other.low, self.high + other.high)


class Tally(NamedTuple):
    """Each field adds up. Only pixels that gave a signal count towards the estimate."""

    particles: float = 0.0
    variance: float = 0.0  # from counting, which averages out
    common_std: float = 0.0  # from the dose's scale, which does not
    lit_pixels: float = 0.0
    doubtful: float = 0.0  # the most particles that silent stretches and missing rows can have had
    unknown_pixels: float = 0.0  # of frames that say nothing of the dose

    def plus(self, other: "Tally", sign: float = 1) -> "Tally":
        return Tally(*(a + sign * b for a, b in zip(self, other, strict=True)))

    def interval(self, usual_dose: float = 0.0) -> Interval:
        """`usual_dose` stands in for unknown pixels where the tally has no others."""
        particles = max(self.particles, 0.0)
        error = Z95 * math.sqrt(max(self.variance, 0.0) + self.common_std**2)
        dose = particles / self.lit_pixels if self.lit_pixels > 0 else usual_dose
        unseen = self.doubtful + _UNKNOWN_MARGIN * dose * self.unknown_pixels
        return Interval(particles, max(particles - error, 0.0), particles + error + unseen)


class FieldOfView(NamedTuple):
    rows: int
    cols: int
    pixel_size_m: float | None

    @classmethod
    def of(cls, scan: Mapping[str, Any]) -> "FieldOfView":
        return cls(scan["rows"], scan["cols"], scan.get("pixel_size_m"))


class FieldDose(NamedTuple):
    tally: Tally = Tally()
    exposed_pixels: float = 0.0  # the most that gave a signal in one frame: the rest may be vacuum


@dataclass
class StreamDose:
    """What a stream has had, by field of view."""

    fields: dict[FieldOfView, FieldDose] = field(default_factory=dict)

    def add(self, view: FieldOfView, tally: Tally, exposed_pixels: float, sign: float = 1) -> None:
        before = self.fields.get(view, FieldDose())
        self.fields[view] = FieldDose(
            before.tally.plus(tally, sign), max(before.exposed_pixels, exposed_pixels)
        )

    def plus(self, other: "StreamDose", sign: float = 1) -> "StreamDose":
        total = StreamDose(dict(self.fields))
        for view, dose in other.fields.items():
            total.add(view, *dose, sign)
        return total

    def particles(self) -> Interval | None:
        """None if no dose was ever measured."""
        total = Tally()
        for dose in self.fields.values():
            total = total.plus(dose.tally)
        return total.interval() if total.lit_pixels > 0 else None

    def per_cm2(self) -> Interval | None:
        """Fields of view add up, as they do at their common centre. None without a pixel size.

        Pixels that never give a signal are taken for vacuum, and don't thin the estimate out. The
        interval allows that they were blanked in turn, and so shared the dose.
        """
        total = Interval(0.0, 0.0, 0.0)
        for view, (tally, exposed) in self.fields.items():
            if tally.lit_pixels <= 0 or exposed <= 0:
                continue
            if view.pixel_size_m is None:
                return None
            value, low, high = tally.interval()
            pixels, error = view.rows * view.cols, value - low
            per_pixel = Interval(
                value / exposed, low / pixels, max(high / pixels, (value + error) / exposed)
            )
            total = total.plus(per_pixel.times(1 / (_CM2_PER_M2 * view.pixel_size_m**2)))
        return total if total.value > 0 else None

    def totals(self) -> dict[str, float | None]:
        """The totals in each unit, under the names that messages and reports use."""
        particles = self.particles()
        intervals = {
            "total_particles": particles,
            "charge_pc": particles and particles.times(PICOCOULOMBS_PER_PARTICLE),
            "ions_per_cm2": self.per_cm2(),
        }
        return {
            name + suffix: interval[index] if interval else None
            for name, interval in intervals.items()
            for index, suffix in enumerate(("", "_low", "_high"))
        }


def describe_totals(totals: Mapping[str, Any]) -> list[str]:
    """`StreamDose.totals` in words: a phrase for each unit that is known."""
    units = {"total_particles": "particles", "charge_pc": "pC", "ions_per_cm2": "ions/cm²"}
    return [
        f"{totals[name]:.4g} {unit} ({totals[name + '_low']:.4g} to {totals[name + '_high']:.4g})"
        for name, unit in units.items()
        if totals[name] is not None
    ]
