"""Files that are a collection of named arrays with no layout of their own, such as ``.npz``."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from ..angles import Angles, from_values, unit_named
from ..contents import ScanContents
from ..storage.arrays import DiskArray, UnusableFile

_NAMES = {
    "data": ("sinogram", "sinograms", "sino", "data", "projections", "proj", "counts"),
    "angles": ("angles", "theta", "angle"),
    "flats": ("flats", "flat", "data_white", "white"),
    "darks": ("darks", "dark", "data_dark"),
}
_LIKE_ANGLES = re.compile("angle|theta", re.IGNORECASE)
_MOST_LISTED = 8  # arrays, so that a message stays a line or two

Shapes = Mapping[str, tuple[int, ...]]


def open_named(
    path: Path,
    shapes: Shapes,
    open_array: Callable[[str], DiskArray],
    dataset: str | None,
    read_angles: Callable[[str], Angles | None] | None = None,
) -> ScanContents:
    """Find the scan among the arrays of a file, and its angles, flats and darks beside it.

    Args:
        path: The file.
        shapes: The shape of each array by its name, in which ``/`` separates the groups.
        open_array: Function that opens the array of a name.
        dataset: Name of the scan's array, if the user gave it.
        read_angles: Function that reads angles with their unit, if the format can state one.
    """
    contents, data = ScanContents(), ""
    with contents.reading("data"):
        data = resolve(path, shapes, dataset) if dataset else _find_data(path, shapes)
        contents.arrays["data"] = open_array(data)
        if not dataset and _stem(data) not in _NAMES["data"] and len(shapes) > 1:
            contents.notes.append(f"Array: {data}, the only one that can be a scan.")
    group = data[: data.rfind("/") + 1]
    beside = {n: s for n, s in shapes.items() if n != data and n[: n.rfind("/") + 1] == group}
    for role in ("flats", "darks"):
        with contents.reading(role):
            if names := _named(beside, role):
                contents.arrays[role] = open_array(names[0])
    with contents.reading("angles"):
        if name := _find_angles(path, beside, shapes.get(data, ())):
            contents.angles = (
                read_angles(name) if read_angles else angles_of(open_array(name), name)
            )
    return contents


def angles_of(array: DiskArray, name: str) -> Angles:
    """Read an array of angles, whose `name` may tell their unit."""
    return from_values(array.read(), f"{name} of {array.path.name}", unit_named(name))


def resolve(path: Path, shapes: Shapes, dataset: str) -> str:
    """Find the array that the user calls `dataset`, perhaps with MATLAB's dots for slashes."""
    for name in (dataset, dataset.strip("/"), dataset.replace(".", "/")):
        if name in shapes:
            return name
    raise UnusableFile(f"{path} has no array '{dataset}'. It holds {listing(shapes)}.")


def listing(shapes: Shapes) -> str:
    """List the arrays that may be a scan, or if there are none, all."""
    names = [name for name in shapes if _can_be_scan(shapes[name])] or list(shapes)
    if len(names) > _MOST_LISTED:
        names = [*names[:_MOST_LISTED], "..."]
    return ", ".join(names) or "no arrays"


def _stem(name: str) -> str:
    return name.rpartition("/")[2].lower()


def _can_be_scan(shape: tuple[int, ...]) -> bool:
    return sum(n > 1 for n in shape) >= 2


def _named(shapes: Shapes, role: str) -> list[str]:
    """List the arrays that have the most usual of the names for `role`."""
    matches = ([name for name in shapes if _stem(name) == usual] for usual in _NAMES[role])
    return next(filter(None, matches), [])


def _find_data(path: Path, shapes: Shapes) -> str:
    taken = [name for role in ("angles", "flats", "darks") for name in _named(shapes, role)]
    others = [name for name in shapes if name not in taken]
    scans = [name for name in others if _can_be_scan(shapes[name])]
    names = _named(shapes, "data") or scans or others
    if len(names) != 1:
        raise UnusableFile(
            f"{path} holds {listing(shapes)}. Name the scan's array with dataset (--dataset)."
        )
    return names[0]


def _find_angles(path: Path, shapes: Shapes, scan: tuple[int, ...]) -> str | None:
    fitting = [
        name
        for name, shape in shapes.items()
        if _LIKE_ANGLES.search(_stem(name)) and [n for n in shape if n > 1] in [[n] for n in scan]
    ]
    names = _named(shapes, "angles") or fitting
    if len(names) > 1:
        raise UnusableFile(
            f"The angles of {path} may be {' or '.join(names)}. "
            f"Give angles (--angles) as {path.name}::{names[0]}, for example."
        )
    return names[0] if names else None
