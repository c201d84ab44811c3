"""Checking the settings of a reconstruction, and filling in those left out."""

import math
import os
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scico.linop import LinearOperator

from ..._checks import integer, number
from ...rules._names import Penalty, as_rule
from .._projectors.base import as_angles
from .._projectors.fan import check_source, fan_distance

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
    rings: bool | str = "auto",
    bin_size: float | None = None,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    direction: int | str = "auto",
    projector: Any = None,
) -> dict[str, Any]:
    """Return the settings of ``reconstruct`` for a sinogram of this `shape`, defaults resolved.

    What depends on the data is left to ``infer_settings``: an ``"auto"`` stays, and the default
    `size` is the detector's width even for a half acquisition.
    """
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
    if not (isinstance(rings, bool | np.bool_) or _is_auto(rings)):
        raise ValueError(f"rings must be 'auto', True or False; got {rings!r}.")
    if not (_is_auto(direction) or (isinstance(direction, Real) and abs(direction) == 1)):
        raise ValueError(f"direction must be 'auto', 1 or -1; got {direction!r}.")
    lengths = {
        "bin_size": bin_size,
        "source_distance": source_distance,
        "detector_distance": detector_distance,
    }
    fan = math.isfinite(distance_in_bins(lengths))
    lengths = {name: None if value is None else float(value) for name, value in lengths.items()}

    if projector is not None:
        geometry = {"center": center, "direction": None if _is_auto(direction) else direction}
        _check_projector(projector, (views, bins // binning), size, geometry | lengths)
    else:
        size = integer(
            "size", max(2, round(bins // binning / pixel_size)) if size is None else size, least=2
        )
        check_memory(size, views, f"size {size}")
        if fan:
            _check_clearance(size * pixel_size * binning * length_at_axis(lengths), lengths)
        if not _is_auto(center):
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
        "rings": rings if _is_auto(rings) else bool(rings),
        **lengths,
        "direction": direction if _is_auto(direction) else int(direction),
    }


def distance_in_bins(settings: dict[str, Any]) -> float:
    """Return the distance from the source to the detector before binning; infinity if parallel."""
    return fan_distance(
        *(settings[k] for k in ("source_distance", "detector_distance", "bin_size"))
    )


def length_at_axis(settings: dict[str, Any]) -> float:
    """Return the width of a bin as seen at the axis, before binning, in the unit of `bin_size`."""
    source, detector = settings["source_distance"], settings["detector_distance"]
    return (settings["bin_size"] or 1.0) * (1.0 if source is None else source / detector)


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


def _is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def _check_clearance(width: float, lengths: dict[str, Any]) -> None:
    """Refuse a source or a detector inside an image of this `width`.

    A detector exactly at the axis is allowed, since data are often rescaled to such a one.
    """
    source, detector = lengths["source_distance"], lengths["detector_distance"]
    check_source(source, width / math.sqrt(2))
    if 0 < detector - source < width / 2:
        raise ValueError(
            f"detector_distance ({detector:g}) puts the detector inside the image: it is "
            f"{detector - source:.4g} beyond source_distance, and the image reaches "
            f"{width / 2:.4g} from the axis. Both are measured from the source. If they are right, "
            "lower size."
        )


def _check_projector(
    projector: Any, shape: tuple[int, int], size: Any, geometry: dict[str, Any]
) -> None:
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
    for name, value in geometry.items():
        if value is not None:
            raise ValueError(f"{name} cannot be given with projector, which has its own geometry.")


def check_memory(size: int, views: int, subject: str) -> None:
    """Refuse a grid of this `size`, which the message calls `subject`, if it cannot fit."""
    need = _BYTES_A_PIXEL * size**2 + _BYTES_A_VIEW_AND_LINE * views * size
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # not every system can tell
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # a container's limit
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    if need > min(limits):
        raise MemoryError(
            f"{subject} with {views} views needs about {need / 1e9:,.1f} GB of memory, and this "
            f"machine has {min(limits) / 1e9:.1f} GB. "
            "Lower size, raise pixel_size, or use binning."
        )
