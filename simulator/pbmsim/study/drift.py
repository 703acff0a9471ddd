"""Sixteen faint frames of a drifting specimen, integrated with and without alignment."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from scipy import ndimage

from pbmsim.beams import Beam
from pbmsim.comparison import coverage, mse
from pbmsim.counts import draw_counts
from pbmsim.examples import EXAMPLES, subacquisitions_for
from pbmsim.microscope import USUAL_DWELL_S
from pbmsim.specimens import centre, scaled
from pbmsim.study.plan import Plan, Scores, Table
from pbmstream.formats.exporters.figures import show_image
from pbmstream.frames.integrator import integrate
from pbmstream.frames.offline import gather
from pbmstream.frames.refinement import Refined, refine
from pbmstream.frames.settings import Settings
from pbmstream.protocol.scan import Scan
from pbmstream.results.thinning import contrast

FRAMES, _DOSE, _SIDE, _SPEED = 16, 1.3, 256, 0.5
STILL = np.zeros((FRAMES, 2))


def _steady(rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return _SPEED * np.outer(np.arange(FRAMES), [np.sin(angle), np.cos(angle)])


def _random(rng: np.random.Generator) -> np.ndarray:
    walk = np.cumsum(rng.normal(0, _SPEED / np.sqrt(2), (FRAMES, 2)), axis=0)
    return walk - walk[0]


def faint_frames(eta: np.ndarray, shifts: np.ndarray, seed: int) -> list[Refined]:
    """A frame for each of `shifts`, in rows and columns. The specimen is mirrored at its borders.

    A seed gives the same beam whatever the shifts.
    """
    beam_rng, rng = np.random.default_rng(seed).spawn(2)
    dose_at, frames = Beam(dose=_DOSE).start(beam_rng, eta.size, USUAL_DWELL_S), []
    for number, shift in enumerate(shifts):
        moved = np.maximum(ndimage.shift(eta, shift, mode="mirror"), 0)
        dose = dose_at(number * eta.size + np.arange(eta.size, dtype=float))
        counts = draw_counts(rng, moved, dose.reshape(eta.shape), subacquisitions_for(_DOSE))
        frames.append(refine(gather("", number, Scan(*counts.shape), [(0, counts)]), Settings()))
    return frames


def _trial(
    path: Callable[[np.random.Generator], np.ndarray], picture: np.ndarray, seed: int
) -> Scores:
    eta = scaled(centre(picture, _SIDE), EXAMPLES[1].yields)
    shifts = path(np.random.default_rng(seed))
    frames = faint_frames(eta, shifts, seed)
    aligned, blurred = integrate(frames, FRAMES, align=True), integrate(frames, FRAMES)
    still = integrate(faint_frames(eta, STILL, seed), FRAMES) if shifts.any() else blurred
    assert aligned.shifts is not None
    covered, best = aligned.frames_per_pixel == FRAMES, mse(still.eta, eta)
    inside = mse(aligned.eta[covered], eta[covered]) / mse(still.eta[covered], eta[covered])
    return {
        "RMS error of the shifts, pixels": (2 * mse(aligned.shifts, shifts)) ** 0.5,
        "not aligned %": 100 * (mse(blurred.eta, eta) / best - 1),
        "aligned %": 100 * (mse(aligned.eta, eta) / best - 1),
        "aligned, without the edges %": 100 * (inside - 1),
        "η coverage %": coverage(aligned.eta, aligned.eta_std, eta),
    }


def table(plan: Plan) -> Table:
    paths = {"steady": _steady, "random walk": _random, "none": lambda _: STILL}
    title = f"Drift of {_SPEED} pixel per frame: shifts, and image MSE over that with no drift"
    return Table.of(title, "drift", plan.compare(_trial, paths, 160))


def draw(panels: Sequence[Axes], picture: np.ndarray) -> None:
    """On three panels."""
    eta, rng = scaled(centre(picture, _SIDE), EXAMPLES[1].yields), np.random.default_rng(1)
    shifts = _steady(rng) + _random(rng)
    frames = faint_frames(eta, shifts, 1)
    for axes, align in zip(panels, (False, True), strict=False):
        result = integrate(frames, FRAMES, align)
        name = f"{FRAMES} drifting frames, {'aligned' if align else 'as scanned'}"
        show_image(axes, result.eta, f"{name}: MSE {mse(result.eta, eta):.2f}", contrast(eta))
    assert result.shifts is not None
    for axis, name in enumerate(("rows", "columns")):
        (line,) = panels[2].plot(shifts[:, axis], lw=1, label=f"{name}, true")
        panels[2].plot(result.shifts[:, axis], "o", ms=4, c=line.get_color(), label="found")
    panels[2].set(xlabel="frame", ylabel="shift, pixels")
    panels[2].set_title("the shifts", fontsize=10)
    panels[2].legend(fontsize=8)
