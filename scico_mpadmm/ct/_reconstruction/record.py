"""What is stored with a volume, of its settings and of how its slices turned out."""

from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import __version__
from .._scans.sinograms import Scan, length_unit
from .outcome import Outcome
from .plan import Plan
from .source import Source


def describe_output(
    plan: Plan, source: Source, angles: NDArray, outcome: Outcome
) -> dict[str, Any]:
    """Return the record of a finished volume, with its keys in the order in which it is stored."""
    record = {
        "version": __version__,
        "settings": plan.settings.as_keywords(),
        "angles": angles.astype(np.float64).tolist(),
        "center_found": "center" in plan.inferred,
        "tilt": plan.tilt,
        "notes": [*plan.notes, *outcome.notes],
        "slices": {
            "converged": outcome.converged,
            "iterations": outcome.iterations,
            "excluded": outcome.excluded,
            "tv_weight": outcome.tv_weight,
            "misfit": outcome.misfit,
            "center": plan.centers(source),
        },
    }
    if plan.coupling is not None:
        record["coupling"] = asdict(plan.coupling)
    if source.scan is not None:
        record["scan"] = _describe_scan(source.scan, plan.settings.bin_size)
    return record


def _describe_scan(scan: Scan, bin_size: float | None) -> dict[str, Any]:
    return {
        "name": scan.path.name,
        "rows": [scan.rows.start, scan.rows.stop, scan.rows.step],
        "views": [scan.views.start, scan.views.stop, scan.views.step],
        "notes": list(scan.notes),
        "length_unit": length_unit(scan, bin_size),
    }
