"""What is known of a detector before a frame's counts are seen."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.estimators.counts.validation import as_number, as_positive
from pbmstream.estimators.laws.detector import ASSUMED_IDEAL, RANGES, Detector

_SAME_BOX = 0.01  # a relative difference of duration


class NoiseShape(NamedTuple):
    """What neither the gain nor the current changes in an analogue signal's noise.

    With x = sin²(πf) and f in cycles per box, a pulse's spectrum is exp(−c·x)/(1 + a·x + b·x²).
    """

    decay: tuple[float, ...]  # a, b and c
    photon_noise: float  # the electrons' noise over the particles' rises as 1 + this·x
    tilt: float  # the lowest bands' power over the others', beyond that spectrum, as a logarithm


class NoiseProfile(NamedTuple):
    """A calibration of the analogue readout. It holds for boxes of one duration."""

    box_s: float
    shape: NoiseShape
    electron_volt_seconds: float  # one electron's noise-equivalent area, at one gain only
    dose_factor: float
    scale_std: float
    blanked_volts: float | None = None  # for a trace that shows none; it moves with the brightness
    # The echo that was cancelled, which must be so in every trace for the factor to hold.
    echo_height: float | None = None
    echo_delay_s: float | None = None


@dataclass(frozen=True)
class Calibration:
    """With no `detector`, it is learned. The dose that is read is multiplied by `dose_factor`."""

    detector: Detector | None = None
    dose_factor: float = 1.0
    scale_std: float = 0.0
    trusted: bool = False  # the detector is not checked against the counts
    noise: NoiseProfile | None = None  # for analogue rows
    dark_counts: tuple[float, float] | None = None  # with their error, as blank pixels show them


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
    noise: NoiseProfile | None = None  # if it was made from analogue rows; the rest is then idle

    def __post_init__(self) -> None:
        if not 0.1 <= as_positive("dose_factor", self.dose_factor) <= 10:
            raise InputError(f"dose_factor must be from 0.1 to 10, not {self.dose_factor:g}")
        if not 0 <= as_number("scale_std", self.scale_std) <= 1:
            raise InputError(f"scale_std must be from 0 to 1, not {self.scale_std:g}")

    @classmethod
    def of_noise(cls, noise: NoiseProfile) -> "Profile":
        return cls(ASSUMED_IDEAL, noise.dose_factor, noise.scale_std, 1, noise=noise)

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

    def noise_obstacle(self, box_s: float) -> str | None:
        """Why it can't apply to analogue rows with boxes this long."""
        if self.noise is None or abs(box_s / self.noise.box_s - 1) < _SAME_BOX:
            return None
        return (
            f"the profile was made from sums over {self.noise.box_s * 1e9:.3g} ns, and these are "
            f"over {box_s * 1e9:.3g} ns: give it to the command that reads the waveform too, or "
            "calibrate again at this sample rate"
        )

    def for_noise(self) -> Calibration:
        """For analogue rows. Of a calibration on counts, only the bursts' width carries over."""
        return Calibration(None if self.noise else self.detector, noise=self.noise)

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
