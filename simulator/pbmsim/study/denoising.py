"""The denoised layer, beside total variation that is tuned on the truth."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from scipy import optimize

from pbmsim.beams import Beam
from pbmsim.comparison import mse
from pbmsim.examples import subacquisitions_for
from pbmsim.microscope import Microscope
from pbmsim.specimens import centre, scaled
from pbmsim.study.drift import FRAMES, STILL, faint_frames
from pbmsim.study.plan import Plan, Scores, Table
from pbmstream import reconstruct
from pbmstream.estimators.image.total_variation import total_variation
from pbmstream.formats.exporters.figures import show_image
from pbmstream.frames.integrator import integrate
from pbmstream.results.result import FrameResult
from pbmstream.results.thinning import contrast

_YIELDS = (2.0, 8.0)  # those of Peng et al. (arXiv 2208.14256)
_ITERATIONS = 100  # of total variation
_LOG_WEIGHTS = (-2.0, 1.5)  # the range searched for its weight, in noise levels
_SIDE = 256  # of the flat specimen, and of the picture


def yields_of(picture: np.ndarray) -> np.ndarray:
    """2 + 6·grey/255 for a picture of 8 bits. Any other is stretched over the same range."""
    low, high = _YIELDS
    eight_bits = picture.min() >= 0 and 32 < picture.max() < 256
    return low + (high - low) * picture / 255 if eight_bits else scaled(picture, _YIELDS)


def tuned_total_variation(image: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """With the weight of least error, on η or on √η, whichever is better."""
    root = np.sqrt(image)
    noise, root_noise = mse(image, truth) ** 0.5, mse(root, np.sqrt(truth)) ** 0.5

    def plain(log_weight: float) -> np.ndarray:
        return total_variation(image, noise * math.exp(log_weight), _ITERATIONS)

    def rooted(log_weight: float) -> np.ndarray:
        smooth = total_variation(root, root_noise * math.exp(log_weight), _ITERATIONS)
        return smooth**2 + root_noise**2

    def tuned(denoiser: Callable[[float], np.ndarray]) -> np.ndarray:
        best = optimize.minimize_scalar(
            lambda x: mse(denoiser(x), truth), bounds=_LOG_WEIGHTS, options={"xatol": 0.05}
        )
        return denoiser(best.x)

    return min(map(tuned, (plain, rooted)), key=lambda each: mse(each, truth))


def _one_frame(dose: float, eta: np.ndarray, seed: int) -> FrameResult:
    microscope = Microscope(eta, Beam(dose=dose), subacquisitions_for(dose), seed)
    return reconstruct(microscope.frame().counts)


_SCANS: dict[str, Callable[[np.ndarray, int], FrameResult]] = {
    "dose 20": partial(_one_frame, 20.0),
    "dose 200": partial(_one_frame, 200.0),
    f"{FRAMES} × dose 1.3": lambda eta, seed: integrate(faint_frames(eta, STILL, seed), FRAMES),
}


def _images(result: FrameResult, eta: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "eta": result.eta,
        "total variation": tuned_total_variation(result.eta, eta),
        "denoised": result.denoised(),
    }


def _trial(scan: str, picture: np.ndarray, seed: int) -> Scores:
    eta = yields_of(picture)
    images = _images(_SCANS[scan](eta, seed), eta)
    return {name: mse(image, eta) ** 0.5 for name, image in images.items()}


def table(plan: Plan) -> Table:
    rows: list[list[str | float]] = []
    for number, picture in enumerate(plan.pictures, start=1):
        for salt, scan in enumerate(_SCANS, start=170 + len(_SCANS) * number):
            scores = replace(plan, pictures=[picture]).average(partial(_trial, scan), salt)
            rows.append([number, scan, *scores.values()])
    title = "Denoising: the RMSE of η, beside total variation tuned on the truth"
    return Table(title, ["image", "scan", *scores], rows)


def flat_table(plan: Plan) -> Table:
    """What is left on a specimen with no features is all invented."""
    eta = np.full(centre(plan.pictures[0], _SIDE).shape, np.mean(_YIELDS))
    rows: list[list[str | float]] = []
    for name, scan in _SCANS.items():
        result = scan(eta, 0)
        left, noise = result.denoised() - eta, mse(result.eta, eta) ** 0.5
        rows.append([name, float(left.std() / noise), float(np.abs(left).max() / noise)])
    title = "Denoising a flat specimen: what is left, over the noise of eta"
    return Table(title, ["scan", "RMS", "largest"], rows)


def draw(panels: Sequence[Axes], picture: np.ndarray) -> None:
    """On four panels."""
    eta = yields_of(centre(picture, _SIDE))
    show_image(panels[0], eta, "true yield η", contrast(eta))
    images = _images(_one_frame(20.0, eta, 0), eta)
    names = ("eta at dose 20", "total variation, tuned", "denoised")
    for axes, name, image in zip(panels[1:], names, images.values(), strict=True):
        show_image(axes, image, f"{name}: RMSE {mse(image, eta) ** 0.5:.3f}", contrast(eta))
