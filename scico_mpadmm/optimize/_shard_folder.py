"""A checkpoint of sharded arrays: a folder that all processes write to, and none gathers for.

Each sharded array is a Zarr array, which TensorStore writes, in a subfolder that is new for each
checkpoint. The index is an `_archive` of all other arrays, whose entry ``shards`` is a JSON string
with the ``version`` of this format, the ``subfolder`` and the ``names`` of the arrays in it. The
index is replaced last, so the folder always holds one whole checkpoint, or none.
"""

import json
import math
import os
import re
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._sharding import Layout
from .._trees import is_sharded
from . import _archive
from ._archive import Arrays, Target

if TYPE_CHECKING:
    from tensorstore import TensorStore

_VERSION = 1
_INDEX = "scico-mpadmm-index.npz"
_SUBFOLDER = re.compile(r"scico-mpadmm-arrays-[0-9a-f]{8}")
_CHUNK = 2**24  # elements in one file at most, all of which a reader of any of them must read
_CODECS = [{"name": "bytes", "configuration": {"endian": "little"}}, {"name": "crc32c"}]


def is_called_for(target: Target, layout: Layout) -> bool:
    """Tell whether to write a folder. One process can still be asked for a single file."""
    if isinstance(target, str | os.PathLike):
        return layout.spans_processes or (bool(layout.models) and not _names_a_file(target))
    if layout.spans_processes:
        raise TypeError(
            "path must be a name on a disk that all processes share, and not an open file, since "
            "the arrays are sharded over several processes."
        )
    return False


def exists(source: Target) -> bool:
    """Tell whether the checkpoint of this name is a folder."""
    if not isinstance(source, str | os.PathLike) or os.path.isfile(source):
        return False
    return (_folder(source) / _INDEX).is_file()


def write(target: Target, arrays: Arrays, layout: Layout) -> None:
    """Write a checkpoint in the place of any of the same name. All processes must call this."""
    folder = _folder(target)
    sharded = {name: array for name, array in arrays.items() if is_sharded(array)}
    subfolder = folder / f"scico-mpadmm-arrays-{layout.largest(secrets.randbits(31)):08x}"
    failure = f"Cannot write the checkpoint {folder}"
    with _together(layout, failure):
        if layout.is_first:
            _create(subfolder, sharded)  # type: ignore[arg-type]
    try:
        with _together(layout, failure):
            _fill(subfolder, sharded)  # type: ignore[arg-type]
    except OSError:
        shutil.rmtree(subfolder, ignore_errors=True)
        raise
    with _together(layout, failure):
        if layout.is_first:
            note = {"version": _VERSION, "subfolder": subfolder.name, "names": list(sharded)}
            small = {name: array for name, array in arrays.items() if name not in sharded}
            _archive.write(folder / _INDEX, small | {"shards": np.array(json.dumps(note))})
            _remove_arrays(folder, but=subfolder)
            Path(f"{folder}.npz").unlink(missing_ok=True)


def remove(target: Target) -> None:
    """Remove a checkpoint that would be read in the place of the file just written as `target`."""
    if exists(target):
        folder = _folder(target)
        (folder / _INDEX).unlink()
        _remove_arrays(folder)
        with suppress(OSError):  # as the user may keep other things in it
            folder.rmdir()


def read(source: Target, layout: Layout) -> Arrays:
    """Return all arrays in this layout, or raise a ValueError. All processes must call this."""
    folder = _folder(source)
    with _together(layout, f"Cannot read the checkpoint {folder}"):
        arrays = _archive.read(folder / _INDEX)
        note = json.loads(str(arrays.pop("shards")))
        if note["version"] > _VERSION:
            raise ValueError(
                f"its folder has format version {note['version']}, and this release reads up to "
                f"{_VERSION}. Upgrade scico-mpadmm."
            )
        for name in note["names"]:
            try:
                stored = _Stored(_opened(folder / note["subfolder"] / name))
                arrays[name] = layout.read(stored) if layout.mesh else stored[()]
            except ValueError as error:
                raise ValueError(f"its array {name} is missing or damaged.") from error
    return arrays


