"""The stages of a volume's run, from its plan to its file."""

import logging
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..._files import check_writable
from .bar import Bar
from .coupled import BySlab
from .outcome import Outcome, collect_outcome
from .output import check_space, write_output
from .partial import PartialRun
from .plan import Plan
from .record import describe_output
from .resume import describe_run
from .slices import BySlice, as_reconstruction
from .source import Source
from .tasks import Fields, run_tasks

_LOG = logging.getLogger(__package__)

_BYTES_A_PIXEL = 4  # slices and outputs are float32
_FEWEST_FOR_SECTIONS = 3  # slices; a section across fewer shows nothing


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

    @cached_property
    def _work(self) -> BySlice | BySlab:
        kind = BySlice if self.plan.coupling is None else BySlab
        return kind(self.source, self.angles, self.plan)

    def begin(self) -> list[int]:
        """Start the run or take it up again, and return the places of the tasks that are left."""
        description = describe_run(self.plan, self.source, self.angles)
        self.partial.check(description)
        sizes = self._work.sizes
        kept = [place for place in sizes if self.partial.holds(place)]
        # Room for the slices that are missing, and then for the volume beside them all.
        images = self._work.stored_slices - sum(sizes[place] for place in kept) + self.rows
        check_space(self.output, images * _BYTES_A_PIXEL * self.plan.settings.settled_size**2)
        self.partial.begin(description)
        _log(self.plan.notes)

        done = {
            task.place
            for task in self._work.tasks(kept)
            if self.partial.verify(task.place, task.measured["sinogram_digest"])
        }
        if done:
            count = sum(sizes[place] for place in done)
            folder = self.partial.folder
            _LOG.info("Going on from the %d of %d slices in %s.", count, self.rows, folder)
        return [place for place in sizes if place not in done]

    def solve(
        self, places: list[int], executor: Executor | None, window: int, progress: bool | None
    ) -> None:
        """Solve the tasks at `places`, up to `window` at a time, and keep each once it is done."""
        sizes = self._work.sizes
        waiting = [sizes[place] for place in places]
        with closing(Bar(self.rows, waiting, progress)) as bar:
            watch = bar.report if executor is None else False
            solved = run_tasks(self._work.tasks(places, watch), executor, window)
            with closing(solved):
                for place, fields in solved:
                    self.partial.save(place, fields)
                    bar.finish(sizes[place])

    def collect(self) -> Outcome:
        """Return how the slices turned out, and give up a run in which all are blank."""
        outcome = collect_outcome(self._work.slices(self.partial.load))
        if outcome.blank(self.source.shape).all():
            self.partial.discard()
            raise ValueError(
                "sinograms has no measured value: all are NaN, dead or at the dark level."
            )
        _log(outcome.notes)
        return outcome

    def write(self, outcome: Outcome, picture: Path | None, overwrite: bool) -> None:
        """Put the slices together in the output, remove their folder, and draw them."""
        measured = np.flatnonzero(~outcome.blank(self.source.shape))
        middle = int(measured[np.argmin(np.abs(measured - self.rows // 2))])
        shown: Fields = {}
        cuts = []

        def images() -> Iterator[NDArray]:
            for index, fields in enumerate(self._work.slices(self.partial.load)):
                image = fields["image"]
                if picture is not None:
                    half = len(image) // 2
                    cuts.append(np.stack([image[half], image[:, half]]))
                if index == middle:
                    shown.update(fields)
                yield image

        record = describe_output(self.plan, self.source, self.angles, outcome)
        folder = self.partial.folder
        write_output(
            self.output, images(), self.shape, record, workspace=folder, overwrite=overwrite
        )
        self.partial.discard()
        if picture is not None:
            check_writable(picture, overwrite)
            self._draw(picture, shown, middle, np.stack(cuts, axis=1))

    def _draw(self, path: Path, fields: Fields, index: int, cuts: NDArray) -> None:
        from .picture import Sections, save_picture  # Matplotlib is slow to import

        result = as_reconstruction(fields)
        row = self.source.rows[index]
        title = f"Row {row}: {len(self.angles)} views, axis at bin {result.center:.2f}"
        aspect = self.plan.spacing(self.source) / result.pixel_size
        sections = Sections(cuts, aspect) if self.rows >= _FEWEST_FOR_SECTIONS else None
        save_picture(path, result, f"{title}, TV weight {result.tv_weight:.3g}", sections)


def _log(notes: Iterable[str]) -> None:
    for note in notes:
        _LOG.info("%s", note)
