"""Finding the rotation axis of a parallel-beam scan.

The centroid of a view that holds the whole object is ``center + a cos(angle) + b sin(angle)``,
so a few such views at any angles give the axis by a linear fit. Where the object is wider than the
detector that does not hold, and views from opposite sides, which mirror each other about the axis,
are matched instead.
"""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import ndimage, signal

from .despeckle import despeckled, noise_level

_ADVICE = "Give center (--center)."
_MAX_VIEWS = 360  # more add time and no accuracy
_DOUBTFUL = 0.5  # standard error, in bins, above which the caller is warned
_MAX_MISMATCH = np.deg2rad(20)  # between a view and the reverse of its opposite


class _Estimate(NamedTuple):
    center: float
    error: float


def find_center(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """Find the rotation axis of a parallel-beam scan.

    About twenty views suffice, in any order and at any spacing. Outliers, a background level and
    values that are NaN or infinite are tolerated. An object wider than the detector needs a scan
    of a half turn or more. A warning is given if the data leave the axis in doubt.

    Args:
        sinogram: Line integrals, (views, bins).
        angles: Angle of each view in radians.

    Returns:
        Position of the axis as a bin index. The middle of the detector is ``(bins - 1) / 2``.

    Raises:
        ValueError: If the data do not determine the axis.
    """
    return common_center([sinogram], angles)


def common_center(sinograms: Iterable[ArrayLike], angles: ArrayLike) -> float:
    """Find the one axis of several sinograms, relying on those that show it best."""
    estimates, failure = [], None
    for sinogram in sinograms:
        try:
            estimates.append(_estimate(*_usable_views(sinogram, angles)))
        except ValueError as error:
            failure = error
    if failure is not None and not estimates:
        raise failure
    least = min(estimate.error for estimate in estimates)
    center = float(np.median([c for c, error in estimates if error <= max(2 * least, 0.05)]))
    if least > _DOUBTFUL:
        warnings.warn(
            f"The rotation axis found at bin {center:.2f} may be off by a bin or more. "
            "If edges in the image are doubled or trail arcs, give center (--center).",
            stacklevel=3,
        )
    return center


def _usable_views(sinogram: ArrayLike, angles: ArrayLike) -> tuple[NDArray, NDArray]:
    given: np.ma.MaskedArray = np.ma.asarray(sinogram)
    theta = np.asarray(angles, dtype=np.float64)
    if given.ndim != 2 or given.dtype.kind not in "iuf":
        raise ValueError(
            f"sinogram must be a real array of (views, bins), not {given.dtype} of {given.shape}."
        )
    if theta.shape != given.shape[:1] or not np.isfinite(theta).all():
        raise ValueError(f"angles must hold one finite value for each of the {len(given)} views.")
    data = np.ma.masked_invalid(given.astype(np.float64)).filled(np.nan)
    keep = np.flatnonzero(np.isfinite(data).sum(axis=1) >= max(8, data.shape[1] // 4))
    if len(keep) < 2:
        raise ValueError(f"The sinogram has too few values to find the rotation axis. {_ADVICE}")
    keep = keep[np.argsort(theta[keep], kind="stable")]
    keep = keep[np.linspace(0, len(keep) - 1, min(len(keep), _MAX_VIEWS)).round().astype(int)]
    if np.nanmin(data[keep]) == np.nanmax(data[keep]):
        raise ValueError(f"The sinogram is blank, so it shows no rotation axis. {_ADVICE}")
    return data[keep], theta[keep]


def _estimate(sinogram: NDArray, angles: NDArray) -> _Estimate:
    versions = list(despeckled(sinogram))
    typical = versions[-3]
    noise = noise_level(typical)
    whole = max((_holds_whole_object(version, noise) for version in versions), key=np.count_nonzero)
    estimates = []
    if whole.sum() >= max(2, len(whole) // 4):
        # The fit is closest for the cleaning that removes the outliers and spares the object.
        fits = (_fit_centroids(version[whole], angles[whole]) for version in versions)
        estimates = [fit for fit in fits if fit and 0 <= fit.center <= sinogram.shape[1] - 1]
    if not whole.all() and (match := _match_opposites(typical, angles)):
        estimates.append(match)
    if not estimates:
        raise ValueError(
            "The rotation axis cannot be found: it takes several views at different angles that "
            f"hold the whole object, or two from opposite sides. {_ADVICE}"
        )
    return min(estimates, key=lambda estimate: estimate.error)


def _holds_whole_object(sinogram: NDArray, noise: float) -> NDArray:
    """Tell for each view whether both its ends see air: they are near zero, or low and level."""
    width = max(2, sinogram.shape[1] // 40)
    floor = sinogram.min(axis=1)
    contrast = np.median(sinogram.max(axis=1) - floor)
    whole = np.ones(len(sinogram), bool)
    for side in (sinogram, sinogram[:, ::-1]):
        outer = np.median(side[:, :width], axis=1)
        inner = np.median(side[:, width : 2 * width], axis=1)
        empty = np.abs(side[:, :2]).min(axis=1) < 0.02 * contrast + 2 * noise
        level = np.abs(inner - outer) < 0.005 * contrast + 5 * noise / np.sqrt(width)
        whole &= empty | (level & (outer - floor < 0.1 * contrast + 4 * noise))
    return whole


def _without_background(sinogram: NDArray) -> NDArray:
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
        solid = smooth > max(2.5 * noise, 0.002 * smooth.max())
        solid = ndimage.binary_dilation(solid, np.ones((1, 2 * width + 3), bool))
        left = (np.cumsum(solid, axis=1) == 0) & solid.any(axis=1, keepdims=True)
        right = (np.cumsum(solid[:, ::-1], axis=1) == 0)[:, ::-1] & solid.any(axis=1, keepdims=True)
        left[:, 0] = right[:, -1] = True
    return np.where(left | right, 0.0, flat)


def _fit_centroids(sinogram: NDArray, angles: NDArray) -> _Estimate | None:
    """Fit a sinusoid to the centroids of the views, giving stray ones little weight."""
    sinogram = _without_background(sinogram)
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
    return _Estimate(float(inverse[0] @ centroids), float(error))


def _match_opposites(sinogram: NDArray, angles: NDArray) -> _Estimate | None:
    """Find the axis about which views from opposite sides best mirror each other."""
    bins = sinogram.shape[1]
    mismatch = (angles[None, :] - angles[:, None]) % (2 * np.pi) - np.pi
    least = np.abs(mismatch).min()
    if least > _MAX_MISMATCH:
        return None
    first, second = np.nonzero(np.triu(np.abs(mismatch) <= 1.5 * least + np.deg2rad(0.2)))
    shift = _best_shift(sinogram[first], sinogram[second, ::-1])
    if shift is None:
        return None
    # Views that are not quite opposite have also moved, as fast as their neighbours show. Over
    # the many pairs of a full turn that cancels, but not at the two ends of a half turn.
    if len(first) < len(angles) / 4 or len(first) == 1:
        speeds = [
            _speed(sinogram, angles, i) - _speed(sinogram, angles, j)
            for i, j in zip(first.tolist(), second.tolist(), strict=True)
        ]
        shift += float(np.mean(mismatch[first, second] * speeds)) / 2
    center = (bins - 1 + shift) / 2
    error = 0.1 + np.sqrt(np.mean(mismatch[first, second] ** 2) / len(first)) * bins / 20
    return _Estimate(float(center), float(error))


def _speed(sinogram: NDArray, angles: NDArray, view: int) -> float:
    """Measure how fast a view moves along the detector, in bins per radian."""
    turn = (angles - angles[view] + np.pi) % (2 * np.pi) - np.pi
    other = np.argmin(np.where(np.abs(turn) > 1e-4, np.abs(turn), np.inf))
    if not 1e-4 < abs(turn[other]) <= _MAX_MISMATCH:
        return 0.0
    return (_best_shift(sinogram[[other]], sinogram[[view]]) or 0.0) / turn[other]


def _best_shift(first: NDArray, second: NDArray) -> float | None:
    """Find the `s` for which ``first[:, t]`` is most like ``second[:, t - s]``."""
    bins = first.shape[1]
    first, second = (z - z.mean() for z in (first, second))
    ones = np.ones_like(first)

    def overlap_sum(a: NDArray, b: NDArray) -> NDArray:
        return signal.fftconvolve(a, b[:, ::-1], axes=1)

    count = overlap_sum(ones, ones)
    sum1, sum2 = overlap_sum(first, ones), overlap_sum(ones, second)
    spread = overlap_sum(first**2, ones) + overlap_sum(ones, second**2)
    spread = (spread - (sum1**2 + sum2**2) / count).sum(axis=0)
    shared = (overlap_sum(first, second) - sum1 * sum2 / count).sum(axis=0)
    valid = (count[0] >= max(4, bins / 5)) & (spread > 1e-3 * spread.max())
    score = np.divide(2 * shared, spread, out=np.full_like(spread, np.nan), where=valid)
    if not valid.any():
        return None
    best = int(np.nanargmax(score))
    below, peak, above = score[best - 1 : best + 2]
    if not (peak > 0.5 and below + above < 2 * peak):
        return None
    return float(best - (bins - 1) + (below - above) / (2 * (below - 2 * peak + above)))
