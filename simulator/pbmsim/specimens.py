"""Specimens: a map of yields, drawn from a seed or read from a picture."""

from pathlib import Path

import numpy as np
import tifffile
from PIL import Image, ImageOps, UnidentifiedImageError
from scipy import ndimage

from pbmstream.errors import InputError

_LUMA = np.array([0.299, 0.587, 0.114])  # ITU-R BT.601
_LARGEST_DRAWN = 1024  # the blurs cost the cube of the side, so larger specimens are enlarged


def scaled(picture: np.ndarray, yields: tuple[float, float]) -> np.ndarray:
    """Stretch a picture over a range of yields. A blank one gets the middle of the range."""
    low, high = yields
    span = np.ptp(picture)
    return low + (high - low) * ((picture - picture.min()) / span if span else picture * 0 + 0.5)


def procedural(rows: int, cols: int, seed: int) -> np.ndarray:
    """Grains on a rough substrate, with the bright rims and side lighting of a micrograph."""
    rng = np.random.default_rng(seed)
    size = max(rows, cols, 64)
    if size > _LARGEST_DRAWN:
        few_rows, few_cols = (max(1, side * _LARGEST_DRAWN // size) for side in (rows, cols))
        small = procedural(few_rows, few_cols, seed).astype(np.float32)
        return np.asarray(Image.fromarray(small).resize((cols, rows)), float)

    def roughness(scale: float) -> np.ndarray:
        field = ndimage.gaussian_filter(rng.standard_normal((rows, cols)), scale, mode="wrap")
        return (field - field.mean()) / (field.std() or 1.0)

    height = 0.004 * size * roughness(size / 24)
    grain = np.zeros((rows, cols))
    for radius in np.sort(size * 0.011 * (1 + rng.pareto(1.5, 170)).clip(max=10))[::-1]:
        y, x = rng.uniform(0, rows), rng.uniform(0, cols)
        window = tuple(
            slice(max(int(centre - radius), 0), min(int(centre + radius) + 2, limit))
            for centre, limit in ((y, rows), (x, cols))
        )
        ys, xs = np.ogrid[window]
        dome = np.sqrt(np.maximum(radius**2 - (ys - y) ** 2 - (xs - x) ** 2, 0))
        on_top = (dome > 0) & (dome > height[window])
        height[window] = np.where(on_top, dome, height[window])
        grain[window] = np.where(on_top, rng.uniform(0.5, 1), grain[window])
    height += 0.0006 * size * roughness(size / 170)
    down, across = (ndimage.sobel(height, axis) / 8 for axis in (0, 1))
    tilt = np.sqrt(1 + down**2 + across**2)  # the secant law: steep faces give more electrons
    shade = np.clip(ndimage.gaussian_filter(height, size / 50) - height, 0, None) / (0.02 * size)
    picture = (
        (0.45 + 0.55 * grain) * np.minimum(tilt, 3) ** 0.7 * (1 + 0.3 * (down + across) / tilt)
    )
    return ndimage.gaussian_filter(picture / (1 + shade), 0.6)


def read_picture(path: Path, shape: tuple[int, int] | None = None) -> np.ndarray:
    """Read a grey or colour picture of any depth as grey levels, resampled to `shape` if given."""
    try:
        grey = _read_grey(path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such picture") from None
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} can't be read as a picture ({error})") from None
    if not np.isfinite(grey).all():
        raise InputError(f"{path} contains NaN or infinity")
    if shape is None or shape == grey.shape:
        return grey
    resized = ImageOps.fit(Image.fromarray(grey.astype(np.float32)), shape[::-1])
    return np.asarray(resized, float)


def _read_grey(path: Path) -> np.ndarray:
    try:
        with Image.open(path) as opened:
            picture = ImageOps.exif_transpose(opened)
            if picture.mode.startswith(("I", "F")):
                return np.asarray(picture, float)
            return np.asarray(picture.convert("RGB"), float) @ _LUMA
    except UnidentifiedImageError:  # Pillow lacks some TIFF types, such as 64-bit floats
        array = tifffile.imread(path, key=0).astype(float)
        return array if array.ndim == 2 else array[..., :3] @ _LUMA


def centre(picture: np.ndarray, side: int) -> np.ndarray:
    """The middle of a picture, at most `side` pixels each way."""
    top, left = (max(size - side, 0) // 2 for size in picture.shape)
    return picture[top : top + side, left : left + side]
