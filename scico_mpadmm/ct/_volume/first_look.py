"""A first look at a volume: its filtered back projection, or Feldkamp's, in place of a solve."""

import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .._prepare.gaps import bin_detector, filled
from .._projectors.streamed import BackProjection
from .._shapes import PerRow, PerView, Sinograms
from .._slice.grid import unit_of
from .._slice.memory import SHARE_OF_MEMORY, memory_limit
from .._slice.result import Reconstruction
from .._slice.settings import CheckedSettings, GivenSettings
from .coupling import GivenCoupling
from .output.files import BYTES_A_VOXEL, check_space
from .output.publish import log
from .plan import VolumePlan
from .source import Source
from .tasks import blank_slice

_OF_A_SOLVE = "penalty", "maxiter", "tol", "data_term"
_VALUES_AT_ONCE = 2**20  # that are read, before binning


def check_first_look(settings: CheckedSettings, asked: GivenCoupling, has_weight: bool) -> None:
    """Refuse the options that only a solve could heed."""
    changed = {key: getattr(settings, key) != getattr(GivenSettings, key) for key in _OF_A_SOLVE}
    changed["tv_weight"] = has_weight
    changed["rings"] = settings.rings is True
    changed["couple_slices"] = bool(asked.couple_slices)
    changed["slab_size"] = asked.slab_size is not None
    if names := [name for name, is_changed in changed.items() if is_changed]:
        raise ValueError(f"{' and '.join(names)} can be given only with method 'tv'.")


@dataclass(frozen=True, eq=False)
class FirstLook:
    """A back projection, whose slices are kept in `folder` until they are published."""

    source: Source
    plan: VolumePlan
    folder: Path
    excluded: PerRow = field(repr=False)

    @classmethod
    def begin(cls, source: Source, plan: VolumePlan, output: Path) -> "FirstLook":
        """Make room beside the `output`."""
        check_space(output, 2 * len(plan.rows) * plan.settings.size**2)
        log(plan.notes)
        plan = replace(plan, method="fbp", settings=replace(plan.settings, tv_weight=None))
        folder = tempfile.mkdtemp(".part", f"{output.name}.", output.parent)
        return cls(source, plan, Path(folder), np.zeros(len(plan.rows), int))

    def compute(self, progress: bool | None) -> None:
        """Back project all views: once, or once for each part of a volume too large to hold."""
        plan, scanner = self.plan, self._scanner()
        room = SHARE_OF_MEMORY * memory_limit() / (BYTES_A_VOXEL * scanner.size**2)
        thickness = max(1, int(min(room, scanner.rows)))
        starts = range(0, scanner.rows, thickness)
        hidden = None if progress is None else not progress
        bar = tqdm(total=len(starts) * len(plan.angles), unit=" views", disable=hidden)
        with bar, open(self.folder / "slices", "wb") as file:
            for start in starts:
                slices = range(scanner.rows)[start : start + thickness]
                for image in scanner.images(slices, partial(self._read, slices, bar)):
                    image = image * np.float32(unit_of(plan.settings))
                    file.write((image.clip(0) if plan.settings.nonnegative else image).tobytes())

    def slices(self) -> Iterator[Reconstruction]:
        """Yield each slice in turn. The middle one has its sinogram, to draw."""
        plan = self.plan
        blank = replace(blank_slice(plan), converged=True)
        with open(self.folder / "slices", "rb") as file:
            for index, center in enumerate(plan.centers.tolist()):
                image = np.frombuffer(file.read(blank.image.nbytes), np.float32)
                one = replace(blank, image=image.reshape(blank.image.shape), center=center)
                if index == len(plan.rows) // 2:
                    ((_, row),) = self.source.read([index])
                    one = replace(one, sinogram=bin_detector(row, plan.settings.binning))
                yield replace(one, excluded=int(self.excluded[index]))

    def discard(self) -> None:
        """Remove the folder."""
        shutil.rmtree(self.folder, ignore_errors=True)

    def _scanner(self) -> BackProjection:
        plan = self.plan
        settings = plan.settings.binned(plan.bins)
        cone = plan.coupling and plan.grid(plan.coupling)
        return BackProjection(
            angles=settings.turned(plan.angles),
            rays=settings.rays,
            bins=plan.bins // plan.settings.binning,
            center=settings.center,
            size=settings.size,
            pixel=settings.pixel_size,
            rows=len(plan.rows),
            spacing=cone.spacing if cone else 1.0,
            center_row=cone.center_row if cone else None,
        )

    def _read(self, slices: range, bar: tqdm, rows: range, indices: PerView) -> Sinograms:
        """Read, bin and straighten some views, and count what the rows of `slices` lack."""
        plan = self.plan
        at_once = max(1, _VALUES_AT_ONCE // (len(rows) * plan.row_binning * plan.bins))
        counted = np.isin(rows, slices)
        parts = []
        for run in np.split(indices, np.flatnonzero(np.diff(indices) != 1) + 1):
            for start in range(0, len(run), at_once):
                views = range(run[0], run[-1] + 1)[start : start + at_once]
                block = self.source.read_views(rows, views)
                self.excluded[rows] += counted * (~np.isfinite(block)).sum(axis=(1, 2))
                parts.append(bin_detector(block, plan.settings.binning))
        bar.update(len(indices))
        whole = _without_gaps(np.concatenate(parts, axis=1))
        drift = (plan.centers[rows] - plan.settings.center) / plan.settings.binning
        return _shifted(whole, drift) if drift.any() else whole


def _without_gaps(views: Sinograms) -> Sinograms:
    """Interpolate along the bins. A blank line is taken from the nearest view that has it."""
    for row in views:
        known = np.isfinite(row)
        live = np.flatnonzero(known.any(axis=1))
        if not live.size:
            row[:] = 0
        elif not known.all():
            nearest = np.abs(np.arange(len(row))[:, None] - live).argmin(axis=1)
            row[:] = filled(row[live])[nearest]
    return views


def _shifted(views: Sinograms, drift: PerRow) -> Sinograms:
    """Move each row back by the bins by which its axis has drifted."""
    last = views.shape[2] - 1
    at = np.clip(np.arange(last + 1) + drift[:, None, None], 0, last)
    cell = at.astype(int)
    below, above = (np.take_along_axis(views, np.minimum(cell + k, last), 2) for k in (0, 1))
    return below + (at - cell) * (above - below)
