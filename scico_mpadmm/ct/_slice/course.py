"""The course of one solve: running it to its stop, showing how far it is, and keeping its state."""

import itertools
import logging
import shutil
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from scico.diagnostics import IterationStats
from tqdm import tqdm

from ..._files import atomic_path
from ...optimize import ADMM
from ...optimize._checkpoint import Contents
from ...optimize._identity import undescribed
from .._shapes import Image
from .stop import ImageStop, iterations_to, pauses

_LOG = logging.getLogger(__package__)
_RESIDUALS = {"Prml Rsdl": "%9.3e", "Dual Rsdl": "%9.3e"}
_TELLING = 20  # iterations, from which on the residuals tell how many more are needed
_SECONDS_AT_STAKE = 10  # of work, from which on a state is worth saving
_WORK_A_SAVE = 10  # times as long as saving took, that must pass before the next

#: Whether a long run shows a bar (``None``: on a terminal), or a function of the share done.
Watch = bool | None | Callable[[float], None]


class SlabSolver(ADMM):
    """An ADMM whose checkpoints do not describe their problem, which takes more memory than it.

    The name and the folder of a slab's file already say whose state it is.
    """

    def _contents(self) -> Contents:
        return super()._contents()._replace(describe=undescribed)


class Course(IterationStats):
    """Runs a `solver` to its own tolerance or to `stop`, and is its statistics meanwhile.

    Args:
        solver: The solver, with the most iterations as its ``maxiter``.
        stop: The default stop, unless a tolerance was given.
        usual: The iterations that such a run usually takes.
        watch: How the run shows its progress.
    """

    def __init__(self, solver: ADMM, stop: ImageStop | None, usual: float, watch: Watch) -> None:
        super().__init__({"Iter": "%d", "Time": "%8.2e", **_RESIDUALS})
        self._stop = stop
        self._usual = usual
        self._tol = solver.tol
        self._maxiter = solver.maxiter
        self._report = watch if callable(watch) else None
        hidden = None if watch is None else callable(watch) or not watch
        total = None if stop or self._tol else self._maxiter
        self._bar = tqdm(total=total, delay=1, leave=False, disable=hidden)
        solver.itstat_object = self

    def run(
        self,
        solver: ADMM,
        image: Callable[[], Image],
        callback: Callable[[Image], None] | None,
        kept_in: Path | None,
    ) -> bool:
        """Iterate, and tell whether the run converged.

        Args:
            solver: The solver.
            image: Returns the image as it now is.
            callback: Function of the image, called after every iteration.
            kept_in: File for the state, from which a run that was stopped goes on.
        """
        stop = self._stop
        state = _KeptState(solver, stop, kept_in)
        ends = pauses() if stop or kept_in else iter(())
        state.load()
        with closing(self._bar):
            for end in itertools.chain(ends, [self._maxiter]):
                solver.maxiter = min(end, self._maxiter) - solver.itnum
                if solver.maxiter < 0:
                    continue
                try:
                    solver.solve(None if callback is None else lambda _: callback(image()))
                except KeyboardInterrupt:
                    state.save()
                    raise
                residual = max(self.iterations[-1][-2:])
                if stop.is_met(image(), residual, solver.itnum) if stop else solver.converged:
                    return True
                if solver.itnum == self._maxiter or (stop and stop.has_stalled):
                    break
                state.save_if_due()
        return False

    def insert(self, values: Sequence[float]) -> None:
        super().insert(values)
        residual = float(max(values[-2:]))
        self._bar.set_postfix_str(f"residual {residual:.1e}", False)
        self._bar.update()
        if self._report is not None:
            done = len(self.iterations)
            expected = self._stop.expected if self._stop else 0.0
            if self._tol and done >= _TELLING:
                expected = iterations_to(self._tol, residual, done)
            self._report(done / min(max(expected, self._usual, done), self._maxiter))


class _KeptState:
    """The state of a run in the file `path`, if there is one. Losing it costs only time."""

    def __init__(self, solver: ADMM, stop: ImageStop | None, path: Path | None) -> None:
        self._solver = solver
        self._samples = {} if stop is None else stop.samples
        self._path = path
        self._due = time.monotonic() + _SECONDS_AT_STAKE

    def load(self) -> None:
        if self._path is None:
            return
        with suppress(OSError, ValueError, EOFError, BadZipFile):
            with np.load(self._path.with_suffix(".samples")) as samples:
                self._samples |= dict(zip(samples["done"].tolist(), samples["values"], strict=True))
            self._solver.load_state(self._path)
            _LOG.info("Going on from iteration %d of a slab.", self._solver.itnum)

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        solver = self._solver
        if self._path is None or not solver.itnum or solver.x is None:
            return
        began = time.monotonic()
        with suppress(OSError):  # as on a worker that does not see the folder
            iterates = [solver.x, *solver.z_list, *solver.z_list_old, *solver.u_list]
            if 2 * sum(v.nbytes for v in iterates) < shutil.disk_usage(self._path.parent).free:
                # In this order, as samples of later pauses do no harm.
                with atomic_path(self._path.with_suffix(".samples")) as to, open(to, "wb") as file:
                    np.savez(file, done=list(self._samples), values=list(self._samples.values()))
                solver.save_state(self._path)
        now = time.monotonic()
        self._due = now + max(_SECONDS_AT_STAKE, _WORK_A_SAVE * (now - began))
