"""Finding the rotation axis of a volume from a few of its rows."""

import warnings
from contextlib import suppress
from typing import NamedTuple

from numpy.typing import NDArray

from .._prepare.center import DOUBTFUL, Estimate, agreed_center, estimate_centers
from .._prepare.tilt import fit_axis
from .._scans.sinograms import Scan, across_detector
from .source import SAMPLE_ROWS, Source

_CLEAR_AXIS = 0.08  # standard error in bins, below which a row needs no help from the others
_FEWEST_OTHERS = 3  # rows; fewer cannot show a tilt
# Rows that disagree by more than both of these are not slices of one scan.
_AGREEING_BINS = 2
_AGREEING_ERRORS = 3


class Axis(NamedTuple):
    """The rotation axis, as the data show it."""

    center: float  # in the middle of the rows
    fitted_tilt: float | None = None  # in bins a row
    by_other_rows: bool = False  # whether rows that are not selected gave it
    by_file: bool = False  # whether the file did


def find_axis(
    source: Source, sample: dict[int, NDArray], angles: NDArray, distance: float, tilt: float | None
) -> Axis:
    """Find the axis of `source` from a `sample` of its sinograms.

    Args:
        source: The sinograms.
        sample: A few of them, by their indices.
        angles: Angle of each view in radians, negated for a fan that turns the other way.
        distance: From a fan's source to its detector in bins.
        tilt: Bins by which the axis moves from row to row, or ``None`` to fit that too.
    """
    offset = source.geometry.axis_offset
    middle = (source.shape[2] - 1) / 2
    stated = middle + offset if offset is not None and abs(offset) <= middle else None
    estimates: dict[int, Estimate] = {}
    failure = None
    try:
        estimates = estimate_centers(sample.values(), angles, distance, stated)
    except ValueError as error:
        failure = error
    if source.scan is not None and len(source.rows) == 1:
        center = _by_other_rows(source.scan, estimates.get(0), angles, distance)
        if center is not None:
            return Axis(center, by_other_rows=True)
    best = min(estimates.values(), key=lambda estimate: estimate.error, default=None)
    if stated is not None and (best is None or (best.error > DOUBTFUL and _agrees(stated, best))):
        return Axis(stated, by_file=True)
    if failure is not None:
        raise failure

    places = source.from_middle[list(sample)]
    if tilt is None:
        line = fit_axis(estimates, places.tolist())
        return Axis(line.center, fitted_tilt=line.slope)
    in_the_middle = [
        estimate._replace(center=estimate.center - tilt * places[index])
        for index, estimate in estimates.items()
    ]
    return Axis(agreed_center(in_the_middle))


def _by_other_rows(
    scan: Scan, own: Estimate | None, angles: NDArray, distance: float
) -> float | None:
    """Find the axis of the one selected row of a scan from the others, if its `own` is in doubt."""
    others = across_detector(scan, SAMPLE_ROWS)
    if len(others) < _FEWEST_OTHERS:
        return None
    if own is not None and own.error < _CLEAR_AXIS:
        return None
    with warnings.catch_warnings(), suppress(ValueError, UserWarning):
        warnings.simplefilter("error", UserWarning)  # the others are in doubt as well
        line = fit_axis(estimate_centers(others[:], angles, distance), others.rows)
        center = line.at(scan.rows[0])
        if own is None or _agrees(center, own):
            return center
    return None


def _agrees(center: float, own: Estimate) -> bool:
    return abs(center - own.center) < max(_AGREEING_BINS, _AGREEING_ERRORS * own.error)
