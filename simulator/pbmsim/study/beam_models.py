"""Beams that switch or hum: the model that the evidence chooses, beside wander alone."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from pbmsim.beams import MAINS_HZ, Beam
from pbmsim.comparison import coverage, mse
from pbmsim.examples import EXAMPLES
from pbmsim.microscope import USUAL_DWELL_S, Microscope
from pbmsim.specimens import centre, scaled
from pbmsim.study.plan import Plan, Scores, Table
from pbmstream.estimators.beam_models.model import BeamHints
from pbmstream.estimators.counts.histograms import reduce_counts
from pbmstream.estimators.estimate import Estimate
from pbmstream.estimators.methods import adaptive

_SIDE = 384


def _switching(variation: float, stay: float, added_wander: float = 0.0) -> Beam:
    return Beam("flicker", 20.0, variation, 1 - 2 / stay, added_wander=added_wander)


SWITCHING, HUMMING = _switching(0.2, 500), Beam("hum", variation=0.03)
_BEAMS = {
    "16 and 24, every 500 pixels": SWITCHING,
    "18 and 22, every 5,000 pixels": _switching(0.1, 5000),
    "16 and 24, with 2% wander": _switching(0.2, 500, 0.02),
    "3% hum": HUMMING,
    "3% hum, with 1% wander": Beam("hum", variation=0.03, added_wander=0.01),
    "20% wander": EXAMPLES[1].beam,
}


def refiner(counts: np.ndarray, start_dose: float) -> Callable[..., Estimate]:
    """The adaptive method on a raster frame, with the counts reduced beforehand."""
    rows, cols, _ = counts.shape
    steps = np.ones(rows * cols, np.float32)
    return partial(adaptive.refine, reduce_counts(counts), steps, cols, BeamHints(), start_dose)


def _estimates(beam: Beam, picture: np.ndarray, seed: int) -> tuple[np.ndarray, Estimate, Estimate]:
    """The true dose, then the estimates with wander alone and with the chosen model."""
    middle = centre(picture, _SIDE)  # mirrored if small: a frame must hold several cycles
    eta = scaled(
        np.pad(middle, [(0, _SIDE - n) for n in middle.shape], "symmetric"), EXAMPLES[1].yields
    )
    counts, _, dose = Microscope(eta, beam, EXAMPLES[1].subacquisitions, seed).frame()
    refine = refiner(counts, beam.dose)
    return dose.ravel(), refine(wander_only=True), refine()


def _figure_errors(beam: Beam, dose: np.ndarray, chosen: Estimate) -> tuple[float, float]:
    """Relative, of the gap or amplitude and of the rate or frequency. NaN for the wrong kind."""
    model = chosen.beam
    if beam.kind == "flicker":
        gap = 2 * beam.variation * beam.dose
        rate = np.mean(np.abs(np.diff(dose)) > gap / 2) or math.nan  # in this frame
        return (model.high_level - model.low_level) / gap - 1, model.switch_rate / rate - 1
    frequency = MAINS_HZ * USUAL_DWELL_S
    return model.hum_amplitude / beam.variation - 1, model.hum_frequency / frequency - 1


def _trial(beam: Beam, picture: np.ndarray, seed: int) -> Scores:
    dose, wander, chosen = _estimates(beam, picture, seed)
    right = chosen.beam.kind == {"flicker": "two-level", "hum": "hum"}.get(beam.kind, "wander")
    size, pace = np.nan_to_num(np.abs(_figure_errors(beam, dose, chosen)))
    return {
        "right kind %": 100.0 * right,
        "dose MSE, wander alone": mse(wander.dose, dose),
        "dose MSE, chosen": mse(chosen.dose, dose),
        "coverage %": coverage(chosen.dose, chosen.dose_std, dose),
        "error of gap or amplitude %": 100 * size,
        "error of rate or frequency %": 100 * pace,
    }


def table(plan: Plan) -> Table:
    rows: list[list[str | float]] = []
    for name, scores in plan.compare(_trial, _BEAMS, 150).items():
        *general, size, pace = scores.values()
        share = general[0] / 100 * (_BEAMS[name].kind != "ar1")  # of the frames that gave figures
        rows.append([name, *general, *(each / share if share else "" for each in (size, pace))])
    return Table("Beams that switch or hum", ["beam", *scores], rows)


def draw(axes: Axes, beam: Beam, picture: np.ndarray, pixels: int) -> None:
    dose, wander, chosen = _estimates(beam, picture, 1)
    axes.plot(dose[:pixels], "k", lw=2, label="true")
    for name, estimate in (("wander alone", wander), (f"chosen: {chosen.beam.kind}", chosen)):
        axes.plot(estimate.dose[:pixels], lw=1, label=f"{name}, MSE {mse(estimate.dose, dose):.2g}")
    axes.set(xlabel="time, pixels", ylabel="particles per pixel")
    axes.margins(x=0, y=0.15)
    axes.legend(fontsize=8, ncols=3, loc="upper center", frameon=False)
