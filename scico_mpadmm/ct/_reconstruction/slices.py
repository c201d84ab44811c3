"""Reconstructing the slices of a volume, in this process or on an executor."""

import dataclasses
import os
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...optimize import ConvergenceWarning
from .._prepare.preprocess import bin_detector
from .checks import check_settings
from .partial import digest_of
from .result import Reconstruction
from .settings import Settings
from .solve import solve_slice

Fields = dict[str, Any]  # those of a Reconstruction, as the file of a finished slice holds them

_IMPORTED_BY = os.getpid()
_FIT = ("sinogram", "residual")


class Slice(NamedTuple):
    """A slice that is to be reconstructed."""

    place: int  # in the volume
    sinogram: NDArray
    center: float
    pictured: bool  # whether its sinogram and residual are wanted with its image


def solve_slices(
    slices: Iterator[Slice],
    angles: NDArray,
    settings: Settings,
    executor: Executor | None,
    window: int,
    progress: bool | None,
) -> Generator[tuple[int, Fields], None, None]:
    """Yield the place of each slice with the fields of its reconstruction, as they are finished.

    Args:
        slices: The slices, which are drawn only as they are needed.
        angles: Angle of each view in radians.
        settings: The settings that the slices share, with nothing left to infer.
        executor: Where to run, or ``None`` for this process.
        window: Most slices that are with the executor at a time.
        progress: Whether a slice run in this process shows a bar of its own.
    """
    if executor is None:
        for one in slices:
            solved = _solve(*_binned(one, settings), angles, one.pictured, progress)
            yield one.place, solved | _as_measured(one)
        return
    pending: dict[Future[Fields], tuple[int, Fields]] = {}
    try:
        # Threads share the warning filters, and may leave them as another thread had set them.
        with _without_convergence_warnings():
            while True:
                for one in islice(slices, window - len(pending)):
                    task = (*_binned(one, settings), angles, one.pictured, False)
                    pending[executor.submit(_solve, *task)] = one.place, _as_measured(one)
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


def as_reconstruction(fields: Fields) -> Reconstruction:
    """Rebuild the result of a slice from those of its fields that were kept."""
    names = (f.name for f in dataclasses.fields(Reconstruction))
    return Reconstruction(**{name: fields[name] for name in names if name in fields})


def _binned(one: Slice, settings: Settings) -> tuple[NDArray, Settings]:
    """Bin a slice before it travels, and restate its settings for the coarser detector."""
    factor = settings.binning
    if factor == 1:
        return one.sinogram, replace(settings, center=one.center)
    sinogram = bin_detector(one.sinogram, factor)
    center = min((one.center + 0.5) / factor, sinogram.shape[1]) - 0.5
    settings = replace(settings, binning=1, center=center)
    return sinogram, _with_wider_bins(settings, factor)


def _with_wider_bins(settings: Settings, factor: int) -> Settings:
    """Restate the lengths of the same scanner for bins that are `factor` times as wide."""
    if settings.bin_size is not None:
        return replace(settings, bin_size=settings.bin_size * factor)
    if settings.source_distance is None or settings.detector_distance is None:
        return settings
    return replace(
        settings,
        source_distance=settings.source_distance / factor,
        detector_distance=settings.detector_distance / factor,
    )


def _as_measured(one: Slice) -> Fields:
    """Return the fields that speak of a slice before it is binned."""
    excluded = int(np.count_nonzero(~np.isfinite(one.sinogram)))
    return {"sinogram_digest": digest_of(one.sinogram), "center": one.center, "excluded": excluded}


def _solve(
    sinogram: NDArray,
    settings: Settings,
    angles: NDArray,
    pictured: bool,
    progress: bool | None,
) -> Fields:
    if os.getpid() != _IMPORTED_BY:
        raise ValueError(
            "executor forks its workers, and JAX hangs in a forked process. Use "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
        )
    if not np.isfinite(sinogram).any():  # a dead detector row must not stop a volume
        image = np.zeros((settings.settled_size, settings.settled_size), np.float32)
        return {"converged": False, "iterations": 0, "tv_weight": 0.0, "image": image}
    check_settings(sinogram.shape, angles, settings)  # a worker may have less memory
    with _without_convergence_warnings():
        result = solve_slice(sinogram, angles, settings, progress=progress)
    fields = {f.name: getattr(result, f.name) for f in dataclasses.fields(result)}
    return {k: v for k, v in fields.items() if v is not None and (pictured or k not in _FIT)}


@contextmanager
def _without_convergence_warnings() -> Iterator[None]:
    """Silence what the volume reports once for all its slices."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        yield
