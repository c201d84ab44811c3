"""Solving the slabs of a planned volume, and blending them into its slices."""

from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import jax
import numpy as np

from ..._machine import ffts_share_threads, usable_cores
from .._slice.course import Watch
from .._slice.memory import SHARE_OF_MEMORY, image_memory, memory_limit
from .._slice.result import Reconstruction
from .output.files import check_space
from .output.publish import log
from .plan import VolumePlan
from .progress import VolumeProgress
from .slabs import Slab
from .source import Source
from .store import PartialRun
from .tasks import SlabTask, read_tasks, run_tasks

_WORTH_A_THREAD = 2**20  # pixels times views
_MOST_THREADS = 8  # more would wait for Python's lock


@dataclass(frozen=True, eq=False)
class VolumeRun:
    """A planned volume. It is begun, solved, and then published."""

    source: Source
    plan: VolumePlan
    store: PartialRun
    output: Path

    def begin(self) -> list[Slab]:
        """Start the run or take it up again, and return the slabs that are left."""
        plan, rows = self.plan, len(self.plan.rows)
        self.store.check(plan)
        slabs = plan.slabs()
        # Room for the slices that are missing, and then for the volume beside them all.
        images = rows + sum(len(slab.kept) for slab in slabs if not self.store.holds(slab))
        check_space(self.output, images * plan.settings.size**2)
        self.store.begin(plan)
        log(plan.notes)
        stored = read_tasks(self.source, plan, list(filter(self.store.holds, slabs)))
        done = {task.slab for task in stored if self.store.is_finished(task)}
        if count := sum(len(slab.core) for slab in done):
            log([f"Going on from the {count} of {rows} slices in {self.store.folder}."])
        return [slab for slab in slabs if slab not in done]

    def solve(
        self, slabs: list[Slab], executor: Executor | None, window: int, progress: bool | None
    ) -> None:
        """Solve the `slabs`, up to `window` at a time, and keep each once it is done."""
        waiting = sum(len(slab.core) for slab in slabs)
        is_local = executor is None
        with ExitStack() as stack:
            if is_local and (window := min(window, _threads_for(self.plan, len(slabs)))) > 1:
                executor = stack.enter_context(ThreadPoolExecutor(window))
            bar = VolumeProgress(len(self.plan.rows), waiting, progress)
            stack.callback(bar.close)

            def arguments(task: SlabTask) -> tuple[Watch, Path]:
                state = self.store.state_path(task)
                if is_local:
                    return partial(bar.report, task.slab), state
                return bar.listen(task.slab, state.with_suffix(".progress")), state

            tasks = read_tasks(self.source, self.plan, slabs)
            solved = run_tasks(tasks, arguments, executor, window, bar.poll)
            for task, slices in stack.enter_context(closing(solved)):
                self.store.save(task, slices)
                bar.finish(task.slab)

    @property
    def folder(self) -> Path:
        """That of the finished slices."""
        return self.store.folder

    def discard(self) -> None:
        """Remove the folder."""
        self.store.discard()

    def slices(self) -> Iterator[Reconstruction]:
        """Yield each slice in turn, blended where slabs overlap."""
        plan = self.plan
        holders = defaultdict(list)
        for slab in plan.slabs():
            for index in slab.kept:
                holders[index].append(slab)
        loaded: dict[Slab, list[Reconstruction]] = {}
        for index, near in sorted(holders.items()):
            loaded = {slab: loaded.get(slab) or self.store.load(slab, plan) for slab in near}
            versions = {slab: loaded[slab][slab.kept.index(index)] for slab in near}
            own = next(versions[slab] for slab in near if index in slab.core)
            if plan.coupling is not None:
                shares = [plan.grid(plan.coupling).share(slab, index) for slab in near]
                images = [one.image for one in versions.values()]
                own = replace(own, image=np.average(images, 0, shares))
            yield own


def _threads_for(plan: VolumePlan, slabs: int) -> int:
    """Return how many slices to solve at a time in this process.

    One alone keeps the cores only partly busy. Coupled slices have been given the memory for one
    slab, and small ones spend their time in Python.
    """
    size, views = plan.settings.size, len(plan.angles)
    if plan.coupling or size**2 * views < _WORTH_A_THREAD or jax.default_backend() != "cpu":
        return 1
    if ffts_share_threads():
        return 1
    room = SHARE_OF_MEMORY * memory_limit() / image_memory(size, views)
    return max(1, int(min(usable_cores(), _MOST_THREADS, room, slabs)))
