"""The settings that the slices of a volume share, settled once from a few of its rows."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..._checks import number
from .._prepare.center import find_direction
from .._projectors.arc import covered_arc
from .axis import find_axis
from .checks import check_settings
from .coupling import Coupling, fan_like_rows
from .grid import margin_for
from .infer import infer_settings
from .overview import Overview
from .settings import Settings, is_auto
from .slabs import Layout
from .source import Source

# The rest of an estimate is noise, and a short number is easier to give back as an option.
_CENTER_DECIMALS = 2
_TILT_DIGITS = 4


@dataclass(frozen=True)
class Plan:
    """How the slices of a volume are reconstructed.

    Attributes:
        settings: The settings, with the axis of the middle of the rows.
        tilt: Bins by which the axis moves from one detector row to the next.
        inferred: The names of those of the above that the data or the file settled.
        notes: Sentences on what was inferred.
        coupling: How the slices are joined, if they are.
        overview: What their slabs then share.
    """

    settings: Settings
    tilt: float = 0.0
    inferred: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    coupling: Coupling | None = None
    overview: Overview = Overview()

    def centers(self, source: Source) -> list[float]:
        """Return the axis of each slice."""
        centers = self.settings.settled_center + self.tilt * source.from_middle
        return np.clip(centers, -0.5, source.shape[2] - 0.5).tolist()

    def layout(self, source: Source) -> Layout:
        """Return the grid on which coupled slices are solved."""
        assert self.coupling is not None
        settings = self.settings
        rows, views, bins = source.shape
        center_row = self.coupling.center_row or 0.0
        distance = settings.distance_in_bins / settings.binning
        return Layout(
            rows=rows,
            views=views,
            bins=bins // settings.binning,
            side=settings.settled_size + 2 * margin_for(self.overview.width, settings),
            pixel=settings.pixel_size,
            spacing=self.spacing(source),
            center_row=(center_row - source.rows.start) / source.rows.step,
            distance=distance if self.coupling.is_cone else math.inf,
        )

    def spacing(self, source: Source) -> float:
        """Return the distance from one slice to the next, in bins after binning."""
        height = source.geometry.row_height
        if self.coupling is not None and self.coupling.row_height is not None:
            height = self.coupling.row_height
        return height * source.rows.step / self.settings.binning

    def settle(self, name: str, settings: Settings, *notes: str) -> "Plan":
        """Return the plan with `settings` in which `name` is inferred, for the reasons `notes`."""
        inferred = (*self.inferred, name)
        return replace(self, settings=settings, inferred=inferred, notes=(*self.notes, *notes))


def make_plan(
    source: Source,
    angles: NDArray,
    given: Settings,
    tilt: float | str,
    coupling: Coupling | None = None,
) -> Plan:
    """Settle from the data what the `given` settings and `tilt` leave open."""
    plan = Plan(check_settings(source.shape[1:], angles, given), checked_tilt(tilt))
    arc = covered_arc(angles)
    needs_direction = plan.settings.is_fan and is_auto(given.direction)
    needs_axis = is_auto(plan.settings.center)
    needs_size = given.size is None and arc.full  # only a full turn can be a half acquisition
    if needs_direction or needs_axis or needs_size:
        sample = source.sample()
    else:
        sample = {0: np.full(source.shape[1:], np.nan)}  # only its shape matters

    rows = list(sample.values())
    cone = coupling if coupling is not None and coupling.is_cone else None
    if needs_direction:
        fans = rows
        if cone is not None:
            # In steeper rows, what changes with height can pass for the other direction.
            fans = [row for _, row in source.read(fan_like_rows(cone, source, plan.settings))]
        plan = _with_direction(plan, fans, rows, angles, source.geometry.direction)
    if needs_axis:
        # In a cone on less than a full turn, it can pass for a tilt as well.
        fit_tilt = is_auto(tilt) and (cone is None or arc.full)
        plan = _with_found_axis(plan, source, sample, angles, fit_tilt=fit_tilt)
    return _with_size(plan, rows, angles, given.size)


def checked_tilt(tilt: float | str) -> float:
    """Return the tilt that was given, or 0 if it is to be found."""
    return 0.0 if is_auto(tilt) else number("tilt", tilt)


def _with_direction(
    plan: Plan, fans: list[NDArray], rows: list[NDArray], angles: NDArray, stated: int | None
) -> Plan:
    """Take the direction from `fans`, or as the file `stated` it, or guess it from any `rows`."""
    settings = plan.settings

    def shown_by(sinograms: list[NDArray]) -> int | None:
        return find_direction(sinograms, angles, settings.distance_in_bins, settings.known_center)

    found = shown_by(fans) if fans else None
    if found:
        direction = found
        reason = f"which fits the views better than {-found}"
        if stated == -found:
            reason += ", although the file has that"
    elif stated:
        direction = stated
        reason = "as the file has it"
    else:
        guess = None if fans is rows else shown_by(rows)
        direction = guess or 1
        reason = "which is a guess" if guess else "by default, since the views do not show it"
        warnings.warn(
            f"The views fit both directions of rotation, so {direction} is taken. If the image is "
            f"mirrored or distorted, give direction (--direction) as {-direction}.",
            stacklevel=4,
        )
    note = f"Direction of rotation: {direction}, {reason}."
    return plan.settle("direction", replace(settings, direction=direction), note)


def _with_found_axis(
    plan: Plan, source: Source, sample: dict[int, NDArray], angles: NDArray, *, fit_tilt: bool
) -> Plan:
    """Take the axis, and perhaps its tilt, from a `sample` of the sinograms."""
    settings = plan.settings
    known_tilt = None if fit_tilt else plan.tilt
    axis = find_axis(source, sample, settings.turned(angles), settings.distance_in_bins, known_tilt)
    if axis.fitted_tilt is not None:
        tilt = float(f"{axis.fitted_tilt:.{_TILT_DIGITS}g}")
        plan = replace(plan, tilt=tilt, inferred=(*plan.inferred, "tilt"))

    if axis.by_other_rows:
        how = " with the help of other rows"
    elif plan.tilt and len(source.rows) > 1:
        how = f" in the middle row, tilted by {plan.tilt:.3g} bins a row"
    else:
        how = ""
    note = f"Rotation axis: found at bin {axis.center:.2f}{how}."
    if axis.by_file:
        note = f"Rotation axis: at bin {axis.center:.2f}, as the file has it."
    center = round(axis.center, _CENTER_DECIMALS)
    return plan.settle("center", replace(settings, center=center), note)


def _with_size(plan: Plan, rows: list[NDArray], angles: NDArray, given_size: int | None) -> Plan:
    """Check what was settled, and widen the image for a half acquisition if no size was given."""
    settings, notes = infer_settings(rows, angles, replace(plan.settings, size=given_size))
    if settings.size != plan.settings.size:
        return plan.settle("size", settings, *notes)
    return replace(plan, settings=settings, notes=(*plan.notes, *notes))
