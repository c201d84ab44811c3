"""Reconstructing a stack of sinograms into a file, a slice or a slab at a time."""

import os
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._checks import integer
from .._scans.sinograms import Scan
from .coupling import Coupling, settle_coupling, warn_of_cone
from .given import given_settings
from .outcome import warn_of_outcome
from .output import check_outputs
from .partial import PartialRun
from .plan import make_plan
from .resume import as_coupled_then, as_read_then, is_centered, resumed_plan
from .run import Run
from .slab_plan import with_slabs
from .source import Source

_CHUNKS_AT_ONCE = 2  # with an executor, so that its workers are busy while the next is read


@dataclass(frozen=True, eq=False)
class VolumeResult:
    """What :func:`reconstruct_volume` wrote.

    Attributes:
        path: The output file.
        shape: Shape of the array in it: (slices, size, size), or (size, size) for one slice.
        settings: The arguments with which :func:`reconstruct` gives any of the slices again, unless
            they were solved together. If the axis is tilted, take its `center` from `centers`.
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
    beam: str | None = None,
    center_row: float | None = None,
    row_height: float | None = None,
    couple_slices: bool | None = None,
    slab_size: int | None = None,
    **settings: Any,
) -> VolumeResult:
    """Reconstruct a slice for each row of a stack, and write them and their settings to a file.

    Memory does not grow with the number of slices. Finished slices are kept in the folder
    ``OUTPUT.partial`` until the output is whole, and the same call goes on from them if the run
    was stopped, even by an earlier release. A call with other settings or data is refused.

    The slices of a cone, and others with `couple_slices`, are one problem with total variation
    across them. A large one is solved in slabs that overlap.

    Args:
        sinograms: Line integrals of (rows, views, bins): a :class:`Scan`, an array, or anything
            that is sliced like one, such as an HDF5 dataset. One sinogram is a stack of one.
        angles: Angle of each view in radians.
        output: File to write, whose name ends in ``.npy``, ``.tif``, ``.tiff``, ``.h5``, ``.hdf5``
            or ``.hdf``. A single slice is stored as an image, not as a stack.
        png: File for a picture of three sections, the middle row's fit and its convergence.
        overwrite: Whether existing files may be replaced.
        executor: Where to reconstruct the slices or slabs, by default in this process. Its workers
            need this package, but no access to the files.
        chunk_size: Number of sinograms read at a time. An executor has up to twice as many slices
            or slabs at once, so make it at least the number of workers.
        progress: Whether to show a progress bar. By default there is one on a terminal.
        tilt: Bins by which the axis moves from one detector row to the next. `center` is that of
            the middle of the rows. With ``"auto"`` it is fitted if `center` is, and otherwise 0.
            A cone's is fitted only on a full turn.
        beam: For a stack with distances, ``"cone"`` if its rows are those of one detector, or
            ``"fan"`` if each is a fan of its own. By default it is a cone if a :class:`Scan`'s file
            states one and more than one row is selected.
        center_row: The detector row that is level with a cone's source. It counts in the file's
            rows, whichever are selected. By default the file's, or else the middle one.
        row_height: Height of a detector row in bins, before binning. By default the file's, or 1.
        couple_slices: Whether the total variation also acts across slices. It always does in a
            cone, and by default in no other beam.
        slab_size: Slices that are solved for at a time, with those by which slabs overlap. By
            default a slab fits in half of the memory.
        **settings: Arguments of :func:`reconstruct`, except `projector` and `callback`, and with
            `penalty` as a name. The axis, the size and a fan's direction are inferred once for all
            slices. A :class:`Scan` brings the fan that its file states, unless `source_distance`
            is infinity, and ``bin_size="file"`` takes its pixel size for a parallel beam too.
            Here `centered` is true by default, since the data are taken to be measured.

    Raises:
        ValueError: If an argument is invalid, or differs from that of the unfinished run.
        OSError: If an output exists or cannot be written.
        MemoryError: If a slice or a slab cannot fit in memory.
    """
    output = Path(output)
    picture = None if png is None else Path(png)
    check_outputs(output, picture, overwrite)
    chunk_size = integer("chunk_size", chunk_size)
    angles = np.asarray(angles)

    partial = PartialRun(output)
    earlier = partial.earlier_run()
    if isinstance(sinograms, Scan):
        _protect_scan(sinograms, output)
        if earlier is not None:
            sinograms, angles = as_read_then(sinograms, angles, earlier)
    source = Source(sinograms, chunk_size)
    given = given_settings(source, angles, {"centered": is_centered(earlier), **settings})
    asked = Coupling(
        beam=beam,
        couple_slices=couple_slices,
        center_row=center_row,
        row_height=row_height,
        slab_size=slab_size,
    )
    coupling = settle_coupling(as_coupled_then(asked, earlier), source, given)
    source.prepare(output.parent)
    if earlier is None:
        plan = make_plan(source, angles, given, tilt, coupling)
        plan = with_slabs(plan, asked, coupling, source, angles)
    else:
        plan = resumed_plan(earlier, source, angles, given, tilt, coupling)
    if beam is None and not (plan.coupling and plan.coupling.is_cone):
        warn_of_cone(source, plan.settings)

    run = Run(source, angles, plan, partial, output)
    unfinished = run.begin()
    run.solve(unfinished, executor, _CHUNKS_AT_ONCE * chunk_size, progress)
    outcome = run.collect()
    run.write(outcome, picture, overwrite)
    warn_of_outcome(outcome, plan.settings, source.shape, plan.coupling is not None)
    return VolumeResult(
        path=output,
        shape=run.shape,
        settings=plan.settings.as_keywords(),
        converged=np.array(outcome.converged),
        iterations=np.array(outcome.iterations),
        excluded=np.array(outcome.excluded),
        centers=np.array(plan.centers(source)),
        misfit=np.array(outcome.misfit),
        notes=(*plan.notes, *outcome.notes),
    )


def _protect_scan(scan: Scan, output: Path) -> None:
    if output.exists() and output.samefile(scan.path):
        raise ValueError(f"The output {output} is the scan itself. Choose another name.")
