"""Proposing a rotation axis from views that hold the whole object.

The centroid of such a view is ``center + a cos(angle) + b sin(angle)``, so a few of them at any
angles give the axis by a linear fit.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from ..._shapes import PerView, Sinogram
from ..gaps import noise_level


class AxisEstimate(NamedTuple):
    """A position of the axis and its standard error, in bins."""

    center: float
    error: float


def holds_whole_object(views: Sinogram) -> NDArray:
    """Tell for each view whether both its ends see air: they are alike, and level or at zero."""
    width = max(2, views.shape[1] // 40)
    contrast = np.median(np.ptp(views, axis=1))
    noise = noise_level(views)
    whole = np.ones(len(views), bool)
    levels = []
    for side in (views, views[:, ::-1]):
        outer = np.median(side[:, :width], axis=1)
        inner = np.median(side[:, width : 2 * width], axis=1)
        empty = np.abs(side[:, :2]).min(axis=1) < 0.02 * contrast + 2 * noise
        whole &= empty | (np.abs(inner - outer) < 0.005 * contrast + 5 * noise / np.sqrt(width))
        levels.append(outer)
    return whole & (np.abs(levels[0] - levels[1]) < 0.1 * contrast + 4 * noise)


def without_air(sinogram: Sinogram) -> NDArray:
    """Subtract the level of the air from each view, and set the air itself to zero."""
    views, bins = sinogram.shape
    width = max(1, bins // 100)
    position = np.linspace(0, 1, bins)
    noise = noise_level(sinogram)
    air = np.zeros(sinogram.shape, bool)
    air[:, :width] = air[:, -width:] = True
    left, right = air & (position < 0.5), air & (position > 0.5)
    for _ in range(3):
        # Each view has its own level, as the beam flickers. All share one slope.
        (x0, y0), (x1, y1) = (
            [np.nanmedian(np.where(side, z, np.nan), axis=1) for z in (position, sinogram)]
            for side in (left, right)
        )
        slope = np.median((y1 - y0) / (x1 - x0))
        flat = sinogram - slope * position
        flat -= np.nanmedian(np.where(left | right, flat, np.nan), axis=1, keepdims=True)
        smooth = ndimage.uniform_filter1d(flat, 5, axis=1)
        smooth *= np.sign(np.sum(smooth**3))  # phase shifts are negative
        solid = smooth > max(2.5 * noise, 0.002 * smooth.max())
        solid = ndimage.binary_dilation(solid, np.ones((1, 2 * width + 3), bool))
        left = (np.cumsum(solid, axis=1) == 0) & solid.any(axis=1, keepdims=True)
        right = (np.cumsum(solid[:, ::-1], axis=1) == 0)[:, ::-1] & solid.any(axis=1, keepdims=True)
        left[:, 0] = right[:, -1] = True
    return np.where(left | right, 0.0, flat)


def fit_centroids(sinogram: Sinogram, angles: PerView) -> AxisEstimate | None:
    """Fit a sinusoid to the centroids of the views, giving stray ones little weight.

    Args:
        sinogram: Views that hold the whole object, :func:`without_air`.
        angles: Angle of each view.
    """
    sinogram = sinogram * np.sign(sinogram.sum())
    mass = sinogram.sum(axis=1)
    keep = mass > 0.5 * max(np.median(mass), 0.0)  # drops frames taken with the shutter closed
    if keep.sum() < 2:
        return None
    mass, angles = mass[keep], angles[keep]
    centroids = sinogram[keep] @ np.arange(sinogram.shape[1]) / mass
    design = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    # Every view has the same mass. What one lacks or has to spare may have moved its centroid.
    imbalance = np.abs(mass / np.median(mass) - 1)
    weights = trust = 1 / np.hypot(1, imbalance / (3 * np.median(imbalance) + 1e-6))
    for _ in range(20):
        inverse = np.linalg.pinv(design * weights[:, None], rcond=1e-6) * weights
        residual = np.abs(centroids - design @ (inverse @ centroids))
        limit = 3 * np.median(residual) + 1e-6
        weights = trust / np.hypot(1, residual / limit)
    if not np.allclose(inverse[0] @ design, [1, 0, 0], atol=1e-3):
        return None  # these angles cannot tell a shifted axis from a shifted object
    spare = len(mass) - 3
    scatter = np.sqrt(np.sum((weights * residual) ** 2) / spare) if spare > 0 else 0.5
    error = np.hypot(scatter, np.median(imbalance) * sinogram.shape[1] / 20)
    error *= np.linalg.norm(inverse[0])
    center = float(inverse[0] @ centroids)
    return AxisEstimate(center, float(error)) if 0 <= center <= sinogram.shape[1] - 1 else None
