"""Delivered particles, in a form that adds up over rows and frames."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pbmstream.number_text import prefixed, short, with_range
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
    doubtful: float = 0.0  # the most particles that blank pixels and missing rows can have had
    unknown_pixels: float = 0.0  # of frames that say nothing of the dose
    unsure: float = 0.0  # the part of `particles` that lies in pixels which may have been blanked
    lit_frames: float = 0.0  # that gave a signal

    def plus(self, other: "Tally", sign: float = 1) -> "Tally":
        return Tally(*(a + sign * b for a, b in zip(self, other, strict=True)))

    @property
    def std(self) -> float:
        return math.sqrt(max(self.variance, 0.0) + self.common_std**2)

    @property
    def sure_pixels(self) -> float:
        return self.lit_pixels * (1 - self.unsure / self.particles) if self.particles else 0.0

    def interval(self, usual_dose: float = 0.0) -> Interval:
        """`usual_dose` stands in for unknown pixels where the tally has no others."""
        particles = max(self.particles, 0.0)
        error = Z95 * self.std
        dose = particles / self.lit_pixels if self.lit_pixels > 0 else usual_dose
        unseen = self.doubtful + _UNKNOWN_MARGIN * dose * self.unknown_pixels
        low = max(particles - error - self.unsure, 0.0)
        return Interval(particles, low, particles + error + unseen)


class FieldOfView(NamedTuple):
    rows: int
    cols: int
    pixel_size_m: float | None
    area_m2: float | None = None  # the pattern's, where the user stated it

    @classmethod
    def of(cls, scan: object) -> "FieldOfView":
        fields: Mapping[str, Any] = scan if isinstance(scan, Mapping) else vars(scan)
        if fields.get("no_scan"):  # so that results of any length add up in one place
            return cls(1, 1, None, fields.get("area_m2"))
        return cls._make(map(fields.get, cls._fields))


class ResultKey(NamedTuple):
    """Tells a stream's results apart. Those of one exposure share `frame` and `started`."""

    frame: int
    started: str
    ended: str
    missing_rows: int


class FieldDose(NamedTuple):
    tally: Tally = Tally()
    exposed_pixels: float = 0.0  # the most that one frame surely exposed

    @property
    def pattern_pixels(self) -> float:
        """Where one frame is unsure of the pattern's area, the mean of all frames tells it."""
        tally = self.tally
        return max(self.exposed_pixels, tally.lit_frames and tally.lit_pixels / tally.lit_frames)


@dataclass
class StreamDose:
    """What a stream has had, by field of view."""

    fields: dict[FieldOfView, FieldDose] = field(default_factory=dict)

    def add(self, view: FieldOfView, tally: Tally, exposed_pixels: float) -> None:
        before = self.fields.get(view, FieldDose())
        self.fields[view] = FieldDose(
            before.tally.plus(tally), max(before.exposed_pixels, exposed_pixels)
        )

    def plus(self, other: "StreamDose") -> "StreamDose":
        total = StreamDose(dict(self.fields))
        for view, dose in other.fields.items():
            total.add(view, *dose)
        return total

    def particles(self, measured: bool = False) -> Interval | None:
        """None if no pixel gave a signal, unless the dose is known to have been `measured`."""
        total = Tally()
        for dose in self.fields.values():
            total = total.plus(dose.tally)
        return total.interval() if total.lit_pixels > 0 or measured else None

    def per_cm2(self) -> Interval | None:
        """Fields of view add up, as they do at their common centre. None without an area.

        Pixels that never give a signal are taken for vacuum, and don't thin the estimate out. The
        interval allows that they were blanked in turn, and so shared the dose.
        """
        total = Interval(0.0, 0.0, 0.0)
        for view, dose in self.fields.items():
            tally, exposed = dose.tally, dose.pattern_pixels
            if tally.lit_pixels <= 0 or exposed <= 0:
                continue
            if (per_m2 := particles_per_m2(view, tally, exposed)) is None:
                return None
            total = total.plus(per_m2.times(1 / _CM2_PER_M2))
        return total if total.value > 0 else None

    def totals(self, measured: bool = False) -> dict[str, float | None]:
        """The totals in each unit, under the names that messages and reports use."""
        particles = self.particles(measured)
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


def particles_per_m2(view: FieldOfView, tally: Tally, exposed_pixels: float) -> Interval | None:
    """Over the stated area, or else the exposed one. None if there is neither that nor a size."""
    value, low, high = interval = tally.interval()
    if view.area_m2:
        return interval.times(1 / view.area_m2)
    if view.pixel_size_m is None:
        return None
    pixels, sure_pixels = (
        view.rows * view.cols,
        exposed_pixels * tally.sure_pixels / tally.lit_pixels,
    )
    most = max(high / pixels, (value + Z95 * tally.std) / max(sure_pixels, 1))
    return Interval(value / exposed_pixels, low / pixels, most).times(view.pixel_size_m**-2)


def describe_totals(totals: Mapping[str, Any]) -> list[str]:
    """`StreamDose.totals` in words: a phrase for each unit that is known."""
    units = {"total_particles": "particles", "charge_pc": "pC", "ions_per_cm2": "particles/cm²"}
    return [
        with_range(
            totals[name],
            totals[name + "_low"],
            totals[name + "_high"],
            unit,
            prefixed if name == "total_particles" else short,
        )
        for name, unit in units.items()
        if totals[name] is not None
    ]
