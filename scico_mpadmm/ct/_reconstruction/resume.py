"""Describing a run so that it can be taken up again, also by a later release."""

import warnings
from dataclasses import asdict, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import __version__
from .._scans.sinograms import Scan, as_read_before, reader_of
from .checks import check_settings
from .coupling import Coupling
from .overview import Overview
from .plan import Plan, checked_tilt
from .settings import Settings, is_auto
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
}
_REMARKS = ("version", "notes", "inferred", "overview")  # in which two parts of one run may differ


def describe_run(plan: Plan, source: Source, angles: NDArray) -> dict[str, Any]:
    """Return all that the slices of a run depend on."""
    run = {
        "version": __version__,
        "shape": list(source.shape),
        "angles": angles.astype(np.float64).tolist(),
        "center_found": "center" in plan.inferred,
        "tilt": plan.tilt,
        "inferred": list(plan.inferred),
        "notes": list(plan.notes),
        **plan.settings.as_keywords(),
    }
    if plan.coupling is not None:
        run |= {**asdict(plan.coupling), "overview": plan.overview._asdict()}
    return run


def differences(earlier: dict[str, Any], run: dict[str, Any]) -> list[str]:
    """List in words how `run` differs from the `earlier` one in what matters to its slices."""
    earlier = _UNSTATED | earlier
    return [
        f"{name} differ" if name == "angles" else f"{name} was {old}, not {run.get(name)}"
        for name in sorted({*earlier, *run} - {*_REMARKS})
        if (old := earlier.get(name)) != run.get(name)
    ]


def is_from_first_release(earlier: dict[str, Any]) -> bool:
    """Tell whether the first release began the run."""
    return "inferred" not in earlier


def is_centered(earlier: dict[str, Any] | None) -> bool:
    """Return the default of `centered`: a run goes on with the model that it began with."""
    return earlier is None or bool((_UNSTATED | earlier)["centered"])


def as_coupled_then(asked: Coupling, earlier: dict[str, Any] | None) -> Coupling:
    """Return what was `asked`, but with fans by default if the `earlier` run began with them."""
    if earlier is None or asked.beam is not None:
        return asked
    had_fans = earlier.get("source_distance") is not None and earlier.get("beam") != "cone"
    return replace(asked, beam="fan") if had_fans else asked


def as_read_then(scan: Scan, angles: NDArray, earlier: dict[str, Any]) -> tuple[Scan, NDArray]:
    """Return the scan as the `earlier` run read it, and its angles if they were not given."""
    if "centered" not in earlier:
        scan = as_read_before(scan, levelled=not is_from_first_release(earlier))
    then = np.array(earlier.get("angles", ()))
    are_inferred = reader_of(scan).file.angles_inferred and np.array_equal(angles, scan.angles)
    if not are_inferred or then.shape != angles.shape:
        return scan, angles
    if not np.allclose(then, angles):
        warnings.warn(
            f"The unfinished run has angles up to {np.rad2deg(then.max()):.5g} degrees, and goes "
            "on with those. To use the ones that are now inferred, delete its folder.",
            stacklevel=3,
        )
    return scan, then


def resumed_plan(
    earlier: dict[str, Any],
    source: Source,
    angles: NDArray,
    given: Settings,
    tilt: float | str,
    coupling: Coupling | None,
) -> Plan:
    """Take what the caller leaves open from the `earlier` run, in place of inferring it again.

    Another machine or release might infer it differently, and the slices would not match.
    """
    left_open = {
        "center": is_auto(given.center),
        "size": given.size is None,
        "direction": is_auto(given.direction),
        "tilt": is_auto(tilt),
    }
    inferred = tuple(name for name in _inferred_then(earlier) if left_open.get(name))
    taken = {name: earlier[name] for name in inferred}
    slope = taken.pop("tilt", checked_tilt(tilt))
    if is_from_first_release(earlier) and is_auto(given.rings):
        taken["rings"] = False
    settings = check_settings(source.shape[1:], angles, replace(given, **taken))
    if coupling is not None and coupling.slab_size is None:
        coupling = replace(coupling, slab_size=earlier.get("slab_size"))
    overview = Overview(**earlier.get("overview", {}))
    return Plan(settings, slope, inferred, _notes_then(earlier), coupling, overview)


def _inferred_then(earlier: dict[str, Any]) -> list[str]:
    """Return the names of the settings that the `earlier` run inferred."""
    if not is_from_first_release(earlier):
        return earlier["inferred"]
    return ["center"] if earlier.get("center_found") else []


def _notes_then(earlier: dict[str, Any]) -> tuple[str, ...]:
    """Return the notes of the `earlier` run, or say how one that kept none goes on."""
    if "notes" in earlier:
        return tuple(earlier["notes"])
    return (
        "An earlier release began this run, so it goes on with the axis at bin "
        f"{earlier.get('center')} in every row, and without fitting rings or levelling the beam.",
    )
