"""What a study runs on, and the tables that it makes."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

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
        pictures = [picture for picture in self.pictures for _ in range(self.seeds)]
        with ThreadPoolExecutor(_THREADS) as pool:
            scores = list(pool.map(trial, pictures, itertools.count(1000 * salt)))
        return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}

    def compare(
        self, trial: Callable[..., Scores], cases: Mapping[str, Any], first_salt: int
    ) -> dict[str, Scores]:
        """The `average` of each case, which is the trial's first argument."""
        salted = enumerate(cases.items(), first_salt)
        return {name: self.average(partial(trial, case), salt) for salt, (name, case) in salted}

    def save(self, figure: Figure, name: str) -> None:
        with new_file(self.out / name) as target:
            save(figure, target.temporary)


class Table(NamedTuple):
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float]]

    @classmethod
    def of(cls, title: str, heading: str, cases: Mapping[Any, Mapping[str, Any]]) -> "Table":
        """A row for each case, and a column for each of its scores."""
        rows = [[name, *scores.values()] for name, scores in cases.items()]
        return cls(title, [heading, *next(iter(cases.values()))], rows)

    def cells(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.rows]

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.cells()]
        return f"## {self.title}\n\n" + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: str | float) -> str:
    if isinstance(value, str | int):
        return str(value)
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:#.3g}".removesuffix(".")
