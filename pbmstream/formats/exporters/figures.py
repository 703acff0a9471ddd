"""What the project's pictures share. No pyplot: it is not safe in threads, and wants a screen."""

import threading
import warnings
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.image import AxesImage
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from pbmstream.formats.exporters.fonts import use_fonts_that_fit
from pbmstream.protocol.scan import Scan
from pbmstream.results.thinning import (
    PREVIEW_SIDE,
    block_means,
    contrast,
    scale_bar,
    thinning_factor,
)

MISSING_COLOUR = "#b3477d"
_VECTOR_TEXT: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "pbmstream"}
_DRAWING = threading.Lock()  # matplotlib's font cache is shared between threads


def show_image(
    axes: Axes,
    image: np.ndarray,
    title: str,
    limits: tuple[float, float] | None = None,
    colours: str = "gray",
    side: int = PREVIEW_SIDE,
) -> AxesImage:
    low, high = limits or contrast(image)
    factor = thinning_factor(len(image), image.shape[1], side)
    axes.set_title(title, fontsize=10)
    axes.set(xticks=[], yticks=[])
    return axes.imshow(
        block_means(image, factor, factor),
        cmap=colormaps[colours].with_extremes(bad=MISSING_COLOUR),
        vmin=low,
        vmax=high,
        extent=(0, image.shape[1], image.shape[0], 0),
    )


def add_scale_bar(axes: Axes, scan: Scan) -> None:
    """In pixels, if the scan has no pixel size."""
    pixels, label = scale_bar(scan.cols, scan.pixel_size_m)
    bar = AnchoredSizeBar(
        axes.transData, pixels, label, "lower left", pad=0.3, borderpad=0.4, sep=2, color="white",
        size_vertical=max(scan.rows, scan.cols) / 90, fontproperties=FontProperties(size=8),
    )  # fmt: skip
    bar.patch.set(facecolor="black", alpha=0.65, linewidth=0)
    axes.add_artist(bar)


def save(
    figure: Figure, path: Path | BinaryIO, kind: str = "png", dpi: int = 100, description: str = ""
) -> None:
    """Text stays text in SVG and PDF, so that it can be edited. No file holds a date."""
    metadata: dict[str, dict[str, str | None]] = {
        "png": {"Software": None, "Description": description or None},
        "svg": {"Date": None, "Description": description},
        "pdf": {"CreationDate": None, "Subject": description},
    }
    with _DRAWING, warnings.catch_warnings(), rc_context(_VECTOR_TEXT):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # no font here has that character
        use_fonts_that_fit(figure)
        figure.savefig(path, format=kind, dpi=dpi, metadata=metadata[kind])
