"""The paper's tables, with our values beside the published ones."""

import csv
from collections.abc import Callable, Collection, Mapping, Sequence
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
        unlike: The problems that the paper measures in another way. Its rows are not shown
            beside ours, but stay in the CSV file for the programs that read them.
        rows: Our rows, each a list of the values and then of any deviations.
    """

    file: str
    title: str
    published: Sequence[Mapping[str, Sequence[float]]]
    cell: Callable[..., str]
    unlike: Collection[str] = ()
    rows: dict[str, list[np.ndarray]] = field(default_factory=dict)

    def markdown(self) -> str:
        """Return the table under its title, with its columns aligned for a terminal too."""
        lines = [["problem", "source", *RULES]]
        for problem, ours in self.rows.items():
            lines.append([problem, "ours", *map(self.cell, *ours)])
            if problem not in self.unlike:
                theirs = (part[problem] for part in self.published)
                lines.append(["", "paper", *map(self.cell, *theirs), ""])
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
    """The tables, to which each study adds its rows."""

    def __init__(self) -> None:
        error = "{:.2e}".format
        self.from_one = Table(
            "error-from-one.csv",
            f"Relative error of x after {ITERATIONS} iterations, from rho = 1",
            [_published.ERROR_FROM_ONE],
            error,
            unlike=[_published.CT],
        )
        self.median = Table(
            "median-error.csv",
            f"Relative error of x after {ITERATIONS} iterations, median over the starting rho",
            [_published.MEDIAN_ERROR],
            error,
            unlike=[_published.CT],
        )
        self.gap = Table(
            "objective-gap.csv",
            f"Objective gap F(x)/F* - 1 after {ITERATIONS} iterations, which we infer to be the "
            "paper's measure for CT",
            [_published.CT_GAP],
            error,
        )
        self.seconds = Table(
            "run-time.csv",
            f"Seconds for {ITERATIONS} iterations, mean (standard deviation)",
            [_published.MEAN_SECONDS, _published.DEVIATION_SECONDS],
            lambda mean, deviation: f"{_two_digits(mean)} ({_two_digits(deviation)})",
        )
        self.all = self.from_one, self.median, self.gap, self.seconds

    def filled(self) -> list[Table]:
        """Return those that have any rows."""
        return [table for table in self.all if table.rows]

    def add_errors(self, problem: str, curves: np.ndarray) -> None:
        """Add a row to both tables of errors, given `curves` by rule and start."""
        self.from_one.rows[problem] = [curves[:, curves.shape[1] // 2]]
        self.median.rows[problem] = [np.median(curves, axis=1)]

    def add_gaps(self, curves: np.ndarray) -> None:
        """Fill the table of the CT problem's gaps, given `curves` by rule and start."""
        self.gap.rows[_published.GAP_FROM_ONE] = [curves[:, curves.shape[1] // 2]]
        self.gap.rows[_published.MEDIAN_GAP] = [np.median(curves, axis=1)]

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
