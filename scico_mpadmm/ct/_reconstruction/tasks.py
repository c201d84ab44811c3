"""Running the tasks of a volume, in this process or on an executor."""

import os
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple

from ...optimize import ConvergenceWarning

Fields = dict[str, Any]  # those of a Reconstruction, as the file of a finished task holds them

_IMPORTED_BY = os.getpid()


class Task(NamedTuple):
    """A slice or a slab that is to be reconstructed."""

    place: int  # of its first slice in the volume
    solve: Callable[..., Fields]
    arguments: tuple[object, ...]
    measured: Fields  # what is known of it beforehand, and need not travel


def run_tasks(
    tasks: Iterator[Task], executor: Executor | None, window: int
) -> Generator[tuple[int, Fields], None, None]:
    """Yield the place of each task with the fields of its reconstruction, as they are finished.

    Args:
        tasks: The tasks, which are drawn only as they are needed.
        executor: Where to run, or ``None`` for this process.
        window: Most tasks that are with the executor at a time.
    """
    if executor is None:
        for task in tasks:
            yield task.place, _perform(task.solve, *task.arguments) | task.measured
        return
    pending: dict[Future[Fields], tuple[int, Fields]] = {}
    try:
        # Threads share the warning filters, and may leave them as another thread had set them.
        with _without_convergence_warnings():
            while True:
                for task in islice(tasks, window - len(pending)):
                    future = executor.submit(_perform, task.solve, *task.arguments)
                    pending[future] = task.place, task.measured
                if not pending:
                    return
                done, _ = wait(pending, return_when=FIRST_COMPLETED)
                # Those that succeeded come first, so they are kept if another has failed.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    place, measured = pending.pop(future)
                    yield place, future.result() | measured
    finally:
        for future in pending:
            future.cancel()


def _perform(solve: Callable[..., Fields], *arguments: object) -> Fields:
    if os.getpid() != _IMPORTED_BY:
        raise ValueError(
            "executor forks its workers, and JAX hangs in a forked process. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    with _without_convergence_warnings():
        return solve(*arguments)


@contextmanager
def _without_convergence_warnings() -> Iterator[None]:
    """Silence what the volume reports once for all its slices."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        yield
