"""Checking the settings of a reconstruction, and filling in those left out."""

import math
from dataclasses import replace
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike
from scico.linop import LinearOperator

from ..._checks import flag, integer, number
from ...rules._names import as_rule
from .._projectors.base import as_angles
from .._projectors.fan import DISTANCES, LengthError, check_source, fan_distance
from .memory import check_memory
from .settings import Settings, default_weight, is_auto

_LEAST_SIZE = 2  # a single pixel has no gradient
_USUAL_TOL = 2e-3
_FEW_VIEWS = 12  # with fewer the objective is nearly flat, so a residual means a greater distance
_LEAST_TOL = 1e-4  # so that a scan of one or two views stops too


def check_settings(
    shape: tuple[int, ...],
    angles: ArrayLike,
    given: Settings,
    projector: LinearOperator | None = None,
) -> Settings:
    """Check the `given` settings for a sinogram of this `shape`, and fill in their defaults.

    The result holds Python's own types, which JSON can store. What depends on the data is left to
    ``infer_settings``: an ``"auto"`` stays, and the default `size` is the detector's width even for
    a half acquisition.
    """
    views, bins = _views_and_bins(shape, angles)
    if given.data_term not in ("l1", "l2"):
        raise ValueError(f"data_term must be 'l1' or 'l2'; got {given.data_term!r}.")
    binning = _checked_binning(given.binning, bins)
    as_rule(given.penalty)  # only for its errors: a name must stay a name to be stored
    settings = replace(
        given,
        binning=binning,
        pixel_size=number("pixel_size", given.pixel_size, above=0),
        rings=_checked_rings(given.rings),
        direction=_checked_direction(given.direction),
        centered=flag("centered", given.centered),
    )
    settings = _with_checked_lengths(settings)

    if projector is None:
        settings = _with_checked_grid(settings, views, bins)
    else:
        _check_projector(projector, (views, bins // binning), settings)
    return replace(
        settings,
        tv_weight=_checked_weight(settings, views, projector),
        maxiter=integer("maxiter", given.maxiter),
        tol=_checked_tol(given.tol, views),
        nonnegative=bool(given.nonnegative),
    )


def _views_and_bins(shape: tuple[int, ...], angles: ArrayLike) -> tuple[int, int]:
    """Return the shape of a sinogram, if it is one and has an angle for each view."""
    if len(shape) != 2 or not all(shape):
        raise ValueError(f"sinogram must have the shape (views, bins); got {tuple(shape)}.")
    views, bins = shape
    count = len(as_angles(angles))
    if count != views:
        hint = " It may need transposing." if count == bins else ""
        raise ValueError(f"angles has {count} values, but sinogram has {views} views.{hint}")
    return views, bins


def _checked_binning(binning: int, bins: int) -> int:
    factor = integer("binning", binning)
    if factor > bins:
        raise ValueError(f"binning must be at most the number of bins, {bins}; got {binning}.")
    return factor


def _checked_rings(rings: bool | str) -> bool | str:
    if is_auto(rings):
        return rings
    if isinstance(rings, bool | np.bool_):
        return bool(rings)
    raise ValueError(f"rings must be 'auto', True or False; got {rings!r}.")


def _checked_direction(direction: int | str) -> int | str:
    if is_auto(direction):
        return direction
    if isinstance(direction, Real) and abs(direction) == 1:
        return int(direction)
    raise ValueError(f"direction must be 'auto', 1 or -1; got {direction!r}.")


def _with_checked_lengths(settings: Settings) -> Settings:
    # This refuses lengths that no scanner can have.
    fan_distance(settings.source_distance, settings.detector_distance, settings.bin_size)
    return replace(
        settings,
        bin_size=_float_or_none(settings.bin_size),
        source_distance=_float_or_none(settings.source_distance),
        detector_distance=_float_or_none(settings.detector_distance),
    )


def _float_or_none(length: float | None) -> float | None:
    return None if length is None else float(length)


def _with_checked_grid(settings: Settings, views: int, bins: int) -> Settings:
    """Check the image's size and the axis. By default they span and halve the detector."""
    size = settings.size
    if size is None:
        spanning = round(bins // settings.binning / settings.pixel_size)
        size = max(_LEAST_SIZE, spanning)
    size = integer("size", size, least=_LEAST_SIZE)
    check_memory(size, views, f"size {size}")
    _check_clearance(size, settings)
    return replace(settings, size=size, center=_checked_center(settings.center, bins))


def _check_clearance(size: int, settings: Settings) -> None:
    """Refuse a fan's source or detector inside an image of this `size`.

    A detector exactly at the axis is allowed, since data are often rescaled to such a one.
    """
    source = settings.source_distance
    detector = settings.detector_distance
    if source is None or detector is None:
        return
    width = size * settings.pixel_size * settings.binning * settings.length_at_axis
    check_source(source, width / math.sqrt(2))
    if 0 < detector - source < width / 2:
        raise LengthError(
            f"detector_distance ({detector:g}) puts the detector inside the image: it is "
            f"{detector - source:.4g} beyond source_distance, and the image reaches "
            f"{width / 2:.4g} from the axis. Both are measured from the source. If they are right, "
            "lower size.",
            DISTANCES,
        )


def _checked_center(center: float | str | None, bins: int) -> float | str:
    if center is None:
        return (bins - 1) / 2
    if is_auto(center):
        return center
    index = number("center", center)
    if not -0.5 <= index <= bins - 0.5:
        raise ValueError(f"center must be a bin index from 0 to {bins - 1}; got {index:g}.")
    return index


def _check_projector(projector: object, shape: tuple[int, int], settings: Settings) -> None:
    """Refuse a user's projector that does not give this `shape`, or that settings contradict."""
    if not isinstance(projector, LinearOperator):
        raise TypeError(
            f"projector must be a SCICO LinearOperator; got {type(projector).__name__}."
        )
    if tuple(projector.output_shape) != shape:
        raise ValueError(
            f"projector gives shape {projector.output_shape}, but sinogram has {shape}."
        )
    size = settings.size
    if size is not None and tuple(projector.input_shape) != (size, size):
        raise ValueError(f"size is {size}, but projector takes shape {projector.input_shape}.")
    geometry = {
        "center": settings.center,
        "direction": None if is_auto(settings.direction) else settings.direction,
        "bin_size": settings.bin_size,
        "source_distance": settings.source_distance,
        "detector_distance": settings.detector_distance,
    }
    for name, value in geometry.items():
        if value is not None:
            raise ValueError(f"{name} cannot be given with projector, which has its own geometry.")


def _checked_weight(
    settings: Settings, views: int, projector: LinearOperator | None
) -> float | None:
    """Return the TV weight; ``None`` if it depends on the noise or on a projector's gain."""
    if settings.tv_weight is not None:
        return number("tv_weight", settings.tv_weight, above=0)
    if settings.data_term == "l1" and projector is None:
        return default_weight(views, settings.pixel_size)
    return None


def _checked_tol(tol: float | None, views: int) -> float:
    if tol is not None:
        return number("tol", tol, least=0)
    share = min(views / _FEW_VIEWS, 1)
    return max(_USUAL_TOL * share**2, _LEAST_TOL)
