"""A result's layers as they are shown: with a title, a unit and display limits."""

from typing import NamedTuple

import numpy as np

from pbmstream.errors import InputError
from pbmstream.results.delivery import dose_per_frame, frames_per_pixel, where_exposed
from pbmstream.results.result import DENOISED, FrameResult
from pbmstream.results.summary import summarise
from pbmstream.results.thinning import contrast, dose_limits

_YIELD, _DOSE, _COUNTS = "yield η", "particles per pixel", "counts per pixel"
_YIELD_LABELS = {
    "electrons per particle": _YIELD,
    "noise-equivalent electrons per particle": f"{_YIELD}, noise-equivalent",
}
_LOOKS = {  # title, unit and colours
    "conventional": ("Conventional", _YIELD, "gray"),
    "eta": ("Corrected", _YIELD, "gray"),
    "denoised": (DENOISED.capitalize(), _YIELD, "gray"),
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


def layer_image(result: FrameResult, layer: str) -> np.ndarray:
    """The conventional image is counts over the mean dose, or bare counts where none is known."""
    if layer in ("dose", "dose_live"):
        return where_exposed(result, getattr(result, layer))
    if layer != "conventional":
        return result.denoised() if layer == "denoised" else getattr(result, layer)
    dose = dose_per_frame(result)[0][result.valid]
    if not (dose.size and (mean := dose.mean()) > 0):
        return result.total
    return (result.total / (mean * frames_per_pixel(result))).astype(np.float32)


def panel(result: FrameResult, layer: str) -> Panel:
    """All images of the yield share the corrected image's contrast."""
    if layer not in _LOOKS:
        raise InputError(f"layer must be one of {', '.join(_LOOKS)}, not {layer!r}")
    title, unit, colours = _LOOKS[layer]
    image = layer_image(result, layer)
    if unit == _YIELD:
        limits = contrast(result.eta)
        unit = _YIELD_LABELS.get(result.yield_unit, result.yield_unit)
    elif unit == _DOSE:
        limits = dose_limits(image, summarise(result)["steady_within"])
    else:
        limits = contrast(image)
    if unit == _DOSE and (np.isnan(image) & result.valid).any():
        title += "; pink had no signal" * result.measured
    if not result.measured and layer in ("conventional", "eta", "dose", "dose_live"):
        title = f"{'Not corrected' if layer == 'eta' else title}; the dose was not measured"
    return Panel(image, title, unit, colours, limits)


def captioned_panel(result: FrameResult, layer: str) -> Panel:
    """For a figure, which has no error bars and so says where to find them."""
    shown = panel(result, layer)
    caption = "Denoised; measurements and error bars\nbelong to the undenoised yield"
    return shown._replace(title=caption) if layer == "denoised" else shown
