"""What the project's pictures share. No pyplot: it is not safe in threads, and wants a screen."""

import threading
import warnings
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from pbmstream.frames.thinning import block_means, contrast, thinning_factor

MISSING_COLOUR = "#b3477d"
_DRAWING = threading.Lock()  # matplotlib's font cache is shared between threads


def show_image(
    axes: Axes,
    image: np.ndarray,
    title: str,
    limits: tuple[float, float] | None = None,
    colours: str = "gray",
) -> AxesImage:
    low, high = limits or contrast(image)
    factor = thinning_factor(*image.shape)
    axes.set_title(title, fontsize=10)
    axes.set(xticks=[], yticks=[])
    return axes.imshow(
        block_means(image, factor, factor),
        cmap=colormaps[colours].with_extremes(bad=MISSING_COLOUR),
        vmin=low,
        vmax=high,
        extent=(0, image.shape[1], image.shape[0], 0),
    )


def save(figure: Figure, path: Path) -> None:
    with _DRAWING, warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing"
        )  # a stream's name may be in any script
        figure.savefig(path, format="png", dpi=100, metadata={"Software": None})
