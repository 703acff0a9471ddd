"""A result beside the truth and the simpler estimators: errors, and a picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pbmsim.microscope import SimulatedFrame
from pbmstream import estimators, reconstruct
from pbmstream.estimators.counts.bursts import burst_moments
from pbmstream.estimators.counts.histograms import reduce_counts
from pbmstream.estimators.detector.sample import conditions_of
from pbmstream.estimators.image.trml import solve_trml
from pbmstream.estimators.laws.interface import law_for
from pbmstream.formats.exporters.figures import save, show_image
from pbmstream.results.result import FrameResult
from pbmstream.results.summary import pixel_times
from pbmstream.results.thinning import contrast

_TRACE_PIXELS = 6000


def mse(estimate: np.ndarray, truth: np.ndarray) -> float:
    return float(np.mean((estimate - truth) ** 2))


def fitted_rmse(image: np.ndarray, truth: np.ndarray) -> float:
    """At the brightness that suits the truth best, for an image whose unit is not the truth's."""
    image = image.astype(float)
    return mse(image * np.vdot(image, truth) / np.vdot(image, image), truth) ** 0.5


def coverage(estimate: np.ndarray, std: np.ndarray, truth: np.ndarray) -> float:
    """The percentage of 95% intervals that hold the truth."""
    return 100 * float(np.mean(np.abs(estimate - truth) <= 1.96 * std))


def _trml_under(result: FrameResult, frame: SimulatedFrame) -> np.ndarray:
    """At the true dose, under the law that the result learned."""
    histograms = reduce_counts(frame.counts)
    law = None
    if moments := burst_moments(histograms):
        law = law_for(result.detector, conditions_of(histograms, moments, result.detector))
    return solve_trml(histograms, frame.dose.ravel().astype(float), law=law).reshape(
        frame.eta.shape
    )


class Comparison:
    def __init__(self, frame: SimulatedFrame, result: FrameResult, nominal: float) -> None:
        self._frame = frame
        as_ideal = reconstruct(frame.counts, detector="ideal")
        self.images = {
            "conventional": estimators.conventional(frame.counts, nominal),
            "TRML": estimators.trml(frame.counts, nominal),
            "taken as ideal": as_ideal.eta,
            "live": result.eta_live,
            "refined": result.eta,
            "TRML at the true dose": _trml_under(result, frame),
        }
        self.doses = {"live": result.dose_live, "refined": result.dose}
        self._nominal, self._ideal_dose = nominal, as_ideal.dose

    def errors(self) -> list[tuple[str, float, float]]:
        """Each estimator's MSE in η, and in the dose that it used."""
        truth = self._frame
        doses = self.doses | {
            "TRML at the true dose": truth.dose,
            "taken as ideal": self._ideal_dose,
        }
        return [
            (name, mse(image, truth.eta), mse(doses.get(name, np.array(self._nominal)), truth.dose))
            for name, image in self.images.items()
        ]

    def draw(self, path: Path) -> None:
        truth = self._frame
        figure = Figure(figsize=(13.6, 6.6))
        figure.set_layout_engine("constrained", w_pad=0.1)
        top, bottom = figure.subplots(2, 4)
        limits = contrast(truth.eta)
        shown = show_image(top[0], truth.eta, "true yield η", limits)
        for axes, name in zip(top[1:], ("conventional", "TRML", "refined"), strict=True):
            title = f"{name}: MSE {mse(self.images[name], truth.eta):.3f}"
            show_image(axes, self.images[name], title, limits)
        figure.colorbar(shown, ax=top, location="left", label="yield η", pad=0.01, shrink=0.9)

        limits = contrast(truth.dose)
        shown = show_image(bottom[0], truth.dose, "true dose λ", limits, "viridis")
        bottom[3].plot(truth.dose.ravel()[-_TRACE_PIXELS:], "k", lw=0.8, label="true")
        for axes, (name, dose) in zip(bottom[1:3], self.doses.items(), strict=True):
            show_image(
                axes, dose, f"{name} dose: MSE {mse(dose, truth.dose):.2f}", limits, "viridis"
            )
        bottom[3].plot(self.doses["live"].ravel()[-_TRACE_PIXELS:], lw=0.5, alpha=0.6, label="live")
        bottom[3].plot(self.doses["refined"].ravel()[-_TRACE_PIXELS:], lw=0.8, label="refined")
        bottom[3].set_title("dose over the last pixels", fontsize=10)
        bottom[3].legend(fontsize=8, ncols=3, loc="upper center", columnspacing=1, handlelength=1)
        bottom[3].set_box_aspect(1)
        bottom[3].set_ylim(*limits)
        bottom[3].yaxis.tick_right()
        figure.colorbar(
            shown, ax=bottom, location="left", label="particles per pixel", pad=0.01, shrink=0.9
        )
        save(figure, path)


def draw_analogue(result: FrameResult, eta: np.ndarray, dose: np.ndarray, path: Path) -> None:
    """`eta` and `dose` are the truth."""
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    axes = figure.subplot_mosaic("abc;ddd", height_ratios=(3, 2))
    images = {"true yield": eta, "conventional": result.total, "corrected": result.eta}
    for key, (name, image) in zip("abc", images.items(), strict=True):
        title = name if image is eta else f"{name}: RMS error {fitted_rmse(image, eta):.2f}"
        show_image(axes[key], image * eta.mean() / image.mean(), title, contrast(eta))
    times = pixel_times(result.scan).ravel()[-_TRACE_PIXELS:] * (result.scan.dwell_s or 1) * 1e3
    for label, values, colour in (("true", dose, "k"), ("from the noise", result.dose, "C1")):
        current = values.ravel()[-_TRACE_PIXELS:] * (result.scan.picoamps_per_dose or 1)
        axes["d"].plot(times, current, colour, lw=0.9, label=label)
    axes["d"].set(xlabel="time (ms)", ylabel="beam current (pA)")
    axes["d"].legend(ncols=2)
    save(figure, path)
