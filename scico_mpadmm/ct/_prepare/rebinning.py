"""The rays of a fan as lines of a parallel scan."""

import numpy as np
from numpy.typing import NDArray

from .._projectors.arc import covered_arc
from .._shapes import AnyShape, PerBin, PerView, Sinogram


def ray_lines(offsets: PerBin, angles: AnyShape, distance: float) -> tuple[NDArray, NDArray]:
    """Return each ray's signed distance from the axis, and the angle of its parallel view.

    Args:
        offsets: Where the rays meet the detector, in bins from the axis.
        angles: Angles of their views, in a shape that broadcasts with `offsets`.
        distance: From the source to the detector in bins; infinity for parallel beams.
    """
    fan_angle = np.arctan(offsets / distance)
    return offsets * np.cos(fan_angle), angles - fan_angle


def as_parallel(
    sinogram: Sinogram, angles: PerView, distance: float, center: float
) -> tuple[NDArray, NDArray]:
    """Interpolate a gap-free fan scan to the parallel views that it holds in full, with angles.

    The axis stays at `center`. On a full turn each view has one exactly opposite.
    """
    arc, offsets = covered_arc(angles), np.arange(sinogram.shape[1]) - center
    lines, turns = ray_lines(offsets, np.zeros(()), distance)
    if arc.full:
        wanted = np.linspace(0, 2 * np.pi, len(angles) + len(angles) % 2, endpoint=False)
    else:
        last = min(arc.span + turns.min(), turns.max() + 2 * np.pi)
        wanted = np.arange(turns.max(), last, np.pi / np.ceil(np.pi / arc.step))
    columns = [
        np.interp(wanted - turn, arc.positions, column, period=2 * np.pi)
        for turn, column in zip(turns, sinogram.T, strict=True)
    ]
    views = [np.interp(offsets, lines, view) for view in np.transpose(columns)]
    return np.reshape(views, (len(wanted), len(offsets))), arc.start + wanted
