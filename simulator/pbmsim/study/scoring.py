"""Every estimator's errors on one simulated frame of an example."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pbmsim.bounds import dose_bound, informed_forward_dose
from pbmsim.comparison import coverage, mse
from pbmsim.examples import Example
from pbmsim.study.beam_models import refiner
from pbmsim.study.plan import Scores
from pbmstream import estimators, reconstruct
from pbmstream.estimators.methods import sequential
from pbmstream.frames.frame import Block
from pbmstream.frames.live import LiveTrack
from pbmstream.frames.settings import Settings

NOMINAL_ERROR = 0.4
_NOTCH_SHARE = 64  # a much wider notch is no stripe filter: it blurs the whole image vertically


class Trial(NamedTuple):
    scores: Scores
    images: dict[str, np.ndarray]
    doses: dict[str, np.ndarray]


def tuned_dft_nulling(image: np.ndarray, truth: np.ndarray, widest: int) -> np.ndarray:
    """With the w ≤ `widest` and h of least error, found all at once by Parseval's theorem."""
    wanted = np.fft.fft2(truth)
    change = np.abs(wanted) ** 2 - np.abs(np.fft.fft2(image) - wanted) ** 2  # if it is nulled
    u, k = (np.minimum(np.arange(size), size - np.arange(size)) for size in image.shape)
    folded = np.zeros((u.max() + 2, k.max() + 1))
    np.add.at(folded, (u[:, None], k), change)
    totals = (
        folded[::-1].cumsum(axis=0)[::-1].cumsum(axis=1)[1:, : widest + 1]
    )  # over |u| > h and |k| ≤ w
    h, w = np.unravel_index(np.argmin(totals), totals.shape)
    return estimators.dft_nulling(image, int(w), int(h))


def run_trial(example: Example, picture: np.ndarray, seed: int) -> Trial:
    """Score the second frame of a stream. The adaptive method is told only a wrong nominal dose."""
    beam, microscope = example.beam.model, example.microscope(picture, seed)
    nominal = beam.mean * (1 + NOMINAL_ERROR * (-1) ** seed)
    track = LiveTrack(Settings(dose=nominal))
    first = microscope.frame()
    track.step(Block.reduce("", 0, 0, microscope.scan, first.counts))
    before, frame = first.dose[-1, -1], microscope.frame()
    block = Block.reduce("", 1, 0, microscope.scan, frame.counts)
    live = track.step(block)[0].dose
    (counts, eta, dose), cols = frame, picture.shape[1]

    learned = reconstruct(counts, nominal)
    told = partial(
        reconstruct, method="sequential", correlation=beam.correlation, variation=beam.variation
    )
    papers = told(counts, beam.mean)
    steps, low = np.ones(eta.size, np.float32), example.low_start
    images = {"conventional": estimators.conventional(counts, beam.mean)}
    images |= {
        "DFT nulling": tuned_dft_nulling(images["conventional"], eta, cols // _NOTCH_SHARE),
        "DFT, any w": tuned_dft_nulling(images["conventional"], eta, cols),
        "TRML": estimators.trml(counts, beam.mean),
        "sequential": papers.eta,
        "adaptive": learned.eta,
        "oracle": estimators.trml(counts, dose),
    }
    doses = {
        "Y/η": estimators.reference_dose(counts, eta),
        "sequential": papers.dose,
        "adaptive": learned.dose,
        "live": live,
        "informed": informed_forward_dose(frame, beam, before),
        "sequential, low start": sequential.refine(block.histograms, steps, beam, low).dose,
        "adaptive, low start": refiner(counts, low)().dose,
        "sequential, low mean": told(counts, low).dose,
    }
    scores = {f"eta {name}": mse(image, eta) for name, image in images.items()}
    scores |= {f"dose {name}": mse(each.reshape(dose.shape), dose) for name, each in doses.items()}
    scores["bound"] = dose_bound(frame, beam)
    for name, result in (("adaptive", learned), ("sequential", papers)):
        scores[f"dose covered {name}"] = coverage(result.dose, result.dose_std, dose)
        scores[f"eta covered {name}"] = coverage(result.eta, result.eta_std, eta)
    return Trial(scores, {"truth": eta} | images, {"truth": dose} | doses)


def excess_percent(scores: Scores, name: str) -> float:
    """The share of the conventional image's MSE beyond the oracle's that an estimator keeps."""
    oracle = scores["eta oracle"]
    return 100 * (scores[f"eta {name}"] - oracle) / (scores["eta conventional"] - oracle)
