"""A result's layers as they are shown: with a title, a unit and display limits."""

from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.frames import denoising
from pbmstream.frames.dose_totals.delivery import dose_per_frame, frames_per_pixel
from pbmstream.frames.result import Result
from pbmstream.frames.summary import summarise
from pbmstream.frames.thinning import contrast, dose_limits

_YIELD, _DOSE, _COUNTS = "yield η", "particles per pixel", "counts per pixel"
_LOOKS = {  # title, unit and colours
    "conventional": ("Conventional", _YIELD, "gray"),
    "eta": ("Corrected", _YIELD, "gray"),
    "denoised": (denoising.LABEL.capitalize(), _YIELD, "gray"),
    "eta_live": ("Live yield", _YIELD, "gray"),
    "eta_std": ("Error of the yield", "one standard deviation", "cividis"),
    "dose": ("Dose", _DOSE, "viridis"),
    "dose_live": ("Live dose", _DOSE, "viridis"),
    "dose_std": ("Error of the dose", "one standard deviation", "cividis"),
    "total": ("Counts", _COUNTS, "gray"),
}


class Panel(NamedTuple):
    image: np.ndarray
    title: str  # what follows a semicolon is a remark that must be shown too
    unit: str
    colours: str
    limits: tuple[float, float]


def conventional_image(result: Result) -> np.ndarray:
    """Counts over the mean dose, or the bare counts where no dose is known."""
    dose = dose_per_frame(result)[0][result.valid]
    if not (dose.size and (mean := dose.mean()) > 0):
        return result.total
    return (result.total / (mean * frames_per_pixel(result))).astype(np.float32)


def panel(result: Result, layer: str) -> Panel:
    """All images of the yield share the corrected image's contrast."""
    if layer not in _LOOKS:
        raise InputError(f"layer must be one of {', '.join(_LOOKS)}, not {layer!r}")
    title, unit, colours = _LOOKS[layer]
    if layer == "conventional":
        image = conventional_image(result)
    else:
        image = result.denoised() if layer == "denoised" else getattr(result, layer)
    if unit == _YIELD:
        limits = contrast(result.eta)
        unit = _YIELD if np.isfinite(result.dose).any() else _COUNTS
    elif unit == _DOSE:
        limits = dose_limits(image, summarise(result)["steady_within"])
    else:
        limits = contrast(image)
    if not result.measured and layer in ("conventional", "eta", "dose", "dose_live"):
        title = f"{'Not corrected' if layer == 'eta' else title}; the dose was not measured"
    return Panel(image, title, unit, colours, limits)
