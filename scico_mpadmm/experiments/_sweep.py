"""Running every rule from a range of starting penalties."""

import itertools
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from ._store import Store

PUBLISHED_RULES = ("fixed", "RB", "BBS", "MpBBS", "SRB", "SRA", "MpSRA")
RULES = (*PUBLISHED_RULES, "auto")
SURFACE_RULES = ("fixed", "MpBBS", "MpSRA")
ITERATIONS = 50


def relative_error(x: Any, reference: np.ndarray) -> float:
    """Return the distance of `x` from `reference`, over the norm of `reference`."""
    return float(np.linalg.norm(np.asarray(x, float) - reference) / np.linalg.norm(reference))


def starting_values(count: int) -> np.ndarray:
    """Return penalties from 1e-3 to 1e3, evenly spaced in their logarithm. The middle one is 1."""
    if count < 3 or count % 2 == 0:
        raise ValueError(f"count must be odd and at least 3; got {count}.")
    return 10 ** (3 * np.arange(-(count // 2), count // 2 + 1) / (count // 2))


class Sweep:
    r"""The runs of all rules on one problem, and their outcome.

    Every rule starts from each of `starts`, as the value of all :math:`\rho_j`.

    Args:
        solver: Function of the rule's name, the starting penalties and ``maxiter`` that returns
            a new solver.
        minimizer: The :math:`x` from which errors are measured.
        starts: Result of :func:`starting_values`.
        stops: Rising numbers of iterations after which to measure the error.
        surface_step: If not 0, the ``SURFACE_RULES`` also start from every pair
            :math:`(\rho_1, \rho_2)` of ``starts[::surface_step]``.
        objective: If given, each run is also measured by this function of :math:`x`.

    Attributes:
        errors: Relative distances from the minimizer, by rule, :math:`\rho_1`, :math:`\rho_2`
            and stop.
        gaps: The objective over its minimum, less one, in the same order. NaN without `objective`.
        seconds: Time to build and run the solver, without compilation, by rule, :math:`\rho_1`
            and :math:`\rho_2`. NaN marks a run that has not been made.
        solutions: The last :math:`x` from :math:`\rho = 1`, by rule.
    """

    def __init__(
        self,
        solver: Callable[[str, Any, int], Any],
        minimizer: np.ndarray,
        starts: np.ndarray,
        stops: Sequence[int] = (ITERATIONS,),
        surface_step: int = 0,
        objective: Callable[[ArrayLike], float] | None = None,
    ) -> None:
        self.objective = objective
        self.solver, self.minimizer = solver, minimizer
        self.starts, self.stops, self.surface_step = starts, stops, surface_step
        self.seconds = np.full((len(RULES), len(starts), len(starts)), np.nan)
        self.errors = np.full((*self.seconds.shape, len(stops)), np.nan)
        self.gaps = self.errors.copy()
        self.solutions = np.zeros((len(RULES), *minimizer.shape), np.float32)
        self._wanted = np.tile(np.eye(len(starts), dtype=bool), (len(RULES), 1, 1))
        for rule in SURFACE_RULES if surface_step else ():
            self._wanted[RULES.index(rule), ::surface_step, ::surface_step] = True

    def __len__(self) -> int:
        return int(self._wanted.sum())

    def done(self) -> int:
        """Return the number of runs that have been made."""
        return int((self._wanted & ~np.isnan(self.seconds)).sum())

    def pending(self) -> list[tuple[int, int, int]]:
        """Return the indices of the runs that are still to be made, or that lack their gap."""
        missing = np.isnan(self.seconds)
        if self.objective is not None:
            missing |= np.isnan(self.gaps).any(axis=-1)
        return [(r, i, j) for r, i, j in np.argwhere(self._wanted & missing)]

    def resume(self, store: Store) -> bool:
        """Take over the runs that `store` holds, and tell whether it holds any."""
        saved = store.load()
        if saved:
            self.errors, self.seconds = saved["errors"], saved["seconds"]
            self.solutions = saved["solutions"]
            self.gaps = saved.get("gaps", self.gaps)  # which releases before 0.3.0 did not store
        return bool(saved)

    def run(self, bar: tqdm, store: Store | None = None) -> None:
        """Make the pending runs, advancing `bar` and saving to `store` after each."""
        for r, runs in itertools.groupby(self.pending(), key=lambda run: run[0]):
            self.solver(RULES[r], 1.0, 1).solve()  # compiles, so that no timed run has to
            for run in runs:
                self._run_one(*run)
                if store:
                    names = "errors", "gaps", "seconds", "solutions"
                    store.save(**{name: getattr(self, name) for name in names})
                bar.update()

    def _run_one(self, r: int, i: int, j: int) -> None:
        began = time.perf_counter()
        solver = self.solver(RULES[r], self.starts[i] if i == j else self.starts[[i, j]], 0)
        iterates = []
        for stop in self.stops:
            solver.maxiter = stop - solver.itnum
            iterates.append(np.asarray(solver.solve()))
        seconds = time.perf_counter() - began
        if self.objective is not None:
            least = self.objective(self.minimizer)
            self.gaps[r, i, j] = [self.objective(x) / least - 1 for x in iterates]
        if not np.isnan(self.seconds[r, i, j]):  # a stored run, repeated only for its gap
            return
        self.errors[r, i, j] = [relative_error(x, self.minimizer) for x in iterates]
        self.seconds[r, i, j] = seconds
        if self.starts[i] == self.starts[j] == 1:
            self.solutions[r] = iterates[-1]

    def curves(self, stop: int = ITERATIONS, of_gaps: bool = False) -> np.ndarray:
        """Return the errors, or the gaps, after `stop` iterations, by rule and common start."""
        return self._after(stop, of_gaps).diagonal(axis1=1, axis2=2)

    def times(self) -> np.ndarray:
        """Return the run times by rule and common start."""
        return self.seconds.diagonal(axis1=1, axis2=2)

    def surface(self, rule: str, stop: int = ITERATIONS, of_gaps: bool = False) -> np.ndarray:
        r"""Return the errors, or the gaps, by :math:`\rho_1` and :math:`\rho_2`."""
        step = self.surface_step
        return self._after(stop, of_gaps)[RULES.index(rule), ::step, ::step]

    def _after(self, stop: int, of_gaps: bool) -> np.ndarray:
        return (self.gaps if of_gaps else self.errors)[..., self.stops.index(stop)]
