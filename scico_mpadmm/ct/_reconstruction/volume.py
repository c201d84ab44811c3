"""Reconstructing a stack of sinograms into a file, a slice at a time."""

import logging
import os
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from tqdm import tqdm

from ... import __version__
from ..._checks import integer
from ..._files import check_writable
from .._scans.sinograms import Scan, length_unit
from .outcome import collect_outcome, warn_of_outcome
from .output import check_outputs, check_space, write_output
from .partial import PartialRun, digest_of
from .plan import Plan, given_settings, make_plan
from .resume import as_read_then, describe_run, is_from_first_release, resumed_plan
from .slices import Slice, as_reconstruction, solve_slices
from .source import Source

_LOG = logging.getLogger(__package__)


@dataclass(frozen=True, eq=False)
class VolumeResult:
    """What :func:`reconstruct_volume` wrote.

    Attributes:
        path: The output file.
        shape: Shape of the array in it: (slices, size, size), or (size, size) for one slice.
        settings: The arguments with which :func:`reconstruct` gives any of the slices again. If
            the axis is tilted, take its `center` from `centers`.
        converged: For each slice, whether it met the tolerance.
        iterations: For each slice, the number of iterations.
        excluded: For each slice, the number of values left out as not measured.
        centers: For each slice, the rotation axis.
        misfit: For each slice, the size of its residual over that of the noise.
        notes: Sentences that say what was inferred from the data.
    """

    path: Path
    shape: tuple[int, ...]
    settings: dict[str, Any]
    converged: NDArray
    iterations: NDArray
    excluded: NDArray
    centers: NDArray
    misfit: NDArray
    notes: tuple[str, ...]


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
    tilt: float | str = "auto",
    **settings: Any,
) -> VolumeResult:
    """Reconstruct each sinogram of a stack, and write the slices and their settings to a file.

    Memory does not grow with the number of slices. Finished slices are kept in the folder
    ``OUTPUT.partial`` until the output is whole, and the same call goes on from them if the run
    was stopped, even by an earlier release. A call with other settings or data is refused.

    With a fan beam each row is a fan of its own, which is not cone-beam CT.

    Args:
        sinograms: Line integrals of (rows, views, bins): a :class:`Scan`, an array, or anything
            that is sliced like one, such as an HDF5 dataset. One sinogram is a stack of one.
        angles: Angle of each view in radians.
        output: File to write, whose name ends in ``.npy``, ``.tif``, ``.tiff``, ``.h5``, ``.hdf5``
            or ``.hdf``. A single slice is stored as an image, not as a stack.
        png: File for a picture of the middle slice, its fit and its convergence.
        overwrite: Whether existing files may be replaced.
        executor: Where to reconstruct the slices, by default in this process. Its workers need
            this package, but no access to the files.
        chunk_size: Number of sinograms read at a time. An executor has up to twice as many at
            once, so make it at least the number of workers.
        progress: Whether to show a progress bar. By default there is one on a terminal.
        tilt: Bins by which the axis moves from one detector row to the next. `center` is that of
            the middle of the rows. With ``"auto"`` it is fitted if `center` is, and otherwise 0.
        **settings: Arguments of :func:`reconstruct`, except `projector` and `callback`, and with
            `penalty` as a name. The axis, the size and a fan's direction are inferred once for all
            slices. A :class:`Scan` brings the fan that its file states, unless `source_distance`
            is infinity, and ``bin_size="file"`` takes its pixel size for a parallel beam too.

    Raises:
        ValueError: If an argument is invalid, or differs from that of the unfinished run.
        OSError: If an output exists or cannot be written.
        MemoryError: If a slice cannot fit in memory.
    """
    output, picture = Path(output), None if png is None else Path(png)
    check_outputs(output, picture, overwrite)
    chunk_size, angles = integer("chunk_size", chunk_size), np.asarray(angles)
    partial = PartialRun(output)
    earlier = partial.earlier_run()
    if isinstance(sinograms, Scan):
        if output.exists() and output.samefile(sinograms.path):
            raise ValueError(f"The output {output} is the scan itself. Choose another name.")
        if earlier is not None and is_from_first_release(earlier):
            sinograms, angles = as_read_then(sinograms, angles, earlier)
    source = Source(sinograms, chunk_size)
    given = given_settings(source, angles, settings)
    source.prepare(output.parent)
    if earlier is None:
        plan = make_plan(source, angles, given, tilt)
    else:
        plan = resumed_plan(earlier, source, angles, given, tilt)
    run = describe_run(plan, source, angles)
    rows, size = source.shape[0], plan.settings["size"]
    kept = [index for index in range(rows) if partial.holds(index)]
    check_space(output, 4 * size**2 * (2 * rows - len(kept)))  # the slices, then the volume
    partial.begin(run)
    for note in plan.notes:
        _LOG.info("%s", note)

    done = {index for index, s in source.read(kept) if partial.verify(index, digest_of(s))}
    if done:
        _LOG.info("Going on from the %d of %d slices in %s.", len(done), rows, partial.folder)
    centers = plan.centers(source)
    unfinished = source.read([index for index in range(rows) if index not in done])
    todo = (Slice(index, s, centers[index], index == rows // 2) for index, s in unfinished)
    # A lone slice shows its iterations, as a bar of one step would tell nothing.
    alone = rows == 1 and executor is None
    slices = solve_slices(todo, angles, plan.settings, executor, 2 * chunk_size, alone and progress)
    hidden = True if alone else None if progress is None else not progress
    with closing(slices), tqdm(total=rows, initial=len(done), unit="slice", disable=hidden) as bar:
        for index, fields in slices:
            partial.save(index, fields)
            bar.update()

    outcome, notes = collect_outcome(map(partial.load, range(rows)))
    measured = np.flatnonzero(np.array(outcome["excluded"]) < np.prod(source.shape[1:]))
    if not measured.size:
        partial.discard()
        raise ValueError("sinograms has no measured value: all are NaN, dead or at the dark level.")
    for note in notes:
        _LOG.info("%s", note)
    shape = (size, size) if rows == 1 else (rows, size, size)
    record = {
        "version": __version__,
        "settings": plan.settings,
        **{name: run[name] for name in ("angles", "center_found", "tilt")},
        "notes": plan.notes + notes,
        "slices": outcome | {"center": centers},
        **({} if source.scan is None else {"scan": _describe_scan(source.scan, plan)}),
    }
    middle = int(measured[np.argmin(np.abs(measured - rows // 2))])
    shown = partial.load(middle)
    images = (partial.load(index)["image"] for index in range(rows))
    write_output(output, images, shape, record, workspace=partial.folder, overwrite=overwrite)
    partial.discard()
    if picture is not None:
        check_writable(picture, overwrite)
        _draw(picture, shown, source.rows[middle], source.shape[1])
    warn_of_outcome(outcome, plan.settings, source.shape)
    return VolumeResult(
        output,
        shape,
        plan.settings,
        **{k: np.array(outcome[k]) for k in ("converged", "iterations", "excluded", "misfit")},
        centers=np.array(centers),
        notes=tuple(record["notes"]),
    )


def _describe_scan(scan: Scan, plan: Plan) -> dict[str, Any]:
    selection = {"rows": scan.rows, "views": scan.views}
    ranges = {name: [r.start, r.stop, r.step] for name, r in selection.items()}
    unit = length_unit(scan, plan.settings["bin_size"])
    return {"name": scan.path.name, **ranges, "notes": list(scan.notes), "length_unit": unit}


def _draw(path: Path, fields: dict[str, Any], row: int, views: int) -> None:
    from .picture import save_picture  # Matplotlib is slow to import

    result = as_reconstruction(fields)
    title = f"Row {row}: {views} views, axis at bin {result.center:.2f}"
    save_picture(path, result, f"{title}, TV weight {result.tv_weight:.3g}")
