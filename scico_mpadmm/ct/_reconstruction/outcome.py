"""How the slices of a volume turned out, said once for them all."""

import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ...optimize import ConvergenceWarning
from .misfit import MOST_MISFIT, SETTLED, warn_of_misfit
from .settings import Settings
from .tasks import Fields

_MOST_LISTED = 10  # blank slices, so that the warning stays a line


@dataclass
class Outcome:
    """The figures of the slices, in a list over them all for each, and a summary of their notes."""

    converged: list[bool] = field(default_factory=list)
    iterations: list[int] = field(default_factory=list)
    excluded: list[int] = field(default_factory=list)
    tv_weight: list[float] = field(default_factory=list)
    misfit: list[float] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def blank(self, shape: tuple[int, ...]) -> NDArray:
        """Tell for each slice, from sinograms of this `shape`, whether it had no measured value."""
        _, views, bins = shape
        return np.array(self.excluded) == views * bins


def collect_outcome(slices: Iterable[Fields]) -> Outcome:
    """Gather the figures and the notes of the `slices`, keeping none of their images."""
    outcome = Outcome()
    topics: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for fields in slices:
        outcome.converged.append(fields["converged"])
        outcome.iterations.append(fields["iterations"])
        outcome.excluded.append(fields["excluded"])
        outcome.tv_weight.append(fields["tv_weight"])
        outcome.misfit.append(fields.get("misfit", 0.0))  # a blank slice has none
        for note in map(str, fields.get("notes", ())):
            topic = note.partition(":")[0]
            topics[topic][note] += 1
    rows = len(outcome.converged)
    outcome.notes = [_summary(variants, rows) for variants in topics.values()]
    return outcome


def warn_of_outcome(
    outcome: Outcome, settings: Settings, shape: tuple[int, ...], coupled: bool
) -> None:
    """Warn of values that were left out, and of slices that are blank, unfinished or unfitting."""
    rows, views, bins = shape
    if excluded := sum(outcome.excluded):
        warnings.warn(
            f"{excluded} of {rows * views * bins} values were not measured (NaN, dead pixels, or "
            "counts with no beam) and were left out of the data term.",
            stacklevel=3,
        )

    blank = outcome.blank(shape)
    if blank.any():
        fate = "filled in from their neighbours" if coupled else "stored as zeros"
        warnings.warn(f"Slices with no measured value are {fate}: {_listed(blank)}.", stacklevel=3)

    converged = np.array(outcome.converged)
    short = ~converged & ~blank
    if settings.settled_tol > 0 and short.any():
        subject = "The image" if rows == 1 else _counted(short)
        warnings.warn(
            f"{subject} did not reach tol={settings.tol:g} within "
            f"maxiter={settings.maxiter} iterations. The last iterate is stored.",
            ConvergenceWarning,
            stacklevel=3,
        )

    misfit = np.array(outcome.misfit)
    settled = converged | (np.array(outcome.iterations) >= SETTLED)
    poor = settled & (misfit > MOST_MISFIT)
    if poor.any():
        subject = "The image" if rows == 1 else f"The image, in {_counted(poor)},"
        warn_of_misfit(float(np.median(misfit[poor])), subject)


def _summary(variants: Counter[str], rows: int) -> str:
    """Say the commonest of the notes on one topic, and how many of the slices have one."""
    commonest, _ = variants.most_common(1)[0]
    sentence = commonest.removesuffix(".")
    if rows == 1:
        return f"{sentence}."
    varying = ", with figures that vary" if len(variants) > 1 else ""
    return f"{sentence} (in {variants.total()} of {rows} slices{varying})."


def _counted(chosen: NDArray) -> str:
    return f"{chosen.sum()} of {len(chosen)} slices"


def _listed(chosen: NDArray) -> str:
    indices = [str(index) for index in np.flatnonzero(chosen)]
    if len(indices) > _MOST_LISTED:
        indices = [*indices[:_MOST_LISTED], "..."]
    return ", ".join(indices)
