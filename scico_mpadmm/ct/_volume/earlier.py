"""Taking up a run as it was begun, which an earlier release may have done."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import warn
from .._scans.scan import Scan, as_earlier_releases_read, as_plain_folder, reader_of
from .._shapes import PerView
from .._slice.settings import CheckedSettings, is_auto
from .coupling import Coupling, GivenCoupling
from .plan import Overview, VolumePlan
from .source import Source

# What earlier releases did without having a setting for it.
_UNSTATED = {
    "rings": False,
    "bin_size": None,
    "source_distance": None,
    "detector_distance": None,
    "direction": "auto",
    "tilt": 0.0,
    "centered": False,
    "axis_offset": 0.0,
    "row_binning": 1,
}
_REMARKS = ("version", "notes", "inferred", "overview")  # in which two parts of one run may differ

#: All that the slices of a run depend on, as ``run.json`` holds it.
RunDescription = dict[str, Any]


def differences(earlier: RunDescription, run: RunDescription) -> list[str]:
    """List in words how `run` differs from the `earlier` one in what matters to its slices."""
    earlier = _UNSTATED | earlier
    without_values = {"angles": "angles differ", "center_found": "only one has center as 'auto'"}
    return [
        without_values.get(name, f"{name} was {old}, not {run.get(name)}")
        for name in sorted({*earlier, *run} - {*_REMARKS})
        if (old := earlier.get(name)) != run.get(name)
    ]


def default_settings(earlier: RunDescription | None) -> dict[str, Any]:
    """Return the defaults that concern the model: a run goes on with that with which it began."""
    if earlier is None:
        return {"centered": True}
    # An offset that it does have came from the file or from the caller, and will again.
    offset = {} if "axis_offset" in earlier else {"axis_offset": 0.0}
    return {"centered": bool((_UNSTATED | earlier)["centered"]), **offset}


def resumed_coupling(asked: GivenCoupling, earlier: RunDescription | None) -> GivenCoupling:
    """Return what was `asked`, but by default with the beam with which the `earlier` run began."""
    if earlier is None:
        return asked
    if asked.center_row is None and asked.beam != "fan":
        asked = replace(asked, center_row=earlier.get("center_row"))
    if asked.beam is not None:
        return asked
    had_fans = earlier.get("source_distance") is not None and earlier.get("beam") != "cone"
    return replace(asked, beam="fan") if had_fans else asked


def resumed_scan(scan: Scan, angles: PerView, earlier: RunDescription) -> tuple[Scan, PerView]:
    """Return the scan as the `earlier` run read it, and its angles if they were not given."""
    if "axis_offset" not in earlier:
        are_its_own = np.array_equal(angles, scan.angles)
        scan = as_plain_folder(scan)
        angles = scan.angles if are_its_own else angles
    if "centered" not in earlier:
        scan = as_earlier_releases_read(scan, levelled=not _is_from_first_release(earlier))
    then = np.array(earlier.get("angles", ()))
    are_inferred = reader_of(scan).file.angles_inferred and np.array_equal(angles, scan.angles)
    if not are_inferred or then.shape != angles.shape:
        return scan, angles
    if not np.allclose(then, angles):
        warn(
            f"The unfinished run has angles up to {np.rad2deg(then.max()):.5g} degrees, and goes "
            "on with those. To use the ones that are now inferred, delete its folder."
        )
    return scan, then


def resumed_plan(
    earlier: RunDescription,
    source: Source,
    angles: PerView,
    settings: CheckedSettings,
    tilt: float | None,
    coupling: Coupling | None,
) -> VolumePlan:
    """Take what the caller leaves open from the `earlier` run, in place of inferring it again.

    Another machine or release might infer it differently, and the slices would not match.
    """
    names = ["center"] if _is_from_first_release(earlier) else earlier["inferred"]
    given = vars(settings) | {"tilt": tilt}
    # An axis that was given then is taken too, for the comparison of the two runs to refuse it.
    taken = {name: earlier[name] for name in (*names, "center") if given[name] is None}
    inferred = tuple(taken)
    tilt = taken.pop("tilt", tilt or 0.0)
    if _is_from_first_release(earlier) and is_auto(settings.rings):
        taken["rings"] = False
    if settings.tol is None and earlier["tol"] == _earlier_default_tol(len(angles)):
        taken["tol"] = earlier["tol"]
    bins = source.shape[2]
    center = earlier["center"] if settings.center is None else settings.center
    settings = replace(settings, **taken)
    settled = settings.settled(settings.size or settings.spanning_size(bins), center)
    if coupling is not None and coupling.slab_size is None:
        coupling = replace(coupling, slab_size=earlier.get("slab_size"))
    overview = Overview(**earlier.get("overview", {}))
    notes = _notes_of(earlier)
    found = settled, tilt, inferred, notes, coupling, overview
    return VolumePlan(source.rows, bins, angles, *found, source.row_binning)


def _earlier_default_tol(views: int) -> float:
    """Return the tolerance at which earlier releases stopped, unless they were given one."""
    return max(2e-3 * min(views / 12, 1) ** 2, 1e-4)


def _is_from_first_release(earlier: RunDescription) -> bool:
    return "inferred" not in earlier


def _notes_of(earlier: RunDescription) -> tuple[str, ...]:
    """Return the notes of the `earlier` run, or say how one that kept none goes on."""
    if "notes" in earlier:
        return tuple(earlier["notes"])
    return (
        "An earlier release began this run, so it goes on with the axis at bin "
        f"{earlier.get('center')} in every row, and without fitting rings or levelling the beam.",
    )
