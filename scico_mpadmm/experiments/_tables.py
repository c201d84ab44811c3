"""The paper's three tables, with our values beside the published ones."""

import csv
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from .._files import atomic_path
from . import _published
from ._sweep import ITERATIONS, RULES


@dataclass
class Table:
    """A value, and perhaps its standard deviation, for each problem and rule.

    Attributes:
        file: Name of the CSV file.
        title: What the values are.
        published: The paper's rows: of the values, and then of any deviations.
        cell: Writes a value and any deviation for the Markdown table.
        rows: Our rows, each a list of the values and then of any deviations.
    """

    file: str
    title: str
    published: Sequence[Mapping[str, Sequence[float]]]
    cell: Callable[..., str]
    rows: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def markdown(self) -> str:
        """Return the table under its title, with its columns aligned for a terminal too."""
        lines = [["problem", "source", *RULES]]
        for problem, ours in self.rows.items():
            lines.append([problem, "ours", *map(self.cell, *ours)])
            lines.append(["", "paper", *map(self.cell, *(p[problem] for p in self.published)), ""])
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        rows = (f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)
        return "\n".join([f"### {self.title}", "", *rows])

    def save(self, folder: Path, quick: bool) -> None:
        """Write the CSV file, keeping what an earlier run wrote there about other problems."""
        path, suffixes = folder / self.file, ["", "_std"][: len(self.published)]
        header = ["problem", "rule", *(a + b for a in ("ours", "paper") for b in suffixes), "size"]
        lines = [line for line in _earlier(path, header) if line[0] not in self.rows]
        for problem, ours in self.rows.items():
            columns: list[Any] = [*ours, *(p[problem] for p in self.published)]
            for rule, *values in zip_longest(RULES, *columns):
                cells = ["" if value is None else f"{value:.2e}" for value in values]
                lines.append([problem, rule, *cells, "quick" if quick else "full"])
        with atomic_path(path) as scratch, open(scratch, "w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerows([header, *lines])


class Tables:
    """The three tables, to which each study adds its rows."""

    def __init__(self) -> None:
        error = "{:.2e}".format
        self.from_one = Table(
            "error-from-one.csv",
            f"Relative error after {ITERATIONS} iterations, from rho = 1",
            [_published.ERROR_FROM_ONE],
            error,
        )
        self.median = Table(
            "median-error.csv",
            f"Relative error after {ITERATIONS} iterations, median over the starting rho",
            [_published.MEDIAN_ERROR],
            error,
        )
        self.seconds = Table(
            "run-time.csv",
            f"Seconds for {ITERATIONS} iterations, mean (standard deviation)",
            [_published.MEAN_SECONDS, _published.DEVIATION_SECONDS],
            lambda mean, deviation: f"{_two_digits(mean)} ({_two_digits(deviation)})",
        )
        self.all = self.from_one, self.median, self.seconds

    def add_errors(self, problem: str, curves: np.ndarray) -> None:
        """Add a row to both tables of errors, given `curves` by rule and start."""
        self.from_one.rows[problem] = [curves[:, curves.shape[1] // 2]]
        self.median.rows[problem] = [np.median(curves, axis=1)]

    def add_times(self, problem: str, seconds: np.ndarray) -> None:
        """Add a row to the table of run times, given `seconds` by rule and run."""
        self.seconds.rows[problem] = [seconds.mean(axis=1), seconds.std(axis=1)]


def _two_digits(value: float) -> str:
    return np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")


def _earlier(path: Path, header: list[str]) -> list[list[str]]:
    if not path.exists():
        return []
    lines = list(csv.reader(path.read_text("utf-8", "replace").splitlines()))
    return [line for line in lines[1:] if line] if lines[:1] == [header] else []
