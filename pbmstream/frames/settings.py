"""The user's choices that, with the counts and the scan, decide a frame's result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from pbmstream.errors import InputError
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.counts import validation
from pbmstream.estimators.detector.calibration import IDEAL, LEARN, Calibration, Profile
from pbmstream.estimators.laws.detector import Detector
from pbmstream.estimators.methods import selection
from pbmstream.findings import DETECTOR_MISMATCH, Finding, warning
from pbmstream.protocol.scan import Scan, as_area

DETECTOR_WORDS = {"learn": LEARN, "ideal": IDEAL}
DetectorChoice = str | Detector | Profile


class Resolved(NamedTuple):
    """What the settings come to for one scan.

    A live frame can't be asked for again, so a choice that can't apply falls back on its default.
    """

    scan: Scan  # with the settings' dose, correlation and variation
    method: str
    hints: BeamHints
    calibration: Calibration
    method_obstacle: str | None  # why the chosen method can't run
    profile_obstacle: str | None  # why the chosen profile can't apply

    def require(self) -> None:
        """Refuse to fall back, where the user can simply run again."""
        if self.method_obstacle:
            raise InputError(f"{self.method_obstacle}; the adaptive method needs none of them")
        if self.profile_obstacle:
            raise InputError(self.profile_obstacle)

    def findings(self) -> Iterator[Finding]:
        if why := self.method_obstacle:
            yield warning("method changed", f"{why}, so the adaptive method ran in its place.")
        if why := self.profile_obstacle:
            yield warning(DETECTOR_MISMATCH, f"{why}. The detector was learned instead.")


@dataclass(frozen=True)
class Settings:
    """The beam's three figures and `area_m2` replace a scan's. With `pin` the three are known."""

    method: str = "adaptive"
    dose: float | None = None
    correlation: float | None = None
    variation: float | None = None
    pin: bool = False
    detector: DetectorChoice = "learn"
    area_m2: float | None = None

    def __post_init__(self) -> None:
        selection.as_method(self.method)
        for name, check in (
            ("dose", validation.as_dose),
            ("correlation", validation.as_correlation),
            ("variation", validation.as_variation),
            ("area_m2", as_area),
        ):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, check(value))

    def resolve(self, scan: Scan) -> Resolved:
        given = {k: getattr(self, k) for k in ("dose", "correlation", "variation", "area_m2")}
        if given := {name: value for name, value in given.items() if value is not None}:
            scan = replace(scan, **given)
        hints = BeamHints(scan.nominal_dose, scan.variation, scan.correlation, self.pin)
        method, method_obstacle, profile_obstacle = self.method, None, None
        if missing := " and ".join(selection.missing_hints(method, hints)):
            method_obstacle = f"the {method} method must be told the beam's {missing}"
            method = "adaptive"
        boxes = scan.conversion.boxes
        if boxes and self.method != "adaptive":
            method, method_obstacle = "adaptive", f"the {self.method} method reads only counts"
        if isinstance(choice := self.detector, Profile) and (boxes or choice.noise):
            profile_obstacle = choice.noise_obstacle(boxes.duration_s) if boxes else None
            known = choice.for_noise() if boxes and not profile_obstacle else LEARN
        elif isinstance(choice, Profile):
            profile_obstacle = choice.obstacle(scan.subacquisitions, scan.dwell_s)
            known = LEARN if profile_obstacle else choice.at(scan.subacquisitions, scan.dwell_s)
        else:
            known = DETECTOR_WORDS[choice] if isinstance(choice, str) else Calibration(choice)
        calibration = replace(
            known,
            dose_factor=known.dose_factor * scan.conversion.dose_factor,
            scale_std=math.hypot(known.scale_std, scan.conversion.scale_std),
        )
        return Resolved(scan, method, hints, calibration, method_obstacle, profile_obstacle)
