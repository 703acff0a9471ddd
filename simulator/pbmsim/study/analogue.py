"""The analogue readout on a physical detector: one frame a trial, at 2 µs and 100 MS/s."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pbmsim.beams import Beam
from pbmsim.comparison import fitted_rmse
from pbmsim.digitiser import Digitiser
from pbmsim.microscope import USUAL_DWELL_S, Microscope
from pbmsim.scintillator import Scintillator
from pbmsim.specimens import centre, scaled
from pbmsim.study.plan import Plan, Table
from pbmstream.errors import InputError
from pbmstream.frames.frame import Frame
from pbmstream.frames.noise_calibration import calibrate_noise
from pbmstream.frames.offline import gather
from pbmstream.frames.refinement import refine
from pbmstream.frames.settings import DetectorChoice, Settings
from pbmstream.instruments import WaveformConverter, survey_waveform
from pbmstream.protocol.scan import ELEMENTARY_CHARGE

_SIDE = 256
_FLYBACK = 20.3 / _SIDE  # of a line
_SURVEYED_SAMPLES = 1 << 22
_CALIBRATION_PA = 20.0
_CALIBRATED_BURSTS = 0.1  # b, which a calibration must take out


class Case(NamedTuple):
    """Trials take the values of each list in turn, and are stepped or ramped, at 8 or 12 bits."""

    name: str
    trials: int  # on each picture, with three seeds
    currents_pa: tuple[float, ...]
    decays_ns: tuple[float, ...] = (27,)
    yields: tuple[float, float] = (1, 5)
    excess_variance: float = 0.0
    wander: float = 0.0
    calibrated: bool = False


_CASES = (
    Case("1 pA to 1 nA, 5 to 60 ns", 12, (1, 5, 20, 200, 1000), (5, 27, 60)),
    Case("the same with b = 0.2", 5, (1, 5, 20, 200, 1000), (5, 27, 60), excess_variance=0.2),
    Case("0.05 to 0.5 pA", 3, (0.05, 0.15, 0.5)),
    Case("a 90 ns scintillator", 2, (2, 20, 500), (90,)),
    Case("yields 0.02 to 0.2", 2, (20, 200), yields=(0.02, 0.2)),
    Case("a 20% wander at 50 pA", 2, (50,), (5, 27, 60), wander=0.2),
    Case("calibrated, 4 pA to 1 nA", 3, (4, 50, 1000), calibrated=True),
    Case("calibrated, yields 0.2 to 1", 3, (4, 50, 1000), yields=(0.2, 1), calibrated=True),
)


def scan_frame(
    eta: np.ndarray, current_pa: float, wander: float, digitiser: Digitiser, seed: int
) -> tuple[Frame, np.ndarray]:
    """With the true current at each pixel, in pA."""
    picoamps = ELEMENTARY_CHARGE / USUAL_DWELL_S * 1e12
    beam = (
        Beam("ar1", current_pa / picoamps, variation=wander)
        if wander
        else Beam("steady", current_pa / picoamps)
    )
    flyback = _FLYBACK * eta.shape[1]
    microscope = Microscope(eta, beam, 1, seed, dwell_s=USUAL_DWELL_S, flyback_pixels=flyback)
    lines, doses = zip(*digitiser.lines(microscope, 1, seed), strict=True)
    trace, (rows, cols) = np.hstack(lines), eta.shape
    lead = trace[:, :_SURVEYED_SAMPLES]
    setup = survey_waveform(*lead, sample_rate=digitiser.sample_rate, rows=rows, cols=cols)
    converter = WaveformConverter(setup)
    blocks = converter.feed(*trace) + converter.finish()
    return gather("", 0, converter.scan, (block[1:] for block in blocks)), picoamps * np.array(
        doses
    )


def _trial(case: Case, picture: np.ndarray, k: int, detector: DetectorChoice) -> list[float]:
    """The mean current's error and its stated error, the track's error, and the image's ratio."""
    scintillator = Scintillator(
        1e-9 * case.decays_ns[k % len(case.decays_ns)],
        excess_variance=_CALIBRATED_BURSTS if case.calibrated else case.excess_variance,
        gain=(1, 0.6, 0.35, 0.8)[k % 4] if case.calibrated else 1,
    )
    digitiser = Digitiser(scintillator=scintillator, bits=(8, 12)[k // 2 % 2], ramped=k % 2 == 1)
    eta, current_pa = scaled(picture, case.yields), case.currents_pa[k % len(case.currents_pa)]
    frame, truth = scan_frame(
        eta, current_pa, case.wander, digitiser, 1000 * _CASES.index(case) + k
    )
    result = refine(frame, Settings(detector=detector)).result
    current = result.dose * (result.scan.picoamps_per_dose or 0)
    ratio = float(current.mean() / truth.mean())
    track = float(np.std(current / ratio - truth) / truth.mean())
    image = fitted_rmse(result.eta, eta) / fitted_rmse(result.total, eta)
    return [ratio - 1, result.scale_std, track, image]


def run(plan: Plan) -> Iterator[Table]:
    pictures = [centre(each, min(_SIDE, *each.shape)) for each in plan.pictures]
    digitiser = Digitiser(scintillator=Scintillator(excess_variance=_CALIBRATED_BURSTS))
    frame = scan_frame(scaled(pictures[-1], (1, 5)), _CALIBRATION_PA, 0, digitiser, 0)[0]
    try:
        profile = calibrate_noise(
            [frame], _CALIBRATION_PA / (frame.scan.picoamps_per_dose or 1)
        ).profile
    except InputError:  # On a small or flat picture, the calibrated cases are left out.
        profile = None
    rows: list[list[str | float]] = []
    for case in _CASES:
        if (detector := profile if case.calibrated else "learn") is None:
            continue
        repeats = -(-case.trials * plan.seeds**2 // 9)
        turns = enumerate(itertools.chain(*([each] * repeats for each in pictures)))
        trials = np.array([_trial(case, picture, k, detector) for k, picture in turns])
        errors, stds, tracks, images = trials[measured := np.isfinite(trials[:, 0])].T
        covered = np.abs(errors / (1 + errors)) <= 1.96 * stds
        if not measured.any():
            errors = stds = tracks = images = covered = np.full(1, np.nan)
        percents = errors.mean(), np.abs(errors).max(), stds.max(), covered.mean(), tracks.max()
        frames = f"{measured.sum()} of {len(trials)}"
        rows.append(
            [case.name, frames, *(100 * float(each) for each in percents), float(images.max())]
        )
    columns = ["case", "frames measured", "mean error %", "worst error %", "largest scale_std %"]
    columns += [
        "covered %",
        "worst RMS error of the changes %",
        "worst image RMSE over conventional",
    ]
    yield Table("The analogue readout (the current, one frame at a time)", columns, rows)
