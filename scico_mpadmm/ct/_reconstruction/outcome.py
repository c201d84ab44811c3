"""How the slices of a volume turned out, said once for them all."""

import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...optimize import ConvergenceWarning
from .misfit import MOST_MISFIT, warn_of_misfit

_PER_SLICE = ("converged", "iterations", "excluded", "tv_weight", "misfit")
_SETTLED = 100  # iterations after which a misfit is no longer that of an unfinished run


def collect_outcome(slices: Iterable[dict[str, Any]]) -> tuple[dict[str, list[Any]], list[str]]:
    """Return a list over the `slices` for each of their figures, and a summary of their notes."""
    outcome: dict[str, list[Any]] = {name: [] for name in _PER_SLICE}
    topics: dict[str, Counter[str]] = {}
    for fields in slices:
        for name, values in outcome.items():
            values.append(fields.get(name, 0.0))  # a blank slice has no misfit
        for note in map(str, fields.get("notes", ())):
            topics.setdefault(note.partition(":")[0], Counter())[note] += 1
    rows, notes = len(outcome["converged"]), []
    for variants in topics.values():
        varying = ", with figures that vary" if len(variants) > 1 else ""
        share = f" (in {variants.total()} of {rows} slices{varying})" if rows > 1 else ""
        notes.append(f"{variants.most_common(1)[0][0].removesuffix('.')}{share}.")
    return outcome, notes


def warn_of_outcome(
    outcome: dict[str, list[Any]], settings: dict[str, Any], shape: tuple[int, ...]
) -> None:
    """Warn of values that were left out, and of slices that are blank, unfinished or unfitting."""
    rows, values = shape[0], shape[1] * shape[2]
    converged, iterations, excluded, _, misfit = map(np.array, outcome.values())
    blank = excluded == values

    def which(chosen: np.ndarray) -> str:
        return "The image" if rows == 1 else f"{chosen.sum()} of {rows} slices"

    if excluded.any():
        warnings.warn(
            f"{excluded.sum()} of {rows * values} values were not measured (NaN, dead pixels, or "
            "counts at or below the dark level) and were left out of the data term.",
            stacklevel=3,
        )
    if blank.any():
        listed = ", ".join(map(str, np.flatnonzero(blank)[:10])) + ", ..." * int(blank.sum() > 10)
        warnings.warn(f"Slices with no measured value are stored as zeros: {listed}.", stacklevel=3)
    if settings["tol"] > 0 and (short := ~converged & ~blank).any():
        warnings.warn(
            f"{which(short)} did not reach tol={settings['tol']:g} within "
            f"maxiter={settings['maxiter']} iterations. The last iterate is stored.",
            ConvergenceWarning,
            stacklevel=3,
        )
    if (poor := (misfit > MOST_MISFIT) & (converged | (iterations >= _SETTLED))).any():
        subject = which(poor) if rows == 1 else f"The image, in {which(poor)},"
        warn_of_misfit(float(np.median(misfit[poor])), subject)
