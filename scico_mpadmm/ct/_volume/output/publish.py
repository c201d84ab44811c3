"""The end of a run by either method: from its finished slices to its files."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Protocol

import numpy as np
from numpy.typing import NDArray

from ...._files import check_writable
from ..._shapes import Image
from ..._slice.result import Reconstruction
from ..plan import VolumePlan
from ..source import Source
from .files import VoxelSize, describe_output, write_output
from .result import VolumeResult, blank_rows, summarise, warn_of_slices

_LOG = logging.getLogger(__package__)
_FEWEST_FOR_SECTIONS = 3  # slices; a section across fewer shows nothing


class FinishedRun(Protocol):
    """A run whose slices all lie in its `folder`, which is on the disk of the output."""

    @property
    def source(self) -> Source: ...

    @property
    def plan(self) -> VolumePlan: ...

    @property
    def folder(self) -> Path: ...

    def slices(self) -> Iterator[Reconstruction]:
        """Yield each slice in turn."""

    def discard(self) -> None:
        """Remove the folder."""


@dataclass(frozen=True)
class Destination:
    """The file for a volume, any for its `picture`, and whether they may replace others."""

    output: Path
    picture: Path | None
    overwrite: bool


def publish(run: FinishedRun, to: Destination) -> VolumeResult:
    """Put the slices together in the output, remove their folder, draw them, and sum them up."""
    plan = run.plan
    result = summarise(run.slices(), plan, to.output)
    measured = np.flatnonzero(~blank_rows(result, plan))
    if not measured.size:
        run.discard()
        raise ValueError("sinograms has no measured value: all are NaN, dead or at the dark level.")
    voxel = VoxelSize.of(plan, run.source)
    log([*result.notes[len(plan.notes) :], voxel.in_words()])
    middle = int(measured[np.argmin(np.abs(measured - len(plan.rows) // 2))])
    shown, cuts = [], []

    def images() -> Iterator[Image]:
        for index, one in enumerate(run.slices()):
            if to.picture is not None:
                half = len(one.image) // 2
                cuts.append(np.stack([one.image[half], one.image[:, half]]))
            if index == middle:
                shown.append(one)
            yield one.image

    record = describe_output(result, plan, run.source.scan, voxel)
    write_output(
        to.output, images(), result.shape, record, workspace=run.folder, overwrite=to.overwrite
    )
    run.discard()
    if to.picture is not None:
        check_writable(to.picture, to.overwrite)
        _draw(to.picture, plan, shown[0], middle, np.stack(cuts, axis=1), voxel)
    warn_of_slices(result, plan)
    return result


def log(notes: Iterable[str]) -> None:
    """Tell whoever listens, as the command does."""
    for note in notes:
        _LOG.info("%s", note)


def _draw(
    path: Path,
    plan: VolumePlan,
    shown: Reconstruction,
    index: int,
    cuts: Annotated[NDArray, "2 slices x"],
    voxel: VoxelSize,
) -> None:
    from .picture import Sections, save_picture  # Matplotlib is slow to import

    title = f"Row {plan.rows[index]}: {len(plan.angles)} views, axis at bin {shown.center:.2f}"
    if plan.method == "tv":
        title += f", TV weight {shown.tv_weight:.3g}"
    has_sections = len(plan.rows) >= _FEWEST_FOR_SECTIONS
    sections = Sections(cuts, voxel.spacing / voxel.pixel) if has_sections else None
    save_picture(path, shown, title, sections)
