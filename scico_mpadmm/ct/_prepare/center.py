"""Finding the rotation axis of a scan.

Where views hold the whole object their centroids give it, and elsewhere views from opposite sides
are matched. The rays of a fan are first sorted into parallel views.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._projectors.arc import covered_arc
from .._projectors.base import as_angles
from .._projectors.fan import fan_distance
from .centroids import Estimate, fit_centroids, holds_whole_object
from .despeckle import cleaned, despeckled, filled, noise_level, sample_views, with_gaps
from .fan_rays import as_parallel, coarse_misfit
from .opposites import match_opposites

_ADVICE = "Give center (--center)."
_MAX_VIEWS = 360  # more add time and no accuracy
_DIRECTION_VIEWS = 48
_DOUBTFUL = 0.5  # standard error, in bins, above which the caller is warned
_SHORTEST_FAN_ARC = np.deg2rad(135)  # on less, a shifted axis is too like a shifted object
_CLEARLY_BETTER = 1.5  # ratio of the misfits of the two senses of rotation


def find_center(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    bin_size: float | None = None,
    centered: bool = False,
) -> float:
    """Find the rotation axis of a scan.

    About twenty views suffice, in any order and at any spacing. Outliers, a background level and
    values that are NaN or infinite are tolerated. An object wider than the detector needs a scan
    of a half turn or more; on a full turn the axis may lie a few bins from the detector's end. A
    warning is given if the data leave the axis in doubt.

    A fan may turn either way. If its views do not show the axis, as on an arc of under 135
    degrees, the middle of the detector is returned with a warning.

    Args:
        sinogram: Line integrals, (views, bins).
        angles: Angle of each view in radians.
        source_distance: For a fan beam, the distance from the source to the axis.
        detector_distance: For a fan beam, the distance from the source to the detector.
        bin_size: Width of a bin in the unit of the distances, which by default are in bins.
        centered: Has no effect. It is taken so that :attr:`Scan.geometry` can be passed on whole.

    Returns:
        Position of the axis as a bin index. The middle of the detector is ``(bins - 1) / 2``.

    Raises:
        ValueError: If the data do not determine the axis.
    """
    distance = fan_distance(source_distance, detector_distance, bin_size)
    if np.isfinite(distance):
        _usable_views(sinogram, angles)
        angles = as_angles(angles) * (find_direction([sinogram], angles, distance) or 1)
    return common_center([sinogram], angles, distance)


def common_center(
    sinograms: Iterable[ArrayLike], angles: ArrayLike, distance: float = np.inf
) -> float:
    """Find the one axis of several sinograms, relying on those that show it best.

    Args:
        sinograms: Line integrals of (views, bins).
        angles: Angle of each view in radians, negated for a fan that turns the other way.
        distance: From a fan's source to its detector in bins, as ``fan_distance`` gives it.
    """
    return agreed_center(list(estimate_centers(sinograms, angles, distance).values()))


def estimate_centers(
    sinograms: Iterable[ArrayLike], angles: ArrayLike, distance: float
) -> dict[int, Estimate]:
    """Estimate the axis of each sinogram that shows one, by its place among the `sinograms`."""
    estimates, failure = {}, None
    for index, sinogram in enumerate(sinograms):
        try:
            views = _usable_views(sinogram, angles)
            fan = np.isfinite(distance)
            estimates[index] = _estimate_fan(*views, distance) if fan else _estimate(*views)
        except ValueError as error:
            failure = error
    if failure is not None and not estimates:
        raise failure
    return estimates


def agreed_center(estimates: Sequence[Estimate]) -> float:
    """Return the median of the best estimates, and warn if even those are in doubt."""
    least = min(estimate.error for estimate in estimates)
    center = float(np.median([c for c, error in estimates if error <= max(2 * least, 0.05)]))
    if least > _DOUBTFUL:
        doubt = f"The rotation axis found at bin {center:.2f} may be off by a bin or more."
        if np.isinf(least):
            doubt = (
                "These fan-beam views do not show the rotation axis, as a full turn would. It is "
                f"taken to be at the middle of the detector, bin {center:.2f}."
            )
        advice = "If edges in the image are doubled or trail arcs, give center (--center)."
        warnings.warn(f"{doubt} {advice}", stacklevel=4)
    return center


def find_direction(
    sinograms: Iterable[ArrayLike], angles: ArrayLike, distance: float, center: float | None = None
) -> int | None:
    """Return 1 or -1, the factor on a fan's angles that fits its views, or ``None`` if both do.

    Args:
        sinograms: Line integrals of (views, bins).
        angles: Angle of each view in radians.
        distance: From the source to the detector in bins.
        center: The rotation axis, if it is known.
    """
    misfits = np.zeros(2)
    for sinogram in sinograms:
        with suppress(ValueError):  # a blank row tells nothing
            data, theta = sample_views(*_usable_views(sinogram, angles), _DIRECTION_VIEWS)
            clean = cleaned(data)
            for index, turned in enumerate((theta, -theta)):
                axis = _estimate_fan(data, turned, distance).center if center is None else center
                misfits[index] += coarse_misfit(clean, turned, distance, axis)
    if misfits.max() <= _CLEARLY_BETTER * misfits.min():
        return None
    return 1 if misfits[0] < misfits[1] else -1


def _usable_views(sinogram: ArrayLike, angles: ArrayLike) -> tuple[NDArray, NDArray]:
    given: np.ma.MaskedArray = np.ma.asarray(sinogram)
    theta = np.asarray(angles, dtype=np.float64)
    if given.ndim != 2 or given.dtype.kind not in "iuf":
        raise ValueError(
            f"sinogram must be a real array of (views, bins), not {given.dtype} of {given.shape}."
        )
    if theta.shape != given.shape[:1] or not np.isfinite(theta).all():
        raise ValueError(f"angles must hold one finite value for each of the {len(given)} views.")
    data, theta = sample_views(with_gaps(given), theta, _MAX_VIEWS)
    if len(data) < 2:
        raise ValueError(f"The sinogram has too few values to find the rotation axis. {_ADVICE}")
    if np.nanmin(data) == np.nanmax(data):
        raise ValueError(f"The sinogram is blank, so it shows no rotation axis. {_ADVICE}")
    return data, theta


def _estimate(sinogram: NDArray, angles: NDArray) -> Estimate:
    versions = list(despeckled(sinogram))
    typical = versions[-3]
    noise = noise_level(typical)
    whole = max((holds_whole_object(version, noise) for version in versions), key=np.count_nonzero)
    estimates = []
    if whole.sum() >= max(2, len(whole) // 4):
        # The fit is closest for the cleaning that removes the outliers and spares the object.
        fits = (fit_centroids(version[whole], angles[whole]) for version in versions)
        estimates = [fit for fit in fits if fit and 0 <= fit.center <= sinogram.shape[1] - 1]
    if not whole.all() and (match := match_opposites(typical, versions[0], angles)):
        if covered_arc(angles).full:
            return match  # a view that seems whole may be cut, and this way does not mind
        estimates.append(match)
    if not estimates:
        raise ValueError(
            "The rotation axis cannot be found: it takes several views at different angles that "
            f"hold the whole object, or two from opposite sides. {_ADVICE}"
        )
    return min(estimates, key=lambda estimate: estimate.error)


def _estimate_fan(sinogram: NDArray, angles: NDArray, distance: float) -> Estimate:
    """Sort the rays about a guess of the axis, whose error does little but turn the object."""
    estimate = unknown = Estimate((sinogram.shape[1] - 1) / 2, np.inf)
    arc = covered_arc(angles)
    if arc.span < _SHORTEST_FAN_ARC:
        return unknown
    versions = cleaned(sinogram), filled(sinogram)
    for _ in range(4):
        guess = estimate.center
        (views, turned), (raw, _) = (as_parallel(z, angles, distance, guess) for z in versions)
        if len(views) < 3:
            return unknown
        whole, found = holds_whole_object(views, noise_level(views)), None
        if not arc.full and whole.sum() >= max(4, len(whole) // 4):
            found = fit_centroids(views[whole], turned[whole])
        found = found or match_opposites(views, raw, turned)
        if found is None or not 0 <= found.center <= sinogram.shape[1] - 1:
            return unknown
        estimate = found
        if abs(estimate.center - guess) < 0.5:
            break
    return estimate