class _Stored:
    """An array on the disk."""

    def __init__(self, store: "TensorStore") -> None:
        self._store = store
        self.shape = tuple(store.shape)
        self.dtype = store.dtype.numpy_dtype

    def __getitem__(self, index: tuple[slice, ...] | None) -> np.ndarray:
        return self._store[index].read().result()


@contextmanager
def _together(layout: Layout, failure: str) -> Iterator[None]:
    """Wait until all processes have run the block, and raise an error in all if it fails in any."""
    try:
        yield
    except Exception:
        layout.largest(1)
        raise
    if layout.largest(0):
        raise OSError(f"{failure}: another process has failed to, and its error says why.")


def _names_a_file(target: str | os.PathLike[str]) -> bool:
    return os.fspath(target).endswith(".npz")


def _folder(target: Target) -> Path:
    assert isinstance(target, str | os.PathLike)
    return Path(os.fspath(target).removesuffix(".npz"))


def _create(subfolder: Path, arrays: dict[str, jax.Array]) -> None:
    folder = subfolder.parent
    if not folder.parent.is_dir():
        raise FileNotFoundError(f"Cannot write the checkpoint {folder}: its folder does not exist.")
    if folder.is_file():
        raise FileExistsError(f"Cannot write the checkpoint {folder}: a file has that name.")
    _tensorstore()
    subfolder.mkdir(parents=True)
    for name, array in arrays.items():
        grid = {"name": "regular", "configuration": {"chunk_shape": _chunk_shape(array)}}
        metadata = {"shape": array.shape, "data_type": array.dtype.name, "chunk_grid": grid}
        _opened(subfolder / name, metadata=metadata | {"codecs": _CODECS}, create=True)


def _fill(subfolder: Path, arrays: dict[str, jax.Array]) -> None:
    """Write this process's shards, one at a time. Of equal ones, only the first is written."""
    if not subfolder.is_dir():
        raise FileNotFoundError(
            f"Cannot write the checkpoint {subfolder.parent}: it must be on a disk that all "
            f"processes share, and process {jax.process_index()} does not see it."
        )
    for name, array in arrays.items():
        try:
            store = _opened(subfolder / name)
            for shard in array.addressable_shards:
                if shard.replica_id == 0:
                    store[shard.index].write(np.asarray(shard.data)).result()
        except ValueError as error:  # which is what TensorStore raises for a full disk too
            raise OSError(f"Cannot write the checkpoint {subfolder.parent}: {error}") from error


def _chunk_shape(array: jax.Array) -> list[int]:
    """Return a shape that divides a shard's, so that no two processes write to one file."""
    shape = list(array.sharding.shard_shape(array.shape))
    while math.prod(shape) > _CHUNK:
        axis = int(np.argmax(shape))
        shape[axis] //= next(n for n in range(2, shape[axis] + 1) if shape[axis] % n == 0)
    return shape


def _opened(path: Path, **settings: object) -> "TensorStore":
    spec = {
        "driver": "zarr3",
        "kvstore": {"driver": "file", "path": f"{path.absolute()}/"},
        # A file that has been lost must not pass for zeros.
        "store_data_equal_to_fill_value": True,
        "fill_missing_data_reads": False,
    }
    return _tensorstore().open(spec | settings).result()


def _remove_arrays(folder: Path, but: Path | None = None) -> None:
    for path in folder.iterdir():
        if _SUBFOLDER.fullmatch(path.name) and path != but:
            shutil.rmtree(path, ignore_errors=True)


def _tensorstore() -> ModuleType:
    try:
        import tensorstore
    except ImportError as error:
        raise ImportError(
            'A checkpoint of sharded arrays needs TensorStore: install the extra "shards".'
        ) from error
    return tensorstore
