"""The stages of a volume's run, from its plan to its file."""

import logging
from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from tqdm import tqdm

from ..._files import check_writable
from .outcome import Outcome, collect_outcome
from .output import check_space, write_output
from .partial import PartialRun, digest_of
from .plan import Plan
from .record import describe_output
from .resume import describe_run
from .slices import Fields, Slice, as_reconstruction, solve_slices
from .source import Source

_LOG = logging.getLogger(__package__)

_BYTES_A_PIXEL = 4  # slices and outputs are float32


@dataclass(frozen=True, eq=False)
class Run:
    """A planned volume. Its methods are called once each, in their order."""

    source: Source
    angles: NDArray
    plan: Plan
    partial: PartialRun
    output: Path

    @property
    def rows(self) -> int:
        """The number of slices."""
        return self.source.shape[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the array in the output."""
        size = self.plan.settings.settled_size
        if self.rows == 1:
            return size, size
        return self.rows, size, size

    def begin(self) -> list[int]:
        """Start the run or take it up again, and return the slices that are still to be solved."""
        kept = [index for index in range(self.rows) if self.partial.holds(index)]
        # Room for the slices that are missing, and then for the volume beside them all.
        images = (self.rows - len(kept)) + self.rows
        check_space(self.output, images * _BYTES_A_PIXEL * self.plan.settings.settled_size**2)
        self.partial.begin(describe_run(self.plan, self.source, self.angles))
        _log(self.plan.notes)

        done = {
            index
            for index, sinogram in self.source.read(kept)
            if self.partial.verify(index, digest_of(sinogram))
        }
        if done:
            folder = self.partial.folder
            _LOG.info("Going on from the %d of %d slices in %s.", len(done), self.rows, folder)
        return [index for index in range(self.rows) if index not in done]

    def solve(
        self, indices: list[int], executor: Executor | None, window: int, progress: bool | None
    ) -> None:
        """Solve the slices `indices`, up to `window` at a time, and keep each once it is done."""
        if self.rows == 1 and executor is None:
            # A lone slice shows its iterations, as a bar of one step would tell nothing.
            slice_progress = progress
            hide_bar: bool | None = True
        else:
            slice_progress = False
            hide_bar = None if progress is None else not progress

        centers = self.plan.centers(self.source)
        slices = (
            Slice(index, sinogram, centers[index], pictured=index == self.rows // 2)
            for index, sinogram in self.source.read(indices)
        )
        settings = self.plan.settings
        solved = solve_slices(slices, self.angles, settings, executor, window, slice_progress)
        done = self.rows - len(indices)
        with (
            closing(solved),
            tqdm(total=self.rows, initial=done, unit="slice", disable=hide_bar) as bar,
        ):
            for index, fields in solved:
                self.partial.save(index, fields)
                bar.update()

    def collect(self) -> Outcome:
        """Return how the slices turned out, and give up a run in which all are blank."""
        outcome = collect_outcome(map(self.partial.load, range(self.rows)))
        if outcome.blank(self.source.shape).all():
            self.partial.discard()
            raise ValueError(
                "sinograms has no measured value: all are NaN, dead or at the dark level."
            )
        _log(outcome.notes)
        return outcome

    def write(self, outcome: Outcome, picture: Path | None, overwrite: bool) -> None:
        """Put the slices together in the output, remove their folder, and draw the middle one."""
        measured = np.flatnonzero(~outcome.blank(self.source.shape))
        middle = int(measured[np.argmin(np.abs(measured - self.rows // 2))])
        shown = self.partial.load(middle)

        images = (self.partial.load(index)["image"] for index in range(self.rows))
        record = describe_output(self.plan, self.source, self.angles, outcome)
        folder = self.partial.folder
        write_output(self.output, images, self.shape, record, workspace=folder, overwrite=overwrite)
        self.partial.discard()
        if picture is not None:
            check_writable(picture, overwrite)
            _draw(picture, shown, self.source.rows[middle], len(self.angles))


def _log(notes: Iterable[str]) -> None:
    for note in notes:
        _LOG.info("%s", note)


def _draw(path: Path, fields: Fields, row: int, views: int) -> None:
    from .picture import save_picture  # Matplotlib is slow to import

    result = as_reconstruction(fields)
    title = f"Row {row}: {views} views, axis at bin {result.center:.2f}"
    save_picture(path, result, f"{title}, TV weight {result.tv_weight:.3g}")
