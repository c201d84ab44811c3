"""Finding the rotation axis of a scan, its tilt, and the direction in which a fan turns.

Each sinogram is scored on its own, a fan's once its rays are sorted into parallel views.
"""

from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import stats

from ...._checks import warn
from ..._projectors.arc import covered_arc
from ..._projectors.base import as_angles
from ..._projectors.lengths import Rays, rays_of
from ..._shapes import PerView, Sinogram
from ..gaps import with_gaps
from ..outliers import sample_views
from ..rebinning import as_parallel
from .centroids import AxisEstimate
from .conjugates import Fan, unstated_fan
from .search import CLEAR, ScoredAxis, Views, chosen_views, live_part

#: The standard error, in bins, above which an axis is in doubt.
DOUBTFUL = 0.5

_ADVICE = "Give center (--center)."
_MOST_FAN_VIEWS = 180  # that are interpolated; more add time and no accuracy
_SHORTEST_FAN_ARC = np.deg2rad(135)  # on less, a shifted axis is too like a shifted object
_SORTINGS = 3  # of a fan's rays, each about the axis that the last has shown
_DIRECTION_ROWS = 2  # those whose views change most
_CLEARLY_BETTER = 1.2  # the two directions of a parallel beam differ by less than this factor

_APART = 3  # bins between the axes of two rows, beyond which they are different answers
_LEAST_DRIFT = 0.5  # bins from the first row to the last; less does not show in an image


def find_center(
    sinogram: ArrayLike,
    angles: ArrayLike,
    *,
    source_distance: float | None = None,
    detector_distance: float | None = None,
    bin_size: float | None = None,
    centered: bool = False,
    axis_offset: float = 0.0,
) -> float:
    """Find the centre of rotation of a scan: the bin on which its rotation axis falls.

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
        axis_offset: For a stage that is shifted sideways, as in :func:`reconstruct`.

    Returns:
        Position of the axis as a bin index. The middle of the detector is ``(bins - 1) / 2``.

    Raises:
        ValueError: If the data do not determine the axis.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> angles = np.linspace(0, np.pi, 60, endpoint=False)
        >>> position = np.arange(64) - 35.0 - 8 * np.cos(angles)[:, None]  # from a rod's middle
        >>> round(ct.find_center(np.sqrt(np.maximum(100 - position**2, 0)), angles))
        35
    """
    rays = rays_of(source_distance, detector_distance, bin_size, axis_offset)
    _usable_views(sinogram, angles)
    if np.isfinite(rays.distance):
        angles = as_angles(angles) * (find_direction([sinogram], angles, rays) or 1)
    elif fan := warn_of_fan([with_gaps(sinogram)], as_angles(angles)):
        return fan.center
    return agreed_center(estimate_centers({0: sinogram}, angles, rays).values())


def warn_of_fan(sinograms: Iterable[Sinogram], angles: PerView) -> Fan | None:
    """Warn if views that are taken as parallel show a fan, and return that."""
    fan = unstated_fan(max(sinograms, key=_change_in), angles)
    if fan is not None:
        warn(
            f"The beam is taken as parallel, but opposite views show a fan or a cone, with its "
            f"detector roughly {float(f'{fan.distance:.2g}'):g} bins from the source. Give "
            "source_distance (--source-distance), detector_distance (--detector-distance) and "
            "bin_size (--bin-size), and for a cone beam (--beam)."
        )
    return fan


def _change_in(sinogram: Sinogram) -> float:
    """Return the mean square by which neighbouring views differ."""
    return float(np.nansum(np.diff(sinogram, axis=0) ** 2) / sinogram.size)


def estimate_centers(
    sinograms: Mapping[float, ArrayLike],
    angles: ArrayLike,
    rays: Rays,
    stated: float | None = None,
) -> dict[float, AxisEstimate]:
    """Estimate the axis of each sinogram that shows one.

    Args:
        sinograms: Line integrals of (views, bins), by their rows.
        angles: Angle of each view in radians, negated for a fan that turns the other way.
        rays: The beam.
        stated: An axis that is among the candidates.
    """
    estimates, failure = {}, None
    for row, sinogram in sinograms.items():
        try:
            estimates[row] = _estimate(sinogram, angles, rays, stated)
        except ValueError as error:
            failure = error
    if failure is not None and not estimates:
        raise failure
    return estimates


