"""The digitiser route, at the published helium-ion settings: 16 frames at 0.105 pA and 2 µs."""

import itertools
from collections.abc import Iterator

import numpy as np

from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmsim.digitiser import Digitiser
from pbmsim.examples import EXAMPLES
from pbmsim.microscope import Microscope
from pbmsim.specimens import centre, scaled
from pbmsim.study.plan import Plan, Scores, Table
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import gather, refine_offline
from pbmstream.frames.settings import Settings
from pbmstream.instruments import WaveformConverter, survey_waveform

_FRAMES, _DWELL_S, _DOSE, _FLYBACK = 16, 2e-6, 1.3107, 20.3137
_SURVEYED_LINES = 128
_SIDE = 128  # each pixel is 3,200 samples


def waveform_trial(
    eta: np.ndarray, digitiser: Digitiser, seed: int, gain_error: float = 0.0
) -> Scores:
    """The averaged voltage is given the true line timing, gain, offset and nominal current."""
    rows, cols = eta.shape
    microscope = Microscope(
        eta, Beam(dose=_DOSE), 1, seed, dwell_s=_DWELL_S, flyback_pixels=_FLYBACK
    )
    lines = digitiser.lines(microscope, _FRAMES, seed)
    lead = list(itertools.islice(lines, _SURVEYED_LINES))
    setup = survey_waveform(
        *np.concatenate([samples for samples, _ in lead], axis=1),
        sample_rate=digitiser.sample_rate,
        rows=rows,
        cols=cols,
        volts_per_electron=digitiser.volts_per_electron * (1 + gain_error),
    )
    converter, blocks, areas, true_dose = WaveformConverter(setup), [], np.zeros(eta.shape), 0.0
    edges = np.rint((_FLYBACK / 2 + np.arange(cols + 1)) * _DWELL_S * digitiser.sample_rate).astype(
        int
    )
    for number, (samples, dose) in enumerate(itertools.chain(lead, lines)):
        blocks += converter.feed(*samples)
        areas[number % rows] += np.add.reduceat(samples[0] - digitiser.offset_volts, edges)[:-1]
        true_dose += dose.sum()
    frames = itertools.groupby(blocks + converter.finish(), lambda block: block.frame)
    refined = [
        refine_offline(gather("", k, setup.scan, (b[1:] for b in rows)), Settings())
        for k, rows in frames
    ]
    result = integrate(refined, _FRAMES)
    averaged = areas / (digitiser.polarity * digitiser.electron_area * _DOSE * _FRAMES)
    current = float(result.dose.sum(dtype=float)) / (setup.scan.dwell_s or _DWELL_S)
    return {
        "current error %": 100 * (current / (true_dose / _DWELL_S) - 1),
        "scale_std %": 100 * result.scale_std,
        "image MSE": mse(result.eta, eta),
        "image MSE over the averaged voltage's": mse(result.eta, eta) / mse(averaged, eta),
    }


def run(plan: Plan) -> Iterator[Table]:
    whole = scaled(plan.pictures[0], EXAMPLES[1].yields)
    part = centre(whole, min(_SIDE, len(whole) // 2 + 1))
    dim, broad = scaled(part, (0.5, 2.5)), Digitiser(gain_spread=0.5)
    scores = {
        "yields 1 to 5": waveform_trial(part, Digitiser(), 0),
        "a 50% spread of heights": waveform_trial(part, broad, 1),
        "one electron's height stated 10% high": waveform_trial(part, Digitiser(), 2, 0.1),
        "yields 0.5 to 2.5": waveform_trial(dim, Digitiser(), 3),
        "yields 0.5 to 2.5, a 50% spread": waveform_trial(dim, broad, 4),
    }
    yield Table.of("Waveforms (middle of the first image, one seed)", "case", scores)
