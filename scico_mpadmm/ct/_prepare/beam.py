"""Measuring how the beam changes during a scan, from the air at the ends of the detector.

A weaker beam adds the same amount to every line integral of a view, and the air shows that amount.
The care goes into not taking the edge of a wide object for air.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, signal

from .._shapes import AnyShape, Sinogram, Sinograms
from .gaps import noise_level

_WORTH_LEVELLING = 0.02  # share of the object's contrast
_DIMMEST_BEAM = 1.0  # the largest constant that is put down to flats taken in another beam


class _End(NamedTuple):
    """The last bins at one end of a row, which see air in most views."""

    levels: NDArray  # in each view, with NaN where it is not air
    noise: float  # of a level
    clear: bool  # whether it is air throughout, too wide or too quiet to hide an object


def air_levels(sinograms: Sinograms, *, with_flats: bool) -> NDArray | None:
    """Return the line integral of the air in each view, if it is visible and not zero.

    Args:
        sinograms: Line integrals of a few rows, (rows, views, bins), with the views in the order
            in which they were taken.
        with_flats: Whether they were normalised by flats, whose beam may not have been the scan's.
    """
    rows = [row for row in map(_cleaned, sinograms) if row.shape[1] >= 16 and len(row) > 2]
    # Air is known only beside an object. A patch without one may as well lie inside it.
    if not any(map(_shows_object, rows)):
        return None
    contrast = max(_range_of(row - row.mean(axis=1, keepdims=True)) for row in rows)
    by_row = [_ends_in_air(row, contrast, with_flats) for row in rows]
    if not (ends := [end for pair in by_row for end in pair]):
        return None
    levels, noise = _combined(ends)
    if np.abs(levels).max() < max(_WORTH_LEVELLING * contrast, 5 * noise, 1e-6):
        return None
    # An object that stays in view keeps its mass, so levelling must make that steadier. Only one
    # that reaches beyond the detector may not, and then the air must be beyond doubt.
    pairs = [(row.mean(axis=1), pair) for row, pair in zip(rows, by_row, strict=True) if pair]
    mass = np.mean([mean for mean, _ in pairs], axis=0)
    before, after = np.std(mass), np.std(mass - levels)
    if after < 0.6 * before:
        return levels
    unharmed = after < before + noise + 0.002 * contrast or all(len(pair) < 2 for _, pair in pairs)
    return levels if unharmed and any(end.clear for end in ends) else None


def _cleaned(sinogram: Sinogram) -> NDArray:
    """Drop the dead bins, and fill other gaps from the same bin of the neighbouring views."""
    known = np.isfinite(sinogram)
    live = known.mean(axis=0) > 0.5
    filled, known = sinogram[:, live].astype(np.float64), known[:, live]
    views = np.arange(len(filled))
    for column in np.flatnonzero(~known.all(axis=0)):
        good = known[:, column]
        filled[:, column] = np.interp(views, views[good], filled[good, column])
    return filled


def _range_of(values: AnyShape) -> float:
    return float(np.ptp(np.percentile(values, [1, 99])))


def _shows_object(sinogram: Sinogram) -> bool:
    """Tell whether the views, or their mean, vary along the detector by more than their noise."""
    versions = (sinogram - sinogram.mean(axis=1, keepdims=True), sinogram.mean(axis=0))
    return any(_range_of(version) > 10 * noise_level(version) for version in versions)


def _ends_in_air(sinogram: Sinogram, contrast: float, with_flats: bool) -> list[_End]:
    sides = (sinogram, sinogram[:, ::-1])
    ends = [end for side in sides if (end := _end_in_air(side, contrast))]
    # Air is at zero at some time in the scan, unless the flats had a brighter beam throughout.
    lowest = [float(np.nanpercentile(end.levels, 3)) for end in ends]
    zero = 0.03 * contrast + noise_level(sinogram) / 2
    near_zero = [end for end, level in zip(ends, lowest, strict=True) if level <= zero]
    if near_zero or not with_flats or len(ends) < 2:
        return near_zero
    alike = max(lowest) < _DIMMEST_BEAM and np.ptp(lowest) < 0.05 * contrast
    return ends if alike and not any(_may_thicken(side, contrast) for side in sides) else []


def _end_in_air(side: Sinogram, contrast: float) -> _End | None:
    """Find the views in which the first bins are level, the lowest, and change all alike."""
    width = max(2, side.shape[1] // 32)
    bins = side[:, : 4 * width]
    shape = bins - np.median(bins[:, : 2 * width], axis=1, keepdims=True)
    pattern = np.median(shape, axis=0)  # the detector's stripes, and the beam's profile
    change = (bins - pattern).reshape(len(side), 4, width)
    noise = noise_level((shape - pattern)[:, : 2 * width], axis=0) * np.sqrt(2 / width)
    slopes = np.diff(np.median(change, axis=2), axis=1)
    level = np.abs(slopes) <= 0.003 * contrast + 4.5 * noise
    steps = np.diff(np.median(pattern.reshape(4, width), axis=1))
    level &= np.abs(steps) <= 0.02 * contrast + 4.5 * noise_level(pattern) * np.sqrt(2 / width)
    levels = np.median(change[:, :2], axis=(1, 2))
    floor = np.percentile(side, 10, axis=1)
    air = level[:, 0] & (levels <= floor + 0.1 * contrast + 4 * noise_level(side))
    if air.mean() < 0.5:
        return None
    quiet = noise < 0.002 * contrast
    clear = (air & level.all(axis=1)).mean() > 0.95 or (quiet and air.all())
    return _End(np.where(air, levels, np.nan), noise / 2, bool(clear))


def _may_thicken(side: Sinogram, contrast: float) -> bool:
    """Tell whether the first bins rise, as those behind a wide object do, or noise may hide it."""
    width = max(3, side.shape[1] // 20)
    profile = side[:, : 2 * width].mean(axis=0)
    rise = profile[width:].mean() - profile[:width].mean()
    error = 3 * noise_level(profile) * np.sqrt(2 / width) + 1e-6
    return bool(rise > error or rise + error > 0.02 * contrast)


def _combined(ends: list[_End]) -> tuple[NDArray, float]:
    """Join the levels of several ends into one for every view, and estimate its noise."""
    strips = np.array([end.levels for end in ends])
    seen, noise = np.isfinite(strips).any(axis=0), float(np.median([end.noise for end in ends]))
    strips = strips[:, seen]
    # Each end has an offset of its own, which must not show when it drops out.
    offsets = np.nanmedian(strips - np.nanmedian(strips, axis=0), axis=1, keepdims=True)
    strips = strips - offsets + np.median(offsets)
    # An object that grazes an end unnoticed only ever adds to it.
    typical = np.nanmedian(strips, axis=0) if len(ends) > 2 else np.nanmin(strips, axis=0)
    strips[np.abs(strips - typical) > 4 * noise + 1e-9] = np.nan
    agreed = np.nanmean(np.vstack([strips, typical]), axis=0)
    views = np.arange(len(seen))
    levels = np.interp(views, views[seen], agreed)
    # Flicker and the step of a refill are kept, but not what one end alone shows in a lone view.
    noise /= np.sqrt(len(ends))
    alone = np.ones(len(seen), bool)
    alone[seen] = np.isfinite(strips).sum(axis=0) < 2
    levels = np.where(alone, ndimage.median_filter(levels, 3, mode="nearest"), levels)
    window = min(len(levels) // 8 * 2 + 1, 31)
    smooth = signal.savgol_filter(levels, window, 1) if window > 3 else levels
    return np.where(np.abs(levels - smooth) < 3 * noise, smooth, levels), noise
