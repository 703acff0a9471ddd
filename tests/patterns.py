"""Milling patterns, and their counts drawn by code that shares nothing with the estimators."""

import numpy as np

_LETTERS = ["1110111011100", "1000010010010", "1100010011100", "1000010010010", "1000111011100"]


def patterns(side=192):
    row, col = np.indices((side, side))
    radius = np.hypot(row - side / 2, col - side / 2)
    letters = np.kron([[each == "1" for each in line] for line in _LETTERS], np.ones((2, 2), bool))
    text = np.zeros((side, side), bool)
    text[10:-10, 10:-10] = np.tile(np.pad(letters, 4), (side // 18, side // 34 + 1))[
        : side - 20, : side - 20
    ]
    return {
        "bar": abs(col - side / 2 + 0.5) < 1,
        "line": abs(row - side / 2 + 0.5) < 1,
        "wide bar": abs(col - side / 2) < 4,
        "disc": radius < side / 8,
        "ring": abs(radius - side / 3) < 1.1,
        "grating": col // 2 % 2 == 0,
        "slanted grating": (row + col) // 3 % 2 == 0,
        "dots": (row % 12 < 2) & (col % 12 < 2),
        "holes": (row % 6 > 1) | (col % 6 > 1),
        "lettering": text,
        "filled": row >= 0,
    }


def mill(pattern, dose, dark=0.0, seed=0, n=100, yields=(1, 5)):
    """Counts of a steady beam on a rippled specimen."""
    rng, (row, col) = np.random.default_rng(seed), np.indices(pattern.shape)
    eta = np.interp(np.sin(row / 7) * np.cos(col / 11), (-1, 1), yields).ravel()
    pixels = np.repeat(np.arange(pattern.size), rng.poisson(dose * pattern.ravel()))
    lone = rng.integers(pattern.size * n, size=rng.poisson(dark * pattern.size))
    places = np.append(pixels * n + rng.integers(n, size=len(pixels)), lone)
    electrons = np.append(rng.poisson(eta[pixels]), np.ones(len(lone)))
    return np.bincount(places, electrons, pattern.size * n).astype("u1").reshape(*pattern.shape, n)
