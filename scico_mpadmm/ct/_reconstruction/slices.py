"""Reconstructing the slices of a volume, in this process or on an executor."""

import dataclasses
import os
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...optimize import ConvergenceWarning
from .partial import digest_of
from .reconstruct import Reconstruction, reconstruct

Fields = dict[str, Any]

_IMPORTED_BY = os.getpid()


def solve_slices(
    sinograms: Iterator[tuple[int, NDArray]],
    angles: NDArray,
    settings: dict[str, Any],
    executor: Executor | None,
    window: int,
    progress: bool | None,
) -> Generator[tuple[int, Fields], None, None]:
    """Yield each index with the fields of its reconstruction, as they are finished.

    Args:
        sinograms: Index and sinogram of each slice. They are drawn only as they are needed.
        angles: Angle of each view in radians.
        settings: Resolved arguments of :func:`reconstruct`.
        executor: Where to run, or ``None`` for this process.
        window: Most slices that are with the executor at a time.
        progress: Whether a slice run in this process shows a bar of its own.
    """
    if executor is None:
        for index, sinogram in sinograms:
            yield index, _solve(sinogram, angles, settings, progress)
        return
    pending: dict[Future[Fields], int] = {}
    try:
        # Threads share the warning filters, and may leave them as another thread had set them.
        with _without_slice_warnings():
            while True:
                for index, sinogram in islice(sinograms, window - len(pending)):
                    pending[executor.submit(_solve, sinogram, angles, settings, False)] = index
                if not pending:
                    return
                done, _ = wait(pending, return_when=FIRST_COMPLETED)
                # Those that succeeded come first, so they are kept if another has failed.
                for future in sorted(done, key=lambda f: f.cancelled() or bool(f.exception())):
                    yield pending.pop(future), future.result()
    finally:
        for future in pending:
            future.cancel()


def as_reconstruction(fields: Fields) -> Reconstruction:
    """Rebuild the result of a slice from its fields."""
    return Reconstruction(**{f.name: fields[f.name] for f in dataclasses.fields(Reconstruction)})


def _solve(
    sinogram: NDArray, angles: NDArray, settings: dict[str, Any], progress: bool | None
) -> Fields:
    if os.getpid() != _IMPORTED_BY:
        raise ValueError(
            "executor forks its workers, and JAX hangs in a forked process. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    fields: Fields = {"sinogram_digest": digest_of(sinogram)}
    if not np.isfinite(sinogram).any():  # a dead detector row must not stop a volume
        image = np.zeros((settings["size"],) * 2, np.float32)
        blank = {"converged": False, "iterations": 0, "excluded": sinogram.size, "tv_weight": 0.0}
        return {**fields, **blank, "image": image}
    with _without_slice_warnings():
        result = reconstruct(sinogram, angles, progress=progress, **settings)
    return fields | {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}


@contextmanager
def _without_slice_warnings() -> Iterator[None]:
    """Silence what the volume reports once for all its slices."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        warnings.filterwarnings("ignore", message=".*left out")
        yield
