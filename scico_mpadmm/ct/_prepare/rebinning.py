"""The rays of a fan as lines of a parallel scan."""

import numpy as np
from numpy.typing import NDArray

from .._projectors.arc import covered_arc
from .._projectors.lengths import Rays
from .._shapes import PerView, Sinogram


def as_parallel(
    sinogram: Sinogram, angles: PerView, rays: Rays, center: float
) -> tuple[NDArray, NDArray]:
    """Interpolate a gap-free fan scan to the parallel views that it holds in full, with angles.

    The axis stays at `center`. On a full turn each view has one exactly opposite.
    """
    arc, offsets = covered_arc(angles), np.arange(sinogram.shape[1]) - center
    lines, turns = rays.lines(offsets), -rays.slants(offsets)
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
