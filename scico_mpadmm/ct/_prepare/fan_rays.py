"""The rays of a fan as lines of a parallel scan, and whether they can be those of one object."""

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from .._projectors.arc import covered_arc

_COARSE_BINS, _BLOBS_ACROSS = 24, 25
_RIDGE = 1e-5  # relative to the mean of the normal matrix's diagonal


def ray_lines(offsets: NDArray, angles: NDArray, distance: float) -> tuple[NDArray, NDArray]:
    """Return each ray's signed distance from the axis, and the angle of its parallel view.

    Args:
        offsets: Where the rays meet the detector, in bins from the axis.
        angles: Angles of their views, in a shape that broadcasts with `offsets`.
        distance: From the source to the detector in bins; infinity for parallel beams.
    """
    tilt = np.arctan(offsets / distance)
    return offsets * np.cos(tilt), angles - tilt


def as_parallel(
    sinogram: NDArray, angles: NDArray, distance: float, center: float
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


def coarse_misfit(sinogram: NDArray, angles: NDArray, distance: float, center: float) -> float:
    """Return the squared misfit of the blurred views to the smooth object that suits them best.

    Blurring removes the noise, and leaves so few unknowns that they are solved for directly.
    """
    bins = sinogram.shape[1]

    def blur(count: int) -> NDArray:
        apart = (np.arange(count) + 0.5) / count * _COARSE_BINS - np.arange(_COARSE_BINS)[:, None]
        weights = np.exp(-((apart - 0.5) ** 2) / 2) * np.sin(
            np.pi * (np.arange(count) + 0.5) / count
        )
        return weights / count

    rays = 3 * _COARSE_BINS
    offsets = (np.arange(rays) + 0.5) * bins / rays - 0.5 - center
    lines, turned = ray_lines(offsets, angles[:, None], distance)
    grid, spacing = np.linspace(-1.25, 1.25, _BLOBS_ACROSS, retstep=True)
    x, y = (z[np.hypot(grid[:, None], grid) <= 1.26] for z in np.meshgrid(grid, grid))
    apart = np.cos(turned)[..., None] * x + np.sin(turned)[..., None] * y
    apart -= lines[:, None] / np.abs(lines).max()
    model = blur(rays) @ np.exp(-((apart / (0.7 * spacing)) ** 2) / 2)
    data = sinogram @ blur(bins).T
    # What all views share may be the detector's stripes, and tells nothing of the geometry.
    model, data = (model - model.mean(axis=0)).reshape(data.size, -1), data - data.mean(axis=0)
    normal = model.T @ model
    normal += _RIDGE * (normal.diagonal().mean() or 1.0) * np.eye(len(normal))
    projected = model.T @ data.ravel()
    explained = projected @ linalg.cho_solve(linalg.cho_factor(normal), projected)
    floor = 1e-8 * np.sum(
        (sinogram @ blur(bins).T) ** 2
    )  # for an object that looks alike all round
    return float(np.sum(data**2) - explained + floor)
