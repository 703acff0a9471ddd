"""What is known of a detector before a frame's counts are seen."""

from dataclasses import dataclass, replace

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_number, as_positive
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, RANGES, Detector


@dataclass(frozen=True)
class Calibration:
    """With no `detector`, it is learned. The dose that is read is multiplied by `dose_factor`."""

    detector: Detector | None = None
    dose_factor: float = 1.0
    scale_std: float = 0.0
    trusted: bool = False  # the detector is not checked against the counts


LEARN, IDEAL = Calibration(), Calibration(ASSUMED_IDEAL, trusted=True)


@dataclass(frozen=True)
class Profile:
    """A calibration at a known current, with the scan that it was made on."""

    detector: Detector
    dose_factor: float
    scale_std: float
    subacquisitions: int
    dwell_s: float | None = None
    volts_per_electron: float | None = None

    def __post_init__(self) -> None:
        if not 0.1 <= as_positive("dose_factor", self.dose_factor) <= 10:
            raise InputError(f"dose_factor must be from 0.1 to 10, not {self.dose_factor:g}")
        if not 0 <= as_number("scale_std", self.scale_std) <= 1:
            raise InputError(f"scale_std must be from 0 to 1, not {self.scale_std:g}")

    def obstacle(self, n: int, dwell_s: float | None) -> str | None:
        """Why it can't apply to such a scan."""
        timed = self.detector.tail or self.detector.dark_counts
        if not timed or (self.dwell_s and dwell_s):
            return None
        if self.dwell_s and n != self.subacquisitions:
            return (
                "the profile's tail and dark counts are in seconds, and this scan states no "
                "dwell: give it (--dwell)"
            )
        if not self.dwell_s and (dwell_s or n != self.subacquisitions):
            return (
                "the profile was made with no dwell stated, so its tail and dark counts hold only "
                f"for such a scan with {self.subacquisitions} sub-acquisitions: calibrate again "
                "with --dwell, and state the dwell of this scan too"
            )
        return None

    def at(self, n: int, dwell_s: float | None) -> Calibration:
        """For a scan with no `obstacle`."""
        longer = dwell_s / self.dwell_s if dwell_s and self.dwell_s else 1.0
        known, finer = self.detector, n / self.subacquisitions / longer
        detector = replace(
            known,
            dark_counts=known.dark_counts * longer,
            dark_counts_std=known.dark_counts_std * longer,
            tail=min(known.tail * finer, RANGES["tail"][1]),
            tail_std=known.tail_std * finer,
        )
        return Calibration(detector, self.dose_factor, self.scale_std)
