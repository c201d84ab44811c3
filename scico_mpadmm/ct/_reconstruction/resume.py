"""Describing a run so that it can be taken up again, also by a later release."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import __version__
from .._scans.sinograms import Scan, as_first_released
from .plan import Plan, checked_tilt
from .settings import check_settings
from .source import Source

# What the first release did without having a setting for it.
_FIRST_RELEASE = {
    "rings": False,
    "bin_size": None,
    "source_distance": None,
    "detector_distance": None,
    "direction": "auto",
    "tilt": 0.0,
}
_REMARKS = ("version", "notes", "inferred")  # in which two parts of one run may differ


def describe_run(plan: Plan, source: Source, angles: NDArray) -> dict[str, Any]:
    """Return all that the slices of a run depend on."""
    return {
        "version": __version__,
        "shape": list(source.shape),
        "angles": angles.astype(np.float64).tolist(),
        "center_found": "center" in plan.inferred,
        "tilt": plan.tilt,
        "inferred": plan.inferred,
        "notes": plan.notes,
        **plan.settings,
    }


def differences(earlier: dict[str, Any], run: dict[str, Any]) -> list[str]:
    """List in words how `run` differs from the `earlier` one in what matters to its slices."""
    earlier = _FIRST_RELEASE | earlier
    return [
        f"{name} differ" if name == "angles" else f"{name} was {old}, not {run.get(name)}"
        for name in sorted({*earlier, *run} - {*_REMARKS})
        if (old := earlier.get(name)) != run.get(name)
    ]


def is_from_first_release(earlier: dict[str, Any]) -> bool:
    """Tell whether the first release began the run."""
    return "inferred" not in earlier


def as_read_then(scan: Scan, angles: NDArray, earlier: dict[str, Any]) -> tuple[Scan, NDArray]:
    """Return the scan and the angles with which the first release began the `earlier` run."""
    then = as_first_released(scan)
    if not np.array_equal(angles, scan.angles) or then.angles.tolist() != earlier.get("angles"):
        return then, angles
    if not np.allclose(then.angles, angles):
        warnings.warn(
            "The unfinished run took the scan for an even half turn, and goes on with that. To "
            "use the angles that are now inferred, delete its folder and start afresh.",
            stacklevel=3,
        )
    return then, then.angles


def resumed_plan(
    earlier: dict[str, Any],
    source: Source,
    angles: NDArray,
    given: dict[str, Any],
    tilt: float | str,
) -> Plan:
    """Take what the caller leaves open from the `earlier` run, in place of inferring it again.

    Another machine or release might infer it differently, and the slices would not match.
    """
    inferred = earlier.get("inferred", ["center"] if earlier.get("center_found") else [])
    as_begun = (
        "An earlier release began this run, so it goes on with the axis at bin "
        f"{earlier.get('center')} in every row, and without fitting rings or levelling the beam."
    )
    notes = earlier.get("notes", [as_begun])
    plan = Plan({}, checked_tilt(tilt), [], notes)
    left_open = {
        "center": given.get("center") == "auto",
        "size": given.get("size") is None,
        "direction": given.get("direction", "auto") == "auto",
        "tilt": tilt == "auto",
    }
    plan.inferred = [name for name in inferred if left_open.get(name)]
    taken = {name: earlier[name] for name in plan.inferred}
    plan.tilt = taken.pop("tilt", plan.tilt)
    if is_from_first_release(earlier) and given.get("rings", "auto") == "auto":
        taken["rings"] = False
    plan.settings = check_settings(source.shape[1:], angles, **given | taken)
    return plan
