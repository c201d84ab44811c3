"""An ``.npz`` without pickles, in which a variable is stored as the arrays of its leaves.

Those of ``NAME`` are ``NAME/0``, ``NAME/1`` and so on.
"""

import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import IO

import jax
import numpy as np

from .._adapt.internals import PICKLED_IN_CHECKPOINTS
from .._files import atomic_path
from .._trees import aligned_zeros, is_sharded, on_device
from .._types import Array, PyTree

Target = str | os.PathLike[str] | IO[bytes]
#: By their names. Only those that are sharded are JAX's.
Arrays = dict[str, Array]


def write(target: Target, arrays: Arrays) -> None:
    """Write a file whole or not at all, adding ``.npz`` to a name without it."""
    if not isinstance(target, str | os.PathLike):
        np.savez(target, **arrays)  # type: ignore[arg-type]
        return
    name = os.fspath(target).removesuffix(".npz") + ".npz"
    if not os.path.isdir(os.path.dirname(name) or "."):
        raise FileNotFoundError(f"Cannot write the checkpoint {name}: its folder does not exist.")
    with atomic_path(name) as scratch, open(scratch, "wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def located(source: Target) -> Target:
    """Add ``.npz`` to a name if only that file exists."""
    is_name = isinstance(source, str | os.PathLike)
    if is_name and not os.path.isfile(str(source)) and os.path.exists(f"{source}.npz"):
        return f"{source}.npz"
    return source


def read(source: Target) -> Arrays:
    """Return all arrays but SCICO's pickles, or raise a ValueError that says why not."""
    try:
        file = np.load(source, allow_pickle=False)
        if isinstance(file, np.ndarray):
            raise ValueError("it holds a single array")
        with file:
            return {
                name: _aligned(file[name])
                for name in file.files
                if name not in PICKLED_IN_CHECKPOINTS
            }
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise ValueError("it is truncated, damaged or not a checkpoint.") from error


def _aligned(array: np.ndarray) -> np.ndarray:
    """Return an array that JAX can take without making a second copy."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def flattened(name: str, variable: PyTree) -> Arrays:
    """Return the arrays under which a variable is stored."""
    stored = [leaf if is_sharded(leaf) else np.asarray(leaf) for leaf in jax.tree.leaves(variable)]
    arrays = {f"{name}/{i}": array for i, array in enumerate(stored)}
    for key, array in arrays.items():
        if array.dtype.hasobject:
            raise TypeError(f"Cannot save {key}: it must consist of arrays and numbers.")
    return arrays


def leaves(arrays: Arrays, name: str) -> list[Array]:
    """Return the stored arrays of a variable."""
    count = sum(key.startswith(f"{name}/") for key in arrays)
    return [arrays[f"{name}/{i}"] for i in range(count)]


def fits(stored: Sequence[Array], like: PyTree) -> bool:
    """Tell whether stored arrays have the shapes of `like`, and are complex where that is."""
    return _shapes(stored) == _shapes(jax.tree.leaves(like))


def rebuilt(name: str, stored: Sequence[Array], like: PyTree, loose: bool = False) -> PyTree:
    """Give stored arrays the structure of `like` and, unless `loose`, its shapes and types."""
    ours, structure = jax.tree.flatten(like)
    suits = len(stored) == len(ours) if loose else fits(stored, like)
    if not suits:
        raise ValueError(
            f"it is the state of another problem: its {name} has shapes "
            f"{_shapes(stored)}, and the solver's {_shapes(ours)}."
        )
    if not loose:
        stored = [a.astype(_type_of(b), copy=False) for a, b in zip(stored, ours, strict=True)]
    return jax.tree.unflatten(structure, on_device(list(stored)))


def _type_of(leaf: PyTree) -> np.dtype:
    return leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype


def _shapes(arrays: Sequence[Array]) -> str:
    kinds = {True: "complex ", False: ""}
    return ", ".join(f"{kinds[np.iscomplexobj(array)]}{np.shape(array)}" for array in arrays)
