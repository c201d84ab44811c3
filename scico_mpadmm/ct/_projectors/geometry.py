"""From the settings of a reconstruction to its projector."""

import math
from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from numpy.typing import NDArray
from scico import linop

from .base import Projector
from .fan import FanRadon
from .radon import Radon

_LOBES = 3  # of the Lanczos kernel by which a row is shifted, which then hardly blurs


@lru_cache(maxsize=2)
def projector_for(
    size: int,
    angles: tuple[float, ...],
    pixel_size: float,
    center: float,
    bins: int,
    distance: float = np.inf,
    centered: bool = False,
) -> Projector:
    """Return the projector of a geometry, which the slices of a volume share.

    The `distance` from the source to the detector is in bins, and infinite for parallel beams.
    """
    shape, views, y0 = (size, size), np.array(angles), -(center + 0.5)
    if np.isinf(distance):
        return Radon(shape, views, dx=pixel_size, y0=y0, det_count=bins, centered=centered)
    return FanRadon(shape, views, distance, distance, dx=pixel_size, y0=y0, det_count=bins)


def about_axes(
    build: Callable[[float, int], linop.LinearOperator], centers: NDArray, bins: int
) -> linop.LinearOperator:
    """Return a projector of a stack whose rows each have their own axis, at `centers`.

    It is what `build` gives for one axis and a wider detector, with each row shifted. Shifting the
    data in its place would spread their outliers and gaps.
    """
    middle = float(centers[0] + centers[-1]) / 2
    shifts = centers - middle
    if not shifts.any():
        return build(middle, bins)
    rim = math.ceil(np.abs(shifts).max()) + _LOBES
    wide = build(middle + rim, bins + 2 * rim)
    lag = np.arange(-rim, rim + 1) - shifts[:, None, None]
    kernel = np.sinc(lag) * np.sinc(lag / _LOBES) * (np.abs(lag) < _LOBES)
    kernel = jax.device_put((kernel / kernel.sum(-1, keepdims=True)).astype(wide.output_dtype))
    shift = linop.CircularConvolve(kernel, wide.output_shape, ndims=1)
    return linop.Slice(np.s_[..., 2 * rim :], wide.output_shape) @ shift @ wide
