"""Detectors that are not ideal: what is learned of them, and how well the dose then reads."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.detectors import DetectorFaults
from pbmsim.microscope import Microscope, SimulatedFrame
from pbmsim.specimens import centre, scaled
from pbmsim.study.plan import Plan, Scores, Table
from pbmstream import reconstruct
from pbmstream.frames.calibration import calibrate
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan


class Setting(NamedTuple):
    yields: tuple[float, float]
    dose: float
    subacquisitions: int
    side: int  # at most: electron frames are large

    def frame(
        self, picture: np.ndarray, faults: DetectorFaults, seed: int, current: float = 1.0
    ) -> SimulatedFrame:
        """The faults' dark counts are a share of this setting's dose."""
        faults = replace(faults, dark_counts=faults.dark_counts * self.dose)
        beam = Beam(dose=current * self.dose)
        return Microscope(picture, beam, self.subacquisitions, seed, faults).frame()

    def specimen(self, picture: np.ndarray) -> np.ndarray:
        return scaled(centre(picture, self.side), self.yields)


SETTINGS = {
    "ion": Setting((1, 5), 20, 200, 512),
    "electron": Setting((0.2, 1), 200, 2000, 256),
    "ion at dose 1.3": Setting((1, 5), 1.3, 200, 512),
}
DEPARTURES = {
    "b = 0.2": DetectorFaults(0.2),
    "b = 0.5": DetectorFaults(0.5),
    "dark 10%": DetectorFaults(dark_counts=0.1),
    "tail 0.2": DetectorFaults(tail=0.2),
    "b = 0.5, dark 10%, tail 0.2": DetectorFaults(0.5, 0.1, 0.2),
    "tail 2.7": DetectorFaults(tail=2.7),
}
OTHER_LAWS = {
    "lognormal, b = 0.2": DetectorFaults(0.2, gain_law="lognormal"),
    "two populations": DetectorFaults(gain_law="two-populations"),
    "b by material": DetectorFaults(gain_law="by-material"),
    "dead time": DetectorFaults(dead_time=0.002),
    "3% afterpulses": DetectorFaults(afterpulses=0.03),
}
_OTHER_CURRENT = 0.6


def _bias(dose: np.ndarray, truth: np.ndarray) -> float:
    return 100 * float(dose.mean() / truth.mean() - 1)


def _scores(setting: Setting, faults: DetectorFaults, picture: np.ndarray, seed: int) -> Scores:
    counts, eta, dose = setting.frame(setting.specimen(picture), faults, seed)
    result = reconstruct(counts)
    return {
        "bias if taken as ideal %": _bias(reconstruct(counts, detector="ideal").dose, dose),
        "bias %": _bias(result.dose, dose),
        "RMS error %": 100 * mse(result.dose, dose) ** 0.5 / setting.dose,
        "dose_std %": 100 * float(result.dose_std.mean()) / setting.dose,
        "coverage %": coverage(result.dose, result.dose_std, dose),
        "image MSE ratio": mse(result.eta, eta) / mse(result.total / dose, eta),
        "warned %": 100.0 * bool(result.warnings),
    }


def calibrated_bias(
    setting: Setting, faults: DetectorFaults, picture: np.ndarray, seed: int
) -> float:
    """Calibrate on the specimen's top half, and read the bottom half at another current."""
    top, bottom = np.array_split(setting.specimen(picture), 2)
    known = setting.frame(top, faults, seed)
    profile = calibrate(
        [gather("", 0, Scan(*known.counts.shape), [(0, known.counts)])], known.dose.mean()
    ).profile
    counts, _, dose = setting.frame(bottom, faults, seed + 500, _OTHER_CURRENT)
    frame = gather("", 0, Scan(*counts.shape), [(0, counts)])
    return _bias(refine_offline(frame, Settings(detector=profile)).result.dose, dose)


def _other_law_scores(
    setting: Setting, faults: DetectorFaults, picture: np.ndarray, seed: int
) -> Scores:
    calibrated = abs(calibrated_bias(setting, faults, picture, seed))
    return _scores(setting, faults, picture, seed) | {"error once calibrated %": calibrated}


def run(plan: Plan) -> Iterator[Table]:
    plan = replace(plan, seeds=1)  # each trial draws every electron
    for title, trial, cases, settings in (
        ("Detectors that are not ideal", _scores, DEPARTURES, list(SETTINGS)),
        ("Detectors outside the family", _other_law_scores, OTHER_LAWS, ["ion", "electron"]),
    ):
        labels = [(setting, case) for setting in settings for case in cases]
        scores = [
            plan.average(partial(trial, SETTINGS[setting], cases[case]), salt)
            for salt, (setting, case) in enumerate(labels, start=100)
        ]
        rows: list[list[str | float]] = [
            [*label, *each.values()] for label, each in zip(labels, scores, strict=True)
        ]
        yield Table(title, ["setting", "detector", *scores[0]], rows)
