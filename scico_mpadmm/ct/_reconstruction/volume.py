"""Reconstructing a stack of sinograms into a file, a slice at a time."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

from ... import __version__
from ..._checks import integer
from ..._files import check_writable
from ...optimize import ConvergenceWarning
from .._prepare.center import common_center
from .._scans.scan import Scan
from .output import check_outputs, check_space, write_output
from .partial import PartialRun, digest_of
from .settings import check_settings
from .slices import as_reconstruction, solve_slices

_LOG = logging.getLogger(__package__)
_CENTER_ROWS = 7  # how many rows, spread over the stack, are asked for the axis
_PER_SLICE = ("converged", "iterations", "excluded", "tv_weight")


@dataclass(frozen=True, eq=False)
class VolumeResult:
    """What :func:`reconstruct_volume` wrote.

    Attributes:
        path: The output file.
        shape: Shape of the array in it: (slices, size, size), or (size, size) for one slice.
        settings: The arguments with which :func:`reconstruct` gives any of the slices again.
        converged: For each slice, whether it met the tolerance.
        iterations: For each slice, the number of iterations.
        excluded: For each slice, the number of values left out as not measured.
    """

    path: Path
    shape: tuple[int, ...]
    settings: dict[str, Any]
    converged: NDArray
    iterations: NDArray
    excluded: NDArray


def reconstruct_volume(
    sinograms: Scan | ArrayLike,
    angles: ArrayLike,
    output: str | os.PathLike[str],
    *,
    png: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    executor: Executor | None = None,
    chunk_size: int = 8,
    progress: bool | None = None,
    **settings: Any,
) -> VolumeResult:
    """Reconstruct each sinogram of a stack, and write the slices and their settings to a file.

    Memory does not grow with the number of slices. Finished slices are kept in the folder
    ``OUTPUT.partial`` until the output is whole, and the same call goes on from them if the run
    was stopped. A call with other settings or data is refused.

    Args:
        sinograms: Line integrals of (rows, views, bins): a :class:`Scan`, an array, or anything
            that is sliced like one, such as an HDF5 dataset. One sinogram is a stack of one.
        angles: Angle of each view in radians.
        output: File to write, whose name ends in ``.npy``, ``.tif``, ``.tiff``, ``.h5``, ``.hdf5``
            or ``.hdf``. A single slice is stored as an image, not as a stack.
        png: File for a picture of the middle slice and its convergence.
        overwrite: Whether existing files may be replaced.
        executor: Where to reconstruct the slices, by default in this process. Its workers need
            this package, but no access to the files.
        chunk_size: Number of sinograms read at a time. An executor has up to twice as many at
            once, so make it at least the number of workers.
        progress: Whether to show a progress bar. By default there is one on a terminal.
        **settings: Arguments of :func:`reconstruct`, except `projector` and `callback`, and with
            `penalty` as a name. ``center="auto"`` finds one axis for all the slices.

    Raises:
        ValueError: If an argument is invalid, or differs from that of the unfinished run.
        OSError: If an output exists or cannot be written.
        MemoryError: If a slice cannot fit in memory.
    """
    output, picture = Path(output), None if png is None else Path(png)
    check_outputs(output, picture, overwrite)
    chunk_size = integer("chunk_size", chunk_size)
    stack = _as_stack(sinograms, output)
    rows, angles = stack.shape[0], np.asarray(angles)
    partial = PartialRun(output)
    run = _describe_run(stack, angles, settings, partial.earlier_run())
    settings = run["settings"]
    size = settings["size"]
    kept = [index for index in range(rows) if partial.holds(index)]
    check_space(output, 4 * size**2 * (2 * rows - len(kept)))  # the slices, then the volume
    partial.begin({"version": __version__, "shape": stack.shape, **run["geometry"], **settings})

    done = {i for i, s in _read(stack, kept, chunk_size) if partial.verify(i, digest_of(s))}
    if done:
        _LOG.info("Going on from the %d of %d slices in %s.", len(done), rows, partial.folder)
    todo = _read(stack, [index for index in range(rows) if index not in done], chunk_size)
    # A lone slice shows its iterations, as a bar of one step would tell nothing.
    alone = rows == 1 and executor is None
    slices = solve_slices(todo, angles, settings, executor, 2 * chunk_size, alone and progress)
    hidden = True if alone else None if progress is None else not progress
    with closing(slices), tqdm(total=rows, initial=len(done), unit="slice", disable=hidden) as bar:
        for index, fields in slices:
            partial.save(index, fields)
            bar.update()

    outcome = _collect_outcome(partial, rows)
    measured = np.flatnonzero(np.array(outcome["excluded"]) < np.prod(stack.shape[1:]))
    if not measured.size:
        partial.discard()
        raise ValueError("sinograms has no measured value: all are NaN, dead or at the dark level.")
    shape = (size, size) if rows == 1 else (rows, size, size)
    record = {"version": __version__, "settings": settings, **run["geometry"], "slices": outcome}
    if isinstance(stack, Scan):
        record["scan"] = _describe_scan(stack)
    middle = int(measured[len(measured) // 2])
    shown = partial.load(middle)
    images = (partial.load(index)["image"] for index in range(rows))
    write_output(output, images, shape, record, workspace=partial.folder, overwrite=overwrite)
    partial.discard()
    if picture is not None:
        check_writable(picture, overwrite)
        _draw(picture, shown, middle, stack)
    result = VolumeResult(output, shape, settings, *(np.array(outcome[k]) for k in _PER_SLICE[:3]))
    _warn(result, stack.shape)
    return result


def _as_stack(sinograms: Any, output: Path) -> Any:
    if isinstance(sinograms, Scan):
        if output.exists() and output.samefile(sinograms.path):
            raise ValueError(f"The output {output} is the scan itself. Choose another name.")
        return sinograms
    stack = sinograms if hasattr(sinograms, "shape") else np.asarray(sinograms)
    if len(stack.shape) == 2:
        stack = np.asanyarray(stack)[None]
    if len(stack.shape) != 3 or 0 in stack.shape or np.dtype(stack.dtype).kind not in "iuf":
        raise ValueError(
            "sinograms must be a real array of (rows, views, bins), "
            f"not {stack.dtype} of shape {stack.shape}."
        )
    return stack


def _describe_run(
    stack: Any, angles: NDArray, settings: dict[str, Any], earlier: dict[str, Any] | None
) -> dict[str, Any]:
    """Check the settings and resolve their defaults, the axis among them."""
    for name in ("projector", "callback"):
        if name in settings:
            raise ValueError(f"{name} cannot be stored with a volume. Use reconstruct instead.")
    if not isinstance(settings.get("penalty", "auto"), str):
        raise ValueError("penalty must be the name of a rule, which can be stored with a volume.")
    rows, shape = stack.shape[0], tuple(stack.shape[1:])
    resolved = check_settings(shape, angles, **settings)
    found = resolved["center"] == "auto"
    if found:
        if earlier is not None and earlier.get("center_found"):
            center = earlier["center"]  # another machine might find one that differs by round-off
        else:
            spread = sorted({(2 * k + 1) * rows // (2 * _CENTER_ROWS) for k in range(_CENTER_ROWS)})
            center = round(common_center((s for _, s in _read(stack, spread, 1)), angles), 2)
        _LOG.info("Rotation axis: found at bin %.2f.", center)
        resolved = check_settings(shape, angles, **{**settings, "center": center})
    geometry = {"angles": angles.astype(np.float64).tolist(), "center_found": found}
    return {"settings": resolved, "geometry": geometry}


def _describe_scan(scan: Scan) -> dict[str, Any]:
    selection = {"rows": scan.rows, "views": scan.views}
    ranges = {name: [r.start, r.stop, r.step] for name, r in selection.items()}
    return {"name": scan.path.name, **ranges, "notes": list(scan.notes)}


def _read(stack: Any, indices: Sequence[int], chunk_size: int) -> Iterator[tuple[int, NDArray]]:
    """Yield the sinograms with the ascending `indices`, reading a chunk at a time."""
    for _, group in groupby(indices, lambda index: index // chunk_size):
        chunk = list(group)
        block = np.ma.asarray(stack[chunk[0] : chunk[-1] + 1], np.float32).filled(np.nan)
        yield from ((index, block[index - chunk[0]]) for index in chunk)


def _collect_outcome(partial: PartialRun, rows: int) -> dict[str, list[Any]]:
    outcome: dict[str, list[Any]] = {name: [] for name in _PER_SLICE}
    for fields in map(partial.load, range(rows)):
        for name, values in outcome.items():
            values.append(fields[name])
    return outcome


def _draw(path: Path, fields: dict[str, Any], index: int, stack: Any) -> None:
    from .picture import save_picture  # Matplotlib is slow to import

    result = as_reconstruction(fields)
    row = stack.rows[index] if isinstance(stack, Scan) else index
    title = f"Row {row}: {stack.shape[1]} views, axis at bin {result.center:.2f}"
    save_picture(path, result, f"{title}, TV weight {result.tv_weight:.3g}")


def _warn(result: VolumeResult, shape: tuple[int, int, int]) -> None:
    rows, values = shape[0], shape[1] * shape[2]
    blank = result.excluded == values
    if excluded := result.excluded.sum():
        warnings.warn(
            f"{excluded} of {rows * values} values were not measured (NaN, dead pixels, or counts "
            "at or below the dark level) and were left out of the data term.",
            stacklevel=3,
        )
    if blank.any():
        listed = ", ".join(map(str, np.flatnonzero(blank)[:10])) + ", ..." * int(blank.sum() > 10)
        warnings.warn(f"Slices with no measured value are stored as zeros: {listed}.", stacklevel=3)
    if result.settings["tol"] > 0 and (short := np.sum(~result.converged & ~blank)):
        which = "The image" if rows == 1 else f"{short} of {rows} slices"
        warnings.warn(
            f"{which} did not reach tol={result.settings['tol']:g} within "
            f"maxiter={result.settings['maxiter']} iterations. The last iterate is stored.",
            ConvergenceWarning,
            stacklevel=3,
        )
