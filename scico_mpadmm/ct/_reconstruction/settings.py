"""Checking the settings of a reconstruction, and filling in those left out."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scico.linop import LinearOperator

from ..._checks import integer, number
from ...rules._names import Penalty, as_rule
from .._projectors.radon import as_angles

MAXITER = 2000

_BYTES_A_PIXEL, _BYTES_A_VIEW_AND_LINE = 250, 300


def check_settings(
    shape: tuple[int, ...],
    angles: ArrayLike,
    *,
    size: int | None = None,
    pixel_size: float = 1.0,
    center: float | str | None = None,
    tv_weight: float | None = None,
    penalty: Penalty = "auto",
    maxiter: int = MAXITER,
    tol: float | None = None,
    nonnegative: bool = False,
    data_term: str = "l1",
    binning: int = 1,
    projector: Any = None,
) -> dict[str, Any]:
    """Return the settings of ``reconstruct`` for a sinogram of this `shape`, defaults resolved."""
    if len(shape) != 2 or not all(shape):
        raise ValueError(f"sinogram must have the shape (views, bins); got {tuple(shape)}.")
    views, bins = shape
    if len(as_angles(angles)) != views:
        hint = " It may need transposing." if np.size(angles) == bins else ""
        raise ValueError(
            f"angles has {np.size(angles)} values, but sinogram has {views} views.{hint}"
        )
    if data_term not in ("l1", "l2"):
        raise ValueError(f"data_term must be 'l1' or 'l2'; got {data_term!r}.")
    if integer("binning", binning) > bins:
        raise ValueError(f"binning must be at most the number of bins, {bins}; got {binning}.")
    as_rule(penalty)
    pixel_size = number("pixel_size", pixel_size, above=0)

    if projector is not None:
        _check_projector(projector, (views, bins // binning), size, center)
    else:
        size = integer(
            "size", max(2, round(bins // binning / pixel_size)) if size is None else size, least=2
        )
        _check_memory(size, views)
        if not (isinstance(center, str) and center == "auto"):
            center = number("center", (bins - 1) / 2 if center is None else center)
            if not -0.5 <= center <= bins - 0.5:
                raise ValueError(
                    f"center must be a bin index from 0 to {bins - 1}; got {center:g}."
                )
    if tv_weight is not None:
        tv_weight = number("tv_weight", tv_weight, above=0)
    elif data_term == "l1" and projector is None:
        tv_weight = default_weight(views, pixel_size)
    return {
        "size": size,
        "pixel_size": pixel_size,
        "center": center,
        "tv_weight": tv_weight,
        "penalty": penalty,
        "maxiter": integer("maxiter", maxiter),
        "tol": number("tol", _default_tol(views) if tol is None else tol, least=0),
        "nonnegative": bool(nonnegative),
        "data_term": data_term,
        "binning": int(binning),
    }


def default_weight(views: int, pixel_size: float) -> float:
    """Return the TV weight for the l1 data term.

    Each view pulls on a pixel with a force of up to 1 and, where it is noise, a random sign: in
    all, with the root of the number of views. Dividing by the pixel size gives an edge the same
    cost on any grid. The constant makes the weight 6 for the paper's geometry.
    """
    return math.sqrt(0.9 * views) / pixel_size


def _default_tol(views: int) -> float:
    """With very few views the objective is nearly flat, so a residual means a greater distance."""
    return max(2e-3 * min(views / 12, 1) ** 2, 1e-4)


def _check_projector(projector: Any, shape: tuple[int, int], size: Any, center: Any) -> None:
    if not isinstance(projector, LinearOperator):
        raise TypeError(
            f"projector must be a SCICO LinearOperator; got {type(projector).__name__}."
        )
    if tuple(projector.output_shape) != shape:
        raise ValueError(
            f"projector gives shape {projector.output_shape}, but sinogram has {shape}."
        )
    if size is not None and tuple(projector.input_shape) != (size, size):
        raise ValueError(f"size is {size}, but projector takes shape {projector.input_shape}.")
    if center is not None:
        raise ValueError("center cannot be given with projector, which has its own geometry.")


def _check_memory(size: int, views: int) -> None:
    need = _BYTES_A_PIXEL * size**2 + _BYTES_A_VIEW_AND_LINE * views * size
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # not every system can tell
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if need > min(limits):
        raise MemoryError(
            f"size {size} with {views} views needs about {need / 1e9:,.1f} GB of memory, and this "
            f"machine has {min(limits) / 1e9:.1f} GB. Lower size, or use binning."
        )
