"""How far the object reaches from the axis, even where the detector does not see its end."""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from .._projectors.arc import covered_arc
from .._projectors.lengths import Rays
from .._shapes import PerBin, PerView, Sinogram
from .gaps import noise_level
from .outliers import cleaned, sample_views

_VIEWS = 60
_FAINT = 0.05  # share of the deepest shadow below which a bin counts as air
_SURROUNDINGS = 1.3  # grid for a shadow that is level at the ends, in widths of the detector
_FARTHEST = 2.0  # an object is followed to this multiple of the distance at which the detector ends


class Shadow:
    """The ends of the object's shadow in some views of a scan.

    Args:
        sinogram: Line integrals of (views, bins), with NaN for gaps.
        angles: Angle of each view.
        center: The rotation axis as a bin index.
        rays: The beam.

    Attributes:
        needed: Side, in bins, of the least square about the axis that holds the object.
        swept: Width of the field in bins: the detector's, or in a half acquisition twice that of
            its longer side.
    """

    def __init__(self, sinogram: Sinogram, angles: PerView, center: float, rays: Rays) -> None:
        bins, full = sinogram.shape[1], covered_arc(angles).full
        self.needed, self.swept = 0.0, float(bins)
        views, angles = sample_views(sinogram, angles, _VIEWS)
        if not len(views):
            return
        # Cleaning takes a few bins of pure air at the detector's end for outliers.
        unspoilt = ndimage.maximum_filter1d(np.nan_to_num(views, nan=np.inf), 3, axis=1)
        unspoilt[:, [0, -1]] = views[:, [0, -1]]
        views = np.fmin(cleaned(views), unspoilt)
        noise = noise_level(views)
        views = ndimage.median_filter(views, (1, max(1, bins // 100) * 2 + 1), mode="nearest")
        views = views - (level := _level_at_ends(views, noise))
        faint = _FAINT * np.median(views.max(axis=1)) + 3 * noise
        offsets = np.arange(bins) - center
        longer = max(center, bins - 1 - center) + 0.5
        if level > faint:  # a medium around the object, which would pile up at the grid's edge
            self.needed = _SURROUNDINGS * 2 * longer
        # No object casts a negative shadow, so the beam is uneven by at least the deepest dip.
        faint = max(faint, -np.median(views.min(axis=1)) - max(level, 0))
        for side in (-1, 1):
            outward, values = (side * offsets)[::side], views[:, ::side]
            if full and outward[-1] < 0.8 * longer:  # the other side sees the same and more
                cut = np.mean(values[:, -1] > faint) > 0.25
                self.swept = 2 * longer if cut else self.swept
                continue
            lines = side * rays.lines(side * outward)
            ends = _shadow_ends(values[:, lines > 0], lines[lines > 0], faint)
            # Outliers that outlast the cleaning do not recur in the neighbouring views.
            usual = ndimage.median_filter(ends, 5 if len(ends) >= 16 else 3, mode="mirror")
            ends = np.minimum(ends, usual)
            slants = side * np.arcsin(np.minimum(ends / np.hypot(*rays), 1))
            turned = angles - slants - rays.slants(np.zeros(()))
            sides = 2 * ends / (np.abs(np.cos(turned)) + np.abs(np.sin(turned)))
            self.needed = max(self.needed, float(np.quantile(sides, 0.97, method="lower")))


def _level_at_ends(views: Sinogram, noise: float) -> float:
    """Return the level of an end of the detector that is the lowest and flat, or else 0."""
    width = max(3, views.shape[1] // 20)
    outer, inner = min(
        (np.median(side[:, :width]), np.median(side[:, width : 2 * width]))
        for side in (views, views[:, ::-1])
    )
    contrast = np.median(views.max(axis=1)) - outer
    level = abs(inner - outer) < 0.01 * contrast + noise / np.sqrt(width)
    return float(outer) if level and outer < contrast else 0.0


def _shadow_ends(values: Sinogram, lines: PerBin, faint: float) -> NDArray:
    """Return where each view's shadow ends, given its `values` on `lines` outward from the axis."""
    if len(lines) < 4:
        return np.zeros(len(values))
    solid = ndimage.minimum_filter1d(values, 3, axis=1, mode="nearest") > faint
    ends = np.where(solid, np.minimum(lines + 1, lines[-1]), 0).max(axis=1)
    # The shadow of a round object ends where its square, a straight line in t^2, comes to zero.
    outer = max(3, len(lines) // 3)
    slope, level = np.polyfit(lines[-outer:] ** 2, values[:, -outer:].T ** 2, 1)
    cut, farthest = solid[:, -1], _FARTHEST * lines[-1]
    if cut.any():
        at_end = np.maximum(level + slope * lines[-1] ** 2, 0)
        fall = np.maximum(-np.median(slope[cut]), 1e-9 * faint**2 / farthest**2)
        ends = np.where(cut, np.sqrt(lines[-1] ** 2 + at_end / fall), ends)
    return np.minimum(ends, farthest)
