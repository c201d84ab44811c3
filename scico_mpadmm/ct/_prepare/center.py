"""Finding the rotation axis of a scan.

Each sinogram is judged on its own, a fan's once its rays are sorted into parallel views.
"""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._projectors.arc import covered_arc
from .._projectors.base import as_angles
from .._projectors.fan import fan_distance
from .centroids import Estimate
from .despeckle import sample_views, with_gaps
from .fan_rays import as_parallel
from .judge import CLEAR, Views, chosen_views, live_part
from .readings import Verdict

#: The standard error, in bins, above which an axis is in doubt.
DOUBTFUL = 0.5

_ADVICE = "Give center (--center)."
_MOST_FAN_VIEWS = 180  # that are interpolated; more add time and no accuracy
_SHORTEST_FAN_ARC = np.deg2rad(135)  # on less, a shifted axis is too like a shifted object
_SORTINGS = 3  # of a fan's rays, each about the axis that the last has shown
_DIRECTION_ROWS = 2  # those whose views change most
_CLEARLY_BETTER = 1.2  # the two directions of a parallel beam differ by less than this factor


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
    sinograms: Iterable[ArrayLike], angles: ArrayLike, distance: float, stated: float | None = None
) -> dict[int, Estimate]:
    """Estimate the axis of each sinogram that shows one, by its place among the `sinograms`.

    An axis that is `stated` is among the candidates.
    """
    estimates, failure = {}, None
    for index, sinogram in enumerate(sinograms):
        try:
            estimates[index] = _estimate(sinogram, angles, distance, stated)
        except ValueError as error:
            failure = error
    if failure is not None and not estimates:
        raise failure
    return estimates


def agreed_center(estimates: Sequence[Estimate]) -> float:
    """Return the median of the best estimates, and warn if even those are in doubt."""
    least = min(estimate.error for estimate in estimates)
    center = float(np.median([c for c, error in estimates if error <= max(2 * least, 0.05)]))
    if least > DOUBTFUL:
        doubt = f"The rotation axis found at bin {center:.2f} may be off by a bin or more."
        if np.isinf(least):
            doubt = (
                f"The views do not show the rotation axis. Bin {center:.2f} is a guess, which for "
                "a fan is the middle of the detector."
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
    usable = []
    for sinogram in sinograms:
        with suppress(ValueError):  # a blank row tells nothing
            usable.append(_usable_views(sinogram, angles))
    usable.sort(key=lambda part: -np.nanvar(np.diff(part[0], axis=0)))
    evidence = {1: 0.0, -1: 0.0}
    for data, theta, first in usable[:_DIRECTION_ROWS]:
        known = None if center is None else center - first
        for direction in evidence:
            verdict = _judge_fan(data, direction * theta, distance, known)
            evidence[direction] += max(verdict.evidence, 0) if verdict else 0
    worse, better = sorted(evidence, key=evidence.__getitem__)
    return better if evidence[better] > _CLEARLY_BETTER * evidence[worse] + CLEAR else None


def _usable_views(sinogram: ArrayLike, angles: ArrayLike) -> tuple[NDArray, NDArray, int]:
    """Return the live views, their angles, and the index of their first bin."""
    given: np.ma.MaskedArray = np.ma.asarray(sinogram)
    theta = np.asarray(angles, dtype=np.float64)
    if given.ndim != 2 or given.dtype.kind not in "iuf":
        raise ValueError(
            f"sinogram must be a real array of (views, bins), not {given.dtype} of {given.shape}."
        )
    if theta.shape != given.shape[:1] or not np.isfinite(theta).all():
        raise ValueError(f"angles must hold one finite value for each of the {len(given)} views.")
    data, live, first = live_part(with_gaps(given))
    if len(data) < 2:
        raise ValueError(f"The sinogram has too few values to find the rotation axis. {_ADVICE}")
    if np.nanmin(data) == np.nanmax(data):
        raise ValueError(f"The sinogram is blank, so it shows no rotation axis. {_ADVICE}")
    return data, theta[live], first


def _estimate(
    sinogram: ArrayLike, angles: ArrayLike, distance: float, stated: float | None
) -> Estimate:
    data, theta, first = _usable_views(sinogram, angles)
    stated = None if stated is None else stated - first
    if np.isfinite(distance):
        verdict = _judge_fan(data, theta, distance, stated)
        if verdict is None or np.isinf(verdict.error):
            return Estimate((np.shape(sinogram)[1] - 1) / 2, np.inf)
    else:
        chosen = chosen_views(theta)
        verdict = Views.of(data[chosen], theta[chosen], thorough=True).best_axis(stated)
    if verdict is None:
        raise ValueError(
            "The rotation axis cannot be found: it takes several views at different angles that "
            f"hold the whole object, or two from opposite sides. {_ADVICE}"
        )
    return Estimate(first + verdict.center, verdict.error)


def _judge_fan(
    sinogram: NDArray, angles: NDArray, distance: float, guess: float | None
) -> Verdict | None:
    """Sort the rays about a `guess` of the axis, whose error does little but turn the object."""
    if covered_arc(angles).span < _SHORTEST_FAN_ARC:
        return None
    fans = Views.of(*sample_views(sinogram, angles, _MOST_FAN_VIEWS))
    center = (sinogram.shape[1] - 1) / 2 if guess is None else guess
    for _ in range(_SORTINGS):
        sorted_rays = [as_parallel(z, fans.angles, distance, center) for z in fans.versions[:2]]
        turned = sorted_rays[0][1]
        if len(turned) < 3:
            return None
        chosen = chosen_views(turned)
        views = Views([z[chosen] for z, _ in sorted_rays], turned[chosen])
        verdict = views.best_axis(guess)
        if verdict is None or abs(verdict.center - center) < 2:
            break
        center = verdict.center
    return verdict
