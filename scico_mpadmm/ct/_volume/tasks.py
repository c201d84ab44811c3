"""The tasks of a volume, and running them in this process or on an executor."""

import hashlib
import os
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from ...optimize import ConvergenceWarning
from .._prepare.gaps import bin_detector, with_gaps
from .._shapes import Sinograms
from .._slice.course import Watch
from .._slice.data import measure, with_measures
from .._slice.grid import own_grid
from .._slice.memory import Room
from .._slice.result import Reconstruction
from .._slice.solve import solve
from .coupling import Coupling
from .plan import VolumePlan
from .slabs import Slab, slab_grid
from .source import Source

_IMPORTED_BY = os.getpid()


@dataclass(frozen=True, eq=False)
class SlabTask:
    """A slab that is to be reconstructed, with all that a worker needs for it."""

    plan: VolumePlan
    slab: Slab
    sinograms: Sinograms  # of the rows that it is solved from, binned
    excluded: list[int]  # for each of those, the values that were not measured
    digest: str  # by which a finished slab knows its sinograms

    def solve(self, watch: Watch, kept_in: Path) -> list[Reconstruction]:
        """Return the slices that are kept. Only the middle of the volume has its fit, to draw.

        Args:
            watch: How the run shows its progress.
            kept_in: File for the state of coupled slices, from which a stopped run goes on.
        """
        if os.getpid() != _IMPORTED_BY:
            raise ValueError(
                "executor forks its workers, and JAX hangs in a forked process. Use "
                "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
            )
        coupling = self.plan.coupling
        with _without_convergence_warnings():
            found = self._together(coupling, watch, kept_in) if coupling else self._alone(watch)
        centers = self.plan.centers.tolist()
        results = []
        for index in self.slab.kept:
            row = index - self.slab.solved.start
            result = replace(found[row], center=centers[index], excluded=self.excluded[row])
            is_middle = index == len(centers) // 2
            results.append(result if is_middle else replace(result, sinogram=None, residual=None))
        return results

    def _alone(self, watch: Watch) -> list[Reconstruction]:
        plan = self.plan
        center = float(plan.centers[self.slab.core.start])
        settings = replace(plan.settings, center=center).binned(plan.bins)
        sinogram = with_gaps(self.sinograms[0])
        if np.isnan(sinogram).all():  # a dead detector row must not stop a volume
            return [blank_slice(plan)]
        angles = settings.turned(plan.angles)
        grid = own_grid(sinogram, angles, settings)
        return solve(measure(sinogram), angles, grid, settings, watch)

    def _together(self, coupling: Coupling, watch: Watch, kept_in: Path) -> list[Reconstruction]:
        plan, rows = self.plan, self.slab.solved
        volume = plan.grid(coupling)
        Room.of().check(volume.need(len(rows)), "A slab", "Lower slab_size.")  # workers may differ
        data = with_measures(self.sinograms, plan.overview.scale, plan.overview.noise)
        settings = plan.settings.binned(plan.bins)
        angles = settings.turned(plan.angles)
        centers = plan.settings.after_binning(plan.centers[rows])
        grid = slab_grid(rows, volume, centers, angles, settings)
        return solve(data, angles, grid, settings, watch, kept_in=kept_in)


def blank_slice(plan: VolumePlan) -> Reconstruction:
    """Return the result for a row that has no measured value."""
    return Reconstruction(
        image=np.zeros((plan.settings.size,) * 2, np.float32),
        center=None,
        tv_weight=0.0,
        pixel_size=plan.settings.pixel_size,
        converged=False,
        iterations=0,
        excluded=len(plan.angles) * plan.bins,
        rho_history=np.empty((0, 2)),
        residual_history=np.empty((0, 2)),
    )


def read_tasks(source: Source, plan: VolumePlan, slabs: Sequence[Slab]) -> Iterator[SlabTask]:
    """Read the rows of each of the `slabs` in turn, and bin them before they travel."""
    binning = plan.settings.binning
    rows = source.read([row for slab in slabs for row in slab.solved])
    for slab in slabs:
        binned = np.empty((len(slab.solved), len(plan.angles), plan.bins // binning), np.float32)
        excluded, digests = [], []
        for target, (_, sinogram) in zip(binned, rows, strict=False):
            target[:] = bin_detector(sinogram, binning)
            excluded.append(int(np.count_nonzero(~np.isfinite(sinogram))))
            digests.append(_digest(np.ascontiguousarray(sinogram, "<f4").tobytes()))
        digest = digests[0] if plan.coupling is None else _digest("".join(digests).encode())
        yield SlabTask(plan, slab, binned, excluded, digest)


def run_tasks(
    tasks: Iterator[SlabTask],
    arguments: Callable[[SlabTask], tuple[Watch, Path]],
    executor: Executor | None,
    window: int,
    meanwhile: Callable[[], None],
) -> Generator[tuple[SlabTask, list[Reconstruction]], None, None]:
    """Yield each task with its slices, as they are finished.

    Args:
        tasks: The tasks, which are drawn only as they are needed.
        arguments: Gives those with which a task is solved.
        executor: Where to run, or ``None`` for this thread.
        window: Most tasks that are with the executor at a time.
        meanwhile: Called about once a second while the executor works.
    """
    if executor is None:
        yield from ((task, task.solve(*arguments(task))) for task in tasks)
        return
    pending: dict[Future[list[Reconstruction]], SlabTask] = {}
    try:
        # Threads share the warning filters, and may leave them as another thread had set them.
        with _without_convergence_warnings():
            while True:
                for task in islice(tasks, window - len(pending)):
                    without_data = replace(task, sinograms=np.empty(0))
                    pending[executor.submit(task.solve, *arguments(task))] = without_data
                if not pending:
                    return
                done, _ = wait(pending, timeout=1, return_when=FIRST_COMPLETED)
                meanwhile()
                # Those that succeeded come first, so they are kept if another has failed.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


@contextmanager
def _without_convergence_warnings() -> Iterator[None]:
    """Silence what the volume reports once for all its slices."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        yield
