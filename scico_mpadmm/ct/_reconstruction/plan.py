"""The settings that the slices of a volume share, settled once from a few of its rows."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import number
from .._prepare.center import agreed_center, estimate_centers, find_direction
from .._prepare.tilt import fit_axis
from .._projectors.arc import covered_arc
from .._scans.contents import Geometry
from .._scans.lengths import NAMES, lengths_of
from .._scans.sinograms import across_detector, stated_geometry
from .infer import infer_settings, turned_angles
from .settings import check_settings, distance_in_bins
from .source import Source

_SAMPLE_ROWS = 7
_CLEAR_AXIS = 0.08  # standard error in bins, below which a row needs no help from the others


@dataclass
class Plan:
    """How the slices of a volume are reconstructed.

    Attributes:
        settings: Arguments of ``reconstruct``, with the axis of the middle of the rows.
        tilt: Bins by which the axis moves from one detector row to the next.
        inferred: The names of those of the above that the data or the file settled.
        notes: Sentences on what was inferred.
    """

    settings: dict[str, Any]
    tilt: float = 0.0
    inferred: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def centers(self, source: Source) -> list[float]:
        """Return the axis of each slice."""
        centers = self.settings["center"] + self.tilt * _from_middle(source)
        return np.clip(centers, -0.5, source.shape[2] - 0.5).tolist()

    def settle(self, name: str, value: Any, note: str) -> None:
        """Take `value` for the setting `name`, for the reason in `note`."""
        self.settings[name] = value
        self.inferred.append(name)
        self.notes.append(note)


def given_settings(source: Source, angles: NDArray, given: dict[str, Any]) -> dict[str, Any]:
    """Check the caller's settings, and join them with the lengths that the scan's file states."""
    for name in ("projector", "callback"):
        if name in given:
            raise ValueError(f"{name} cannot be stored with a volume. Use reconstruct instead.")
    if not isinstance(given.get("penalty", "auto"), str):
        raise ValueError("penalty must be the name of a rule, which can be stored with a volume.")
    geometry = _geometry(source)
    lengths = lengths_of(geometry, source.scan.path if source.scan else Path("sinograms"), given)
    joined = {name: value for name, value in given.items() if name not in NAMES} | lengths
    try:
        check_settings(source.shape[1:], angles, **joined)
    except ValueError as error:
        read = [name for name in lengths if given.get(name) is None and name in str(error)]
        if not read or source.scan is None:
            raise
        fields = " and ".join(geometry.fields[name] for name in read)
        raise ValueError(f"{error} {source.scan.path.name} states this in {fields}.") from None
    return joined


def make_plan(source: Source, angles: NDArray, given: dict[str, Any], tilt: float | str) -> Plan:
    """Settle from the data what the `given` settings and `tilt` leave open."""
    plan = Plan(check_settings(source.shape[1:], angles, **given), checked_tilt(tilt))
    settings, stated = plan.settings, _geometry(source)
    fan, arc = math.isfinite(distance_in_bins(settings)), covered_arc(angles)
    # Less than a half turn of a fan hardly shows its axis.
    if fan and settings["center"] == "auto" and arc.span < np.pi and stated.axis_offset is not None:
        center = round((source.shape[2] - 1) / 2 + stated.axis_offset, 2)
        plan.settle("center", center, f"Rotation axis: at bin {center:.2f}, as the file has it.")
    find_axis, find_sense = settings["center"] == "auto", fan and settings["direction"] == "auto"
    find_size = given.get("size") is None and arc.full
    sample = {0: np.full(source.shape[1:], np.nan)}
    if find_axis or find_sense or find_size:
        sample = source.sample(_SAMPLE_ROWS)
    if find_sense:
        _settle_direction(plan, list(sample.values()), angles, stated.direction)
    if find_axis:
        _settle_axis(plan, source, sample, angles, tilt == "auto")
    settled = {name: settings[name] for name in ("center", "direction")}
    plan.settings, notes = infer_settings(list(sample.values()), angles, **given | settled)
    plan.inferred += ["size"] * (plan.settings["size"] != settings["size"])
    plan.notes += notes
    return plan


def checked_tilt(tilt: float | str) -> float:
    """Return the tilt that was given, or 0 if it is to be found."""
    return 0.0 if isinstance(tilt, str) and tilt == "auto" else number("tilt", tilt)


def _geometry(source: Source) -> Geometry:
    return stated_geometry(source.scan) if source.scan else Geometry()


def _from_middle(source: Source) -> NDArray:
    """Return how many detector rows each slice lies beyond the middle of them all."""
    return np.array(source.rows) - (source.rows[0] + source.rows[-1]) / 2


def _settle_direction(plan: Plan, rows: list[NDArray], angles: NDArray, stated: int | None) -> None:
    center = None if plan.settings["center"] == "auto" else plan.settings["center"]
    found = find_direction(rows, angles, distance_in_bins(plan.settings), center)
    if found:
        reason = f"which fits the views better than {-found}"
        reason += ", although the file has that" if stated == -found else ""
    else:
        reason = "as the file has it" if stated else "by default, since the views do not show it"
    direction = found or stated or 1
    plan.settle("direction", direction, f"Direction of rotation: {direction}, {reason}.")


def _settle_axis(
    plan: Plan, source: Source, sample: dict[int, NDArray], angles: NDArray, find_tilt: bool
) -> None:
    turned, distance = turned_angles(angles, plan.settings), distance_in_bins(plan.settings)
    rows, places = list(sample.values()), _from_middle(source)[list(sample)]
    where = ""
    if len(source.rows) == 1 and (center := _by_other_rows(source, rows[0], turned, distance)):
        where = " with the help of other rows"
    elif find_tilt:
        center, slope = fit_axis(rows, places.tolist(), turned, distance)
        plan.tilt = float(f"{slope:.4g}")
        plan.inferred.append("tilt")
    else:
        found = estimate_centers(rows, turned, distance).items()
        upright = [e._replace(center=e.center - plan.tilt * places[k]) for k, e in found]
        center = agreed_center(upright)
    if plan.tilt and len(source.rows) > 1:
        where = f" in the middle row, tilted by {plan.tilt:.3g} bins a row"
    plan.settle("center", round(center, 2), f"Rotation axis: found at bin {center:.2f}{where}.")


def _by_other_rows(source: Source, row: NDArray, angles: NDArray, distance: float) -> float | None:
    """Find the axis of the one selected `row` of a scan from the others, if its own is in doubt."""
    others = source.scan and across_detector(source.scan, _SAMPLE_ROWS)
    if not others or len(others) < 3:
        return None
    own = None
    with suppress(ValueError):
        own = estimate_centers([row], angles, distance)[0]
    if own is not None and own.error < _CLEAR_AXIS:
        return None
    with warnings.catch_warnings(), suppress(ValueError, UserWarning):
        warnings.simplefilter("error", UserWarning)  # the others are in doubt as well
        center = fit_axis(others[:], others.rows, angles, distance).at(source.rows[0])
        # Rows that disagree by more than their doubt are not slices of one scan.
        if own is None or abs(center - own.center) < max(2, 3 * own.error):
            return center
    return None
