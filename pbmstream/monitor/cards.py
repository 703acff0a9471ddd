"""An image with all that is needed to read it, as the page and the report show it."""

import base64
import math
from typing import Any

import numpy as np

from pbmstream.monitor.colours import SCALES, as_png
from pbmstream.results.thinning import block_means, dose_limits, scale_bar, thinning_factor
from pbmstream.storage.logbook.reading import DoseMap


def image_card(
    image: np.ndarray,
    title: str,
    unit: str,
    colours: str,
    limits: tuple[float, float],
    cols: int,
    pixel_size_m: float | None,
) -> dict[str, Any]:
    """`cols` is the width of the frame, of which `image` may be a binned copy."""
    factor = thinning_factor(*image.shape)
    pixels, label = scale_bar(cols, pixel_size_m)
    shown = block_means(image, factor, factor)
    png = as_png(shown, limits, colours)
    return {
        "title": title,
        "unit": unit,
        "colours": SCALES[colours],
        "limits": limits,
        "png": base64.b64encode(png).decode(),
        "values": base64.b64encode(shown.astype("<f4").tobytes()).decode(),
        "shape": shown.shape,
        "binning": math.ceil(cols / shown.shape[1]),
        "pixel_size_m": pixel_size_m,
        "has_gaps": bool(np.isnan(shown).any()),
        "bar_share": pixels / cols,
        "bar_label": label,
    }


def dose_map_card(dose_map: DoseMap) -> dict[str, Any]:
    image, unit = dose_map.in_best_unit()
    title = f"Total dose of {dose_map.frames} frame{'s' * (dose_map.frames != 1)}"
    low, high = dose_limits(image, None)
    view = dose_map.view
    limits = max(low, 0.0), high
    return image_card(image, title, unit, "viridis", limits, view.cols, view.pixel_size_m)
