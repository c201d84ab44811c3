"""How the slices of a volume turned out, said once for them all."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...._checks import warn
from ..._shapes import PerRow
from ..._slice.result import Reconstruction, warn_of_maxiter, warn_of_misfit
from ..plan import VolumePlan

_MOST_LISTED = 10  # blank slices, so that the warning stays a line


@dataclass(frozen=True, eq=False)
class VolumeResult:
    """What :func:`reconstruct_volume` wrote.

    Attributes:
        path: The output file.
        shape: Shape of the array in it: (slices, size, size), or (size, size) for one slice.
        settings: The arguments with which :func:`reconstruct` gives any of the slices again, unless
            they were solved together or back projected. If the axis is tilted, take its `center`
            from `centers`.
        converged: For each slice, whether it reached its stop.
        iterations: For each slice, the number of iterations.
        excluded: For each slice, the number of values left out as not measured.
        centers: For each slice, the rotation axis.
        misfit: For each slice, the size of its residual over that of the noise.
        notes: Sentences that say what was inferred from the data.
        tv_weight: For each slice, the TV weight used.

    A filtered back projection fits nothing, so its `iterations`, `misfit` and `tv_weight` are 0.
    """

    path: Path
    shape: tuple[int, ...]
    settings: dict[str, Any]
    converged: NDArray
    iterations: NDArray
    excluded: NDArray
    centers: NDArray
    misfit: NDArray
    notes: tuple[str, ...]
    tv_weight: NDArray = field(default_factory=lambda: np.empty(0))


def summarise(slices: Iterable[Reconstruction], plan: VolumePlan, path: Path) -> VolumeResult:
    """Gather the figures and the notes of the `slices`, keeping none of their images."""
    figures = []
    topics: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for one in slices:
        figures.append((one.converged, one.iterations, one.excluded, one.misfit, one.tv_weight))
        for note in one.notes:
            topics[note.partition(":")[0]][note] += 1
    converged, iterations, excluded, misfit, tv_weight = map(np.array, zip(*figures, strict=True))
    rows, size = len(figures), plan.settings.size
    return VolumeResult(
        path=path,
        shape=(size, size) if rows == 1 else (rows, size, size),
        settings=plan.settings.as_keywords(),
        converged=converged,
        iterations=iterations,
        excluded=excluded,
        centers=plan.centers,
        misfit=misfit,
        notes=(*plan.notes, *(_summary(variants, rows) for variants in topics.values())),
        tv_weight=tv_weight,
    )


def blank_rows(result: VolumeResult, plan: VolumePlan) -> PerRow:
    """Tell for each slice whether its row has no measured value."""
    return result.excluded == len(plan.angles) * plan.bins


def warn_of_slices(result: VolumeResult, plan: VolumePlan) -> None:
    """Warn of values that were left out, and of slices that are blank, unfinished or unfitting."""
    rows, is_solved = len(plan.rows), plan.method == "tv"
    if excluded := result.excluded.sum():
        warn(
            f"{excluded} of {rows * len(plan.angles) * plan.bins} values were not measured (NaN, "
            "dead pixels, or counts with no beam) and were "
            f"{'left out of the data term' if is_solved else 'interpolated'}."
        )
    blank = blank_rows(result, plan)
    if blank.any():
        fate = (
            "filled in from their neighbours" if plan.coupling and is_solved else "stored as zeros"
        )
        warn(f"Slices with no measured value are {fate}: {_listed(blank)}.")
    short = ~result.converged & ~blank
    if plan.settings.tol != 0 and short.any():
        subject = "The image" if rows == 1 else f"{short.sum()} of {rows} slices"
        warn_of_maxiter(subject, plan.settings)
    warn_of_misfit(result.misfit, result.converged, result.iterations)


def _summary(variants: Counter[str], rows: int) -> str:
    """Say the commonest of the notes on one topic, and how many of the slices have one."""
    commonest, _ = variants.most_common(1)[0]
    sentence = commonest.removesuffix(".")
    if rows == 1:
        return f"{sentence}."
    varying = ", with figures that vary" if len(variants) > 1 else ""
    return f"{sentence} (in {variants.total()} of {rows} slices{varying})."


def _listed(chosen: PerRow) -> str:
    indices = [str(index) for index in np.flatnonzero(chosen)]
    if len(indices) > _MOST_LISTED:
        indices = [*indices[:_MOST_LISTED], "..."]
    return ", ".join(indices)
