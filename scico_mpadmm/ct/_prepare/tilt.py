"""Fitting a rotation axis that is tilted, so that it meets each detector row at another bin."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from .center import Estimate, agreed_center

_LEAST_DRIFT = 0.5  # bins from the first row to the last; less does not show in an image


class AxisLine(NamedTuple):
    """The rotation axis on the detector: at the bin `center` in row 0, and `slope` more a row."""

    center: float
    slope: float

    def at(self, row: float) -> float:
        """Return the bin at which the axis meets a row."""
        return self.center + self.slope * row


def fit_axis(estimates: Mapping[int, Estimate], rows: Sequence[int]) -> AxisLine:
    """Fit a line to the axes of several rows, leaving out those that show theirs badly.

    The slope is exactly 0, and the center that of ``common_center``, unless three rows or more
    show a drift that is both beyond their scatter and large enough to matter.

    Args:
        estimates: The axes of some of the rows, by their places among `rows`.
        rows: Rows that are spread over the detector.
    """
    upright = AxisLine(agreed_center(list(estimates.values())), 0.0)
    limit = max(3 * min(error for _, error in estimates.values()), 0.3)
    good = [(rows[index], *found) for index, found in estimates.items() if found.error < limit]
    if len(good) < 3:
        return upright
    row, center, error = np.transpose(good)
    slope, intercept = stats.siegelslopes(center, row)
    scatter = max(1.5 * np.median(np.abs(center - intercept - slope * row)), np.median(error))
    if abs(slope) * np.ptp(rows) < _LEAST_DRIFT or abs(slope) * np.ptp(row) < 5 * scatter:
        return upright
    return AxisLine(float(intercept), float(slope))