def agreed_center(estimates: Collection[AxisEstimate]) -> float:
    """Return the axis on which most of the best estimates agree, and warn if it is in doubt."""
    least = min(estimate.error for estimate in estimates)
    centers = np.sort([c for c, error in estimates if error <= max(2 * least, 0.05)])
    camps = np.split(centers, np.flatnonzero(np.diff(centers) > max(_APART, 3 * least)) + 1)
    most, *others = sorted(camps, key=len, reverse=True)
    center = float(np.median(most))
    if least <= DOUBTFUL and others and 2 * len(others[0]) >= len(most):
        warn(
            f"The rows disagree on the rotation axis: some show it at bin {center:.2f}, which is "
            f"taken, and some at {np.median(others[0]):.2f}. If the image is blurred, give center "
            "(--center) as the other, or tilt (--tilt)."
        )
    if least > DOUBTFUL:
        doubt = f"The rotation axis found at bin {center:.2f} may be off by a bin or more."
        if np.isinf(least):
            doubt = (
                f"The views do not show the rotation axis. Bin {center:.2f} is a guess, which for "
                "a fan is the middle of the detector."
            )
        advice = "If edges in the image are doubled or trail arcs, give center (--center)."
        warn(f"{doubt} {advice}")
    return center


class AxisLine(NamedTuple):
    """The rotation axis on the detector: at the bin `center` in row 0, and `slope` more a row."""

    center: float
    slope: float


def fit_axis(estimates: Mapping[float, AxisEstimate], height: float) -> AxisLine:
    """Fit a line to the axes of several rows, leaving out those that show theirs badly.

    The slope is exactly 0, and the center that of ``agreed_center``, unless three rows or more
    show a drift that is both beyond their scatter and large enough to matter.

    Args:
        estimates: The axes of some rows, by those rows.
        height: The distance in rows from the first that was looked at to the last.
    """
    return _drifting_axis(estimates, height) or AxisLine(agreed_center(estimates.values()), 0.0)


def _drifting_axis(estimates: Mapping[float, AxisEstimate], height: float) -> AxisLine | None:
    limit = max(3 * min(error for _, error in estimates.values()), 0.3)
    good = [(row, *found) for row, found in estimates.items() if found.error < limit]
    if len(good) < 3 or min(error for *_, error in good) > DOUBTFUL:
        return None
    row, center, error = np.transpose(good)
    slope, intercept = stats.siegelslopes(center, row)
    scatter = max(1.5 * np.median(np.abs(center - intercept - slope * row)), np.median(error))
    if abs(slope) * height < _LEAST_DRIFT or abs(slope) * np.ptp(row) < 5 * scatter:
        return None
    return AxisLine(float(intercept), float(slope))


def find_direction(
    sinograms: Iterable[ArrayLike], angles: ArrayLike, rays: Rays, center: float | None = None
) -> int | None:
    """Return 1 or -1, the factor on a fan's angles that fits its views, or ``None`` if both do.

    Args:
        sinograms: Line integrals of (views, bins).
        angles: Angle of each view in radians.
        rays: The beam.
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
            scored = _score_fan(data, direction * theta, rays, known)
            evidence[direction] += max(scored.evidence, 0) if scored else 0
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
    sinogram: ArrayLike, angles: ArrayLike, rays: Rays, stated: float | None
) -> AxisEstimate:
    data, theta, first = _usable_views(sinogram, angles)
    stated = None if stated is None else stated - first
    if np.isfinite(rays.distance):
        scored = _score_fan(data, theta, rays, stated)
        if scored is None or np.isinf(scored.error):
            return AxisEstimate((np.shape(sinogram)[1] - 1) / 2, np.inf)
    else:
        chosen = chosen_views(theta)
        scored = Views.of(data[chosen], theta[chosen], thorough=True).best_axis(stated)
    if scored is None:
        raise ValueError(
            "The rotation axis cannot be found: it takes several views at different angles that "
            f"hold the whole object, or two from opposite sides. {_ADVICE}"
        )
    return AxisEstimate(first + scored.center, scored.error)


def _score_fan(
    sinogram: Sinogram, angles: PerView, rays: Rays, guess: float | None
) -> ScoredAxis | None:
    """Sort the rays about a `guess` of the axis, whose error does little but turn the object."""
    if covered_arc(angles).span < _SHORTEST_FAN_ARC:
        return None
    fans = Views.of(*sample_views(sinogram, angles, _MOST_FAN_VIEWS))
    center = (sinogram.shape[1] - 1) / 2 if guess is None else guess
    for _ in range(_SORTINGS):
        sorted_rays = [as_parallel(z, fans.angles, rays, center) for z in fans.versions[:2]]
        turned = sorted_rays[0][1]
        if len(turned) < 3:
            return None
        chosen = chosen_views(turned)
        views = Views([z[chosen] for z, _ in sorted_rays], turned[chosen])
        scored = views.best_axis(guess)
        if scored is None or abs(scored.center - center) < 2:
            break
        center = scored.center
    return scored
