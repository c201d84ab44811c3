"""Measuring how the beam changes during a scan, from the air at the ends of the detector.

A weaker beam adds the same amount to every line integral of a view, and the air shows that amount.
The care goes into not taking the edge of a wide object for air.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

_WORTH_LEVELLING = 0.02  # share of the object's contrast
_DIMMEST_BEAM = 1.0  # the largest constant that is put down to flats taken in another beam


def air_levels(sinograms: NDArray, *, with_flats: bool) -> NDArray | None:
    """Return the line integral of the air in each view, if it is visible and not zero.

    Args:
        sinograms: Line integrals of a few rows, (rows, views, bins), with the views in the order
            in which they were taken.
        with_flats: Whether they were normalised by flats, whose beam may not have been the scan's.
    """
    rows = [row for row in map(_without_gaps, sinograms) if row.shape[1] >= 16 and len(row) > 2]
    # Air is known only beside an object. A patch without one may as well lie inside it.
    if not any(map(_shows_object, rows)):
        return None
    contrast = max(float(np.ptp(np.percentile(row - _means(row), [1, 99]))) for row in rows)
    ends = [_air_at_ends(row, contrast, with_flats) for row in rows]
    strips = np.array([strip for pair in ends for strip in pair])
    if not strips.size:
        return None
    levels, noise = _combined(strips)
    if np.abs(levels).max() < max(_WORTH_LEVELLING * contrast, 5 * noise, 1e-6):
        return None
    # An object that lies between two ends in air has the same mass in every view.
    whole = [_means(row)[:, 0] for row, pair in zip(rows, ends, strict=True) if len(pair) == 2]
    if whole:
        mass = np.mean(whole, axis=0)
        if np.std(mass - levels) > np.std(mass) + 2 * noise + 0.002 * contrast:
            return None
    return levels


def _without_gaps(sinogram: NDArray) -> NDArray:
    """Drop the dead bins, and fill other gaps from the same bin of the neighbouring views."""
    known = np.isfinite(sinogram)
    live = known.mean(axis=0) > 0.5
    filled, known = sinogram[:, live].astype(np.float64), known[:, live]
    views = np.arange(len(filled))
    for column in np.flatnonzero(~known.all(axis=0)):
        good = known[:, column]
        filled[:, column] = np.interp(views, views[good], filled[good, column])
    return filled


def _means(sinogram: NDArray) -> NDArray:
    return sinogram.mean(axis=1, keepdims=True)


def _scatter(values: NDArray) -> float:
    """Estimate the standard deviation of the noise from second differences on the last axis."""
    return float(1.4826 / np.sqrt(6) * np.median(np.abs(np.diff(values, 2))))


def _shows_object(sinogram: NDArray) -> bool:
    """Tell whether the views, or their mean, vary along the detector by more than their noise."""
    versions = (sinogram - _means(sinogram), sinogram.mean(axis=0))
    return any(np.ptp(np.percentile(z, [1, 99])) > 10 * _scatter(z) for z in versions)


def _air_at_ends(sinogram: NDArray, contrast: float, with_flats: bool) -> list[NDArray]:
    """Return the level of each end that sees air in most views, with NaN for the other views."""
    width, noise = max(2, sinogram.shape[1] // 32), _scatter(sinogram)
    sides = (sinogram, sinogram[:, ::-1])
    floor = np.percentile(sinogram, 10, axis=1)
    strips = []
    for side in sides:
        outer, inner = (np.median(side[:, k : k + width], axis=1) for k in (0, width))
        level = np.median(side[:, : 2 * width], axis=1)
        air = np.abs(inner - outer) <= 0.02 * contrast + 6 * noise / np.sqrt(width)
        air &= level <= floor + 0.1 * contrast + 4 * noise
        if air.mean() >= 0.5:
            strips.append(np.where(air, level, np.nan))
    # Air is at zero at some time in the scan, unless the flats had a brighter beam throughout.
    near_zero = [strip for strip in strips if np.nanmin(strip) <= 0.03 * contrast + noise / 2]
    if near_zero or not with_flats or len(strips) < 2:
        return near_zero
    dim = all(np.nanmin(strip) < _DIMMEST_BEAM for strip in strips)
    alike = abs(np.nanmedian(strips[0]) - np.nanmedian(strips[1])) < 0.05 * contrast
    return strips if dim and alike and not any(map(_thickens_inwards, sides)) else []


def _thickens_inwards(side: NDArray) -> bool:
    """Tell whether the first bins rise beyond their noise, as those behind a wide object do."""
    width = max(3, side.shape[1] // 20)
    profile = side[:, : 2 * width].mean(axis=0)
    rise = profile[width:].mean() - profile[:width].mean()
    return bool(rise > 3 * _scatter(profile) * np.sqrt(2 / width) + 1e-6)


def _combined(strips: NDArray) -> tuple[NDArray, float]:
    """Join the levels of several strips into one for every view, and estimate its noise."""
    seen = np.isfinite(strips).any(axis=0)
    strips = strips[:, seen]
    # Each strip has an offset of its own, which must not show when it drops out.
    offsets = np.nanmedian(strips - np.nanmedian(strips, axis=0), axis=1, keepdims=True)
    strips = strips - offsets + np.median(offsets)
    views = np.arange(len(seen))
    levels = np.interp(views, views[seen], np.nanmedian(strips, axis=0))
    noise = _scatter(levels)
    if len(strips) > 1:
        # The beam's own flicker is common to all strips, and their noise is not.
        differences = (strips[1:] - strips[:-1])[np.isfinite(strips[1:] - strips[:-1])]
        own = 1.4826 * np.median(np.abs(differences)) if differences.size else np.inf
        if noise > 2 * own / np.sqrt(2 * len(strips)):
            return levels, float(own / np.sqrt(2 * len(strips)))
    window = min(len(levels) // 8 * 2 + 1, 31)
    smooth = signal.savgol_filter(levels, window, 1) if window > 3 else levels
    # A sudden step, as when a storage ring is refilled, is kept.
    return np.where(np.abs(levels - smooth) < 3 * noise, smooth, levels), noise
