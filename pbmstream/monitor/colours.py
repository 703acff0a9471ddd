"""Images as PNG for the page and the report, without the second that matplotlib takes to load."""

from io import BytesIO

import numpy as np
from PIL import Image, ImageColor

SCALES = {
    "gray": ("#000000", "#ffffff"),
    "viridis": ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725"),
    "cividis": ("#00224e", "#434e6c", "#7d7c78", "#bcae6c", "#fee838"),
}
_MISSING = ImageColor.getrgb("#b3477d")
_LEVELS = 255  # and one for a missing pixel


def as_png(image: np.ndarray, limits: tuple[float, float], colours: str) -> bytes:
    stops = np.array([ImageColor.getrgb(colour) for colour in SCALES[colours]])
    places = np.linspace(0, len(stops) - 1, _LEVELS)
    palette = np.column_stack([np.interp(places, range(len(stops)), each) for each in stops.T])
    share = (image.astype(float) - limits[0]) / (limits[1] - limits[0] or 1)
    levels = np.where(np.isnan(share), _LEVELS, np.rint(share.clip(0, 1) * (_LEVELS - 1)))
    picture = Image.fromarray(levels.astype(np.uint8))
    picture.putpalette(np.vstack([palette, _MISSING]).round().astype(np.uint8).tobytes())
    picture.save(file := BytesIO(), "png", compress_level=3)
    return file.getvalue()
