"""The user's choices that, with the counts and the scan, decide a frame's result."""

import math
from dataclasses import dataclass, replace

from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.counts import validation
from pbmstream.estimators.detector.calibration import IDEAL, LEARN, Calibration, Profile
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.methods import selection
from pbmstream.protocol.scan import Scan

DETECTOR_WORDS = {"learn": LEARN, "ideal": IDEAL}
DetectorChoice = str | Detector | Profile
# In a scan's `meta`: what the route from the instrument is known to do to the dose.
_INSTRUMENT_FACTOR, _INSTRUMENT_STD = "instrument_dose_factor", "instrument_scale_std"


@dataclass(frozen=True)
class Settings:
    """`dose`, `correlation` and `variation` replace a scan's own. With `pin` they are known."""

    method: str = "adaptive"
    dose: float | None = None
    correlation: float | None = None
    variation: float | None = None
    pin: bool = False
    detector: DetectorChoice = "learn"

    def __post_init__(self) -> None:
        selection.as_method(self.method)
        for name, check in (
            ("dose", validation.as_dose),
            ("correlation", validation.as_correlation),
            ("variation", validation.as_variation),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))

    def apply(self, scan: Scan) -> Scan:
        given = {k: getattr(self, k) for k in ("dose", "correlation", "variation")}
        given = {name: value for name, value in given.items() if value is not None}
        return replace(scan, **given) if given else scan

    def hints(self, scan: Scan) -> BeamHints:
        scan = self.apply(scan)
        return BeamHints(scan.nominal_dose, scan.variation, scan.correlation, self.pin)

    def calibration(self, scan: Scan) -> Calibration:
        """A live frame can't be asked for again, so where a profile can't apply it is learned."""
        if isinstance(choice := self.detector, Profile):
            known = (
                LEARN
                if self.profile_obstacle(scan)
                else choice.at(scan.subacquisitions, scan.dwell_s)
            )
        else:
            known = DETECTOR_WORDS[choice] if isinstance(choice, str) else Calibration(choice)
        factor, error = (scan.meta.get(key) for key in (_INSTRUMENT_FACTOR, _INSTRUMENT_STD))
        if isinstance(factor, int | float) and 0.1 <= factor <= 10:
            known = replace(known, dose_factor=known.dose_factor * factor)
        if isinstance(error, int | float) and 0 < error <= 1:
            known = replace(known, scale_std=math.hypot(known.scale_std, error))
        return known

    def profile_obstacle(self, scan: Scan) -> str | None:
        if not isinstance(self.detector, Profile):
            return None
        return self.detector.obstacle(scan.subacquisitions, scan.dwell_s)

    def obstacle(self, scan: Scan) -> str | None:
        """Why the chosen method can't run on this scan."""
        missing = selection.missing_hints(self.method, self.hints(scan))
        if not missing:
            return None
        return f"the {self.method} method must be told the beam's {' and '.join(missing)}"

    def require(self, scan: Scan) -> None:
        if obstacle := self.obstacle(scan):
            raise InputError(f"{obstacle}; the adaptive method needs none of them")
        if obstacle := self.profile_obstacle(scan):
            raise InputError(obstacle)

    def method_for(self, scan: Scan) -> str:
        """A live frame can't be asked for again, so it falls back on the adaptive method."""
        return "adaptive" if self.obstacle(scan) else self.method
