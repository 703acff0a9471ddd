"""What a study runs on, and the tables that it makes."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from pbmstream.formats.exporters.figures import save
from pbmstream.storage.paths import new_file

Scores = dict[str, float]
_THREADS = 2  # each holds up to a gigabyte of counts


@dataclass(frozen=True)
class Plan:
    pictures: Sequence[np.ndarray]
    seeds: int
    trial_pixels: int  # for each point of the one-pixel experiments
    out: Path

    def describe(self) -> str:
        sizes = ", ".join("×".join(map(str, picture.shape)) for picture in self.pictures)
        return f"Means are over {self.seeds} seed(s) on each of these images: {sizes}."

    def average(self, trial: Callable[[np.ndarray, int], Scores], salt: int) -> Scores:
        """The mean scores over each picture and seed. No two trials share a seed."""
        cases = list(itertools.product(self.pictures, range(self.seeds)))
        with ThreadPoolExecutor(_THREADS) as pool:
            seeds = itertools.count(1000 * salt)
            return _means(pool.map(trial, (picture for picture, _ in cases), seeds))

    def save(self, figure: Figure, name: str) -> None:
        with new_file(self.out / name) as target:
            save(figure, target.temporary)


def _means(trials: Iterable[Scores]) -> Scores:
    scores = list(trials)
    return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    def cells(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.rows]

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.cells()]
        return f"## {self.title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: str | float) -> str:
    if isinstance(value, str | int):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:#.3g}".removesuffix(".")
