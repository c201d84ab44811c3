"""The lengths of a scanner: those that its file states, joined with those that the user gives."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from .contents import Geometry

NAMES = ("bin_size", "source_distance", "detector_distance")


def lengths_of(geometry: Geometry, path: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the lengths for ``reconstruct``: the `given` ones, and the file's for the rest.

    A parallel beam takes the file's bin size only if that is given as ``"file"``. A
    `source_distance` of infinity makes the beam parallel, whatever the file says.
    """
    lengths = {name: given[name] for name in NAMES if given.get(name) is not None}
    if isinstance(lengths.get("bin_size"), str) and lengths["bin_size"] == "file":
        if geometry.bin_size is None:
            raise ValueError(
                f"bin_size (--bin-size) is 'file', but {path} states no pixel size. Give a number."
            )
        lengths["bin_size"] = geometry.bin_size
    if lengths.get("source_distance") == math.inf:
        return {name: value for name, value in lengths.items() if name == "bin_size"}
    if not geometry.fan:
        return lengths
    taken = {name: getattr(geometry, name) for name in NAMES if name not in lengths}
    if missing := [name for name, value in taken.items() if value is None]:
        fields = " and ".join(geometry.fields.get(name, name) for name in missing)
        options = " and ".join(f"{name} (--{name.replace('_', '-')})" for name in missing)
        raise ValueError(f"{path} is a fan-beam scan, but has no usable {fields}. Give {options}.")
    own = geometry.bin_size
    if taken and own and "bin_size" in lengths and lengths["bin_size"] != own:
        warnings.warn(
            f"bin_size replaces the {own:g} of {path.name}, so it must be in the unit of that "
            f"file's {' and '.join(taken)}{f', {geometry.unit}' if geometry.unit else ''}.",
            stacklevel=2,
        )
    return lengths | taken


def describe(geometry: Geometry, rows: int) -> list[str]:
    """Say what the file states of its scanner, which has so many `rows`."""
    unit = f" {geometry.unit}" if geometry.unit else ""
    size, near, far = (
        "not stated" if (value := getattr(geometry, name)) is None else f"{value:.6g}{unit}"
        for name in NAMES
    )
    if geometry.fan:
        beam = "fan" if rows == 1 or geometry.separate_rows else "cone"
        return [
            f"Geometry in the file: a {beam}, source to axis {near}, source to detector {far}, "
            f"bin size {size}."
        ]
    if geometry.bin_size:
        return [f"Bin size in the file: {size}. For physical units give --bin-size file."]
    return []
