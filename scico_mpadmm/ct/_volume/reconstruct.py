"""Reconstructing a stack of sinograms into a file, a slice or a slab at a time."""

import os
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._checks import flag, integer, number, warn
from .._scans.scan import Scan
from .._slice.memory import Room
from .._slice.settings import checked_angles, is_auto
from .coupling import Coupling, GivenCoupling, check_coupling, warn_of_cone, with_rows_judged
from .earlier import default_settings, resumed_coupling, resumed_plan, resumed_scan
from .first_look import FirstLook, check_first_look
from .output.files import check_outputs
from .output.publish import Destination, publish
from .output.result import VolumeResult
from .plan import VolumePlan, check_volume_settings, coupled, make_plan, with_coupling
from .run import VolumeRun
from .source import Source
from .store import PartialRun

_CHUNKS_AT_ONCE = 2  # with an executor, so that its workers are busy while the next is read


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
    method: str = "tv",
    row_binning: int = 1,
    **settings: Any,
) -> VolumeResult:
    """Reconstruct a slice for each row of a stack, and write them and their settings to a file.

    Finished slices are kept in the folder ``OUTPUT.partial`` until the output is whole, and the
    same call goes on from them if the run was stopped, even by an earlier release. A call with
    other settings or data is refused. A long run logs how long it is expected to take.

    The slices of a cone, and others with `couple_slices`, are one problem with total variation
    across them. A large one is solved in slabs that overlap. Only a slab is held in memory, but
    a wide cone needs thick ones.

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
            default a slab fits in half of the memory: that of a worker, if there is an `executor`.
        method: ``"tv"`` to solve with total variation, or ``"fbp"`` for a quick first look: the
            filtered back projection, which for a cone is Feldkamp's (FDK). It needs many views,
            runs in this process, and keeps nothing if it is stopped.
        row_binning: Number of neighbouring rows to average into one, as `binning` does with bins.
        **settings: Arguments of :func:`reconstruct`, except `projector` and `callback`, and with
            `penalty` as a name. The axis, the size and a fan's direction are inferred once for all
            slices. A :class:`Scan` brings the fan that its file states, unless `source_distance`
            is infinity, and ``bin_size="file"`` takes its pixel size for a parallel beam too.
            Here `centered` is true by default, since the data are taken to be measured.

    Raises:
        ValueError: If an argument is invalid, or differs from that of the unfinished run.
        OSError: If an output exists or cannot be written.
        MemoryError: If a slice or a slab cannot fit in memory.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import ct
        >>> angles = np.linspace(0, np.pi, 20, endpoint=False)
        >>> sinogram = ct.Radon((32, 32), angles, dx=1.0, centered=True)(ct.siemens_star(32))
        >>> result = ct.reconstruct_volume(np.stack([sinogram] * 3), angles, "star.npy", size=32)
        >>> np.load(result.path).shape
        (3, 32, 32)
    """
    output = Path(output)
    picture = None if png is None else Path(png)
    to = Destination(output, picture, flag("overwrite", overwrite or False))
    check_outputs(output, to.picture, to.overwrite)
    if method not in ("tv", "fbp"):
        raise ValueError(f"method must be 'tv' or 'fbp'; got {method!r}.")
    chunk_size = integer("chunk_size", chunk_size)
    slope = None if is_auto(tilt) else number("tilt", tilt)
    store = PartialRun(output)
    earlier = store.earlier_run() if method == "tv" else None
    if isinstance(sinograms, Scan):
        if output.exists() and output.samefile(sinograms.path):
            raise ValueError(f"The output {output} is the scan itself. Choose another name.")
        if earlier is not None:
            sinograms, angles = resumed_scan(sinograms, np.asarray(angles), earlier)
    source = Source(sinograms, chunk_size, row_binning)
    theta = checked_angles(angles, source.shape[1:])
    checked = check_volume_settings(default_settings(earlier) | settings, source)
    asked = GivenCoupling(beam, couple_slices, center_row, row_height, slab_size)
    coupling = check_coupling(resumed_coupling(asked, earlier), source, checked)
    if method == "fbp":
        check_first_look(checked, asked, settings.get("tv_weight") is not None)
    else:
        source.prepare(output.parent)

    if earlier is not None:
        plan = resumed_plan(earlier, source, theta, checked, slope, coupling)
    else:
        plan = make_plan(source, theta, checked, slope, coupling)
        if coupling is not None:
            coupling = with_rows_judged(coupling, asked, source, plan.settings, theta)
            plan = _joined(plan, coupling, source, method, executor, asked != GivenCoupling())
    if beam is None and not (plan.coupling and plan.coupling.beam == "cone"):
        warn_of_cone(source, checked)

    if method == "fbp":
        return _first_look(FirstLook.begin(source, plan, output), to, progress)
    run = VolumeRun(source, plan, store, output)
    run.solve(run.begin(), executor, _CHUNKS_AT_ONCE * chunk_size, progress)
    return publish(run, to)


def _joined(
    plan: VolumePlan,
    coupling: Coupling,
    source: Source,
    method: str,
    executor: Executor | None,
    was_asked_for: bool,
) -> VolumePlan:
    """Return the plan with its slices joined, unless that cannot fit and nobody asked for it."""
    if method == "fbp":
        return with_coupling(plan, coupling, source)
    try:
        return coupled(plan, coupling, source, Room.of(executor))
    except MemoryError as error:
        if was_asked_for:
            raise
        warn(f"The cone is taken as a stack of fans. {error}")
        return plan


def _first_look(look: FirstLook, to: Destination, progress: bool | None) -> VolumeResult:
    try:
        look.compute(progress)
        return publish(look, to)
    finally:
        look.discard()
