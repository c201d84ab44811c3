"""Reading HDF5: datasets, links that may be broken, and attributes."""

import functools
import importlib
import math
import posixpath
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ..._shapes import PerView
from ..angles import Angles, from_values, unit_named
from ..geometry import millimetres_in
from ..storage.arrays import DiskArray, UnusableFile, as_slices


@dataclass(frozen=True)
class HDF5Array(DiskArray):
    """The dataset `name` of an HDF5 file, with its axes in reverse order if it is `transposed`."""

    name: str
    chunks: tuple[int, ...]
    transposed: bool

    @property
    def block(self) -> tuple[int, ...]:
        return self.chunks

    def _read(self, index: list[range]) -> NDArray:
        with open_hdf5(self.path) as file:
            if self.transposed:
                return _values(file[self.name], as_slices(index[::-1])).T
            return _values(file[self.name], as_slices(index))


@dataclass(frozen=True)
class Node:
    """A place in an HDF5 file, which need not exist.

    It keeps the name by which it was reached, whereas h5py gives the name in a link's other file.
    """

    path: Path
    file: h5py.File
    name: str = "/"

    def __truediv__(self, name: str) -> "Node":
        return Node(self.path, self.file, posixpath.normpath(posixpath.join(self.name, name)))

    def __str__(self) -> str:
        return f"{self.name} of {self.path.name}"

    @property
    def stem(self) -> str:
        """The last part of the name."""
        return posixpath.basename(self.name)

    @property
    def target(self) -> Any:
        """The group or dataset, or ``None`` if there is none or the link to it is broken."""
        try:
            return self.file.get(self.name)
        except (OSError, RuntimeError):  # links that go round in a circle
            return None

    @property
    def is_group(self) -> bool:
        """Whether there is a group here."""
        return isinstance(self.target, h5py.Group)

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of the dataset, if there is one here."""
        return getattr(self.target, "shape", None)

    def children(self) -> list["Node"]:
        """List what the group links to, in the order of the names."""
        return [self / name for name in sorted(self.target)] if self.is_group else []

    def descendants(self, depth: int = 6) -> Iterator["Node"]:
        """Yield the datasets below this group."""
        for child in self.children() if depth else []:
            yield from child.descendants(depth - 1) if child.shape is None else [child]

    def attribute(self, name: str, default: Any = None) -> Any:
        """Return an attribute, or `default` if it or its owner is absent."""
        return getattr(self.target, "attrs", {}).get(name, default)

    def text(self, attribute: str | None = None) -> str:
        """Decode the dataset or its `attribute`, joining the strings of an array with colons."""
        if attribute is not None:
            value = self.attribute(attribute, "")
        else:
            value = "" if self.shape is None else self.target[()]
        parts = np.ravel(np.asarray(value)).tolist()
        texts = (p.decode(errors="replace") if isinstance(p, bytes) else str(p) for p in parts)
        return ":".join(texts).strip()

    def broken_link(self) -> UnusableFile | None:
        """Name the broken link on the way here, if there is one."""
        if self.target is not None:
            return None
        parent = self / ".."
        if not parent.is_group:
            return parent.broken_link()
        link = parent.target.get(self.stem, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            other = Path(parent.target.file.filename).parent / link.filename
            cause = "which lacks it or cannot be read" if other.exists() else "which is missing"
            return UnusableFile(f"{self} links to {link.path} in {link.filename}, {cause}.")
        if isinstance(link, h5py.SoftLink):
            fault = UnusableFile(f"{self} links to {link.path}, which is missing.")
            with suppress(RecursionError):
                return (parent / link.path).broken_link() or fault
            return fault
        return None

    def dataset(self) -> h5py.Dataset | None:
        """Return the dataset here, unless there is none or it is empty. A broken link is raised."""
        if fault := self.broken_link():
            raise fault
        if self.shape is None or 0 in self.shape:
            return None
        list(_sources(self.target))
        return self.target

    def array(self, transposed: bool = False) -> HDF5Array | None:
        """Return the dataset here as an array that stays on disk."""
        if (dataset := self.dataset()) is None:
            return None
        order = -1 if transposed else 1
        chunks = next((c for _, c in _sources(dataset) if c and len(c) == dataset.ndim), None)
        # Values that lie end to end are read a line at a time.
        chunks = chunks or (*[1] * (dataset.ndim - 1), *dataset.shape[-1:])
        shape, chunks = dataset.shape[::order], chunks[::order]
        return HDF5Array(self.path, shape, dataset.dtype, self.name, chunks, transposed)

    def values(self) -> NDArray | None:
        """Read the dataset here."""
        return None if (dataset := self.dataset()) is None else _values(dataset, ())

    def number(self) -> float | None:
        """Read a number, perhaps repeated for each frame. Writers put NaN or text for none."""
        if self.shape is None or self.target.dtype.kind not in "iuf":
            return None
        values = self.values()
        value = math.nan if values is None else float(np.median(values))
        return value if math.isfinite(value) else None

    def millimetres(self, default_unit: str = "") -> float | None:
        """Read a length, if it has a known unit."""
        value = self.number()
        scale = millimetres_in(self.text("units") or self.text("unit") or default_unit)
        return None if value is None or scale is None else value * scale

    def angles(self, values: PerView | None = None) -> Angles | None:
        """Read the dataset here, or `values` taken from it, as angles in the unit it states."""
        if (values := self.values() if values is None else values) is None:
            return None
        stated = self.text("units") or self.text("unit") or self.text("angle_unit")
        return from_values(values, str(self), unit_named(stated) or unit_named(self.stem))


def open_hdf5(path: Path) -> h5py.File:
    """Open a file for reading, with every compression filter that is installed."""
    _register_filters()
    return h5py.File(path, "r")


@functools.cache
def _register_filters() -> bool:
    try:
        importlib.import_module("hdf5plugin")
    except ImportError:
        return False
    return True


def _sources(dataset: h5py.Dataset) -> Iterator[tuple[dict[int, str], tuple[int, ...] | None]]:
    """Yield the filters and the chunks' shape of each dataset that holds the values of `dataset`.

    A part of a virtual dataset that is missing is raised, since HDF5 would read it as zeros.
    """
    if not dataset.is_virtual:
        properties = dataset.id.get_create_plist()
        filters = map(properties.get_filter, range(properties.get_nfilters()))
        yield {code: name.decode(errors="replace") for code, *_, name in filters}, dataset.chunks
        return
    own = Path(dataset.file.filename)
    for file_name, name in sorted({(s.file_name, s.dset_name) for s in dataset.virtual_sources()}):
        if "%" in file_name + name:
            continue  # a pattern, whose files need not all exist
        # Like HDF5, also look beside the file for a source that has moved with it.
        places = (own.parent / file_name, own.parent / Path(file_name).name)
        path = own if file_name == "." else next(filter(Path.is_file, places), None)
        part = f"{dataset.name} of {own.name} takes values from {name} in {file_name}"
        if path is None:
            raise UnusableFile(f"{part}, which is missing.")
        with open_hdf5(path) as file:
            if (source := (Node(path, file) / name).target) is None:
                raise UnusableFile(f"{part}, which lacks it.")
            yield from _sources(source)


def _values(dataset: h5py.Dataset, index: tuple[slice, ...]) -> NDArray:
    try:
        return np.asarray(dataset[index])
    except OSError as error:
        filters = {code: name for used, _ in _sources(dataset) for code, name in used.items()}
        for code in (code for code in filters if not h5py.h5z.filter_avail(code)):
            label = f"{code} {filters[code].split(';')[0]}".strip()
            remedy = "Even hdf5plugin lacks it" if _register_filters() else "Install hdf5plugin"
            raise UnusableFile(
                f"{dataset.name} of {dataset.file.filename} is compressed with HDF5 filter "
                f"{label}, which is not built in. {remedy}."
            ) from error
        raise
