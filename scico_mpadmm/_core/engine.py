"""Running iterations: many in one compiled call where possible, else one stage at a time."""

import functools
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._control import is_outermost, obstacle
from .._steps.base import Figures
from .._trees import size_of
from .._types import PyTree
from . import iteration, loop
from .iteration import Verdict, Wanted
from .policy import Policy
from .problem import Problem
from .record import MissingOperators
from .state import State

T = TypeVar("T")

#: The value of one figure at each iteration.
Column = Sequence[PyTree] | np.ndarray

NO_JIT = "jit=False was given"
_LIGHT = 2**17  # elements of x, up to which an operation is done sooner than handed to a thread
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SECONDS_A_CALL = 0.2  # short enough for Ctrl-C and a display, long enough to hide the dispatch
# The table of figures is copied to the host after each call, so with many penalties it is shorter.
_LONG_TABLE = 256
_SHORT_TABLE = 16
_FEW_PENALTIES = 64


class Job(NamedTuple):
    """All that iterations start from.

    Attributes:
        problem: The problem.
        policy: The policy.
        state: The state.
        has_loops: Whether an operator or a prox does much more than one pass over its arrays.
    """

    problem: Problem
    policy: Policy
    state: State
    has_loops: bool = False


class Batch(NamedTuple):
    """The outcome of some iterations.

    Attributes:
        state: The state after the last.
        verdict: The verdict on the last.
        rho: The penalties that each used, a row each.
        figures: The value of each statistic at each iteration, and whatever the x-step reported.
        obstacle: Why they did not run as one compiled program, or ``""``.
    """

    state: State
    verdict: Verdict
    rho: np.ndarray
    figures: dict[str, Column]
    obstacle: str = ""


class Engine:
    """Runs the iterations of one solver, and learns how many fit into one call.

    Args:
        jit: The solver's option.
    """

    def __init__(self, jit: bool | str) -> None:
        self._jit = jit
        self._iterations_a_call = 1

    def advance(self, job: Job, wanted: Wanted, most: int) -> Batch:
        """Run between one and `most` iterations, stopping at the first that is not finite."""
        reason = obstacle(job.problem, job.policy) if self._jit else NO_JIT
        if not reason:
            return self._compiled(job, wanted, most)
        if self._jit is True:
            raise ValueError(f"jit=True, but the iteration cannot be compiled: {reason}.")
        outcome = iteration.iterate(job.problem, job.policy, wanted, job.state, call=self.call)
        return _single(job.state, *outcome, reason)

    def conclude(self, old: State, job: Job) -> Batch:
        """Adapt and judge after the user's own step has moved the iterates on from `old`."""
        images = job.problem.x.apply(job.state.x)
        new = job.state._replace(z_old=old.z)
        outcome = iteration.conclude(job.problem, job.policy, Wanted(), old, new, images, self.call)
        return _single(new, *outcome, "step is the user's own")

    def call(self, stage: Callable[..., T], *args: PyTree) -> T:
        """Run a stage, compiled if none of its arguments is in the way."""
        if not self._jit:
            return stage(*args)
        if not obstacle(args):
            return _jitted(stage)(*args)
        if stage is iteration.adapt:  # few rules apply the operators
            problem, *others = args
            if not obstacle(problem.outline(), others):
                with suppress(MissingOperators):
                    return _jitted(stage)(problem.outline(), *others)
        return stage(*args)

    def _compiled(self, job: Job, wanted: Wanted, most: int) -> Batch:
        capacity = _LONG_TABLE if job.state.rho.size <= _FEW_PENALTIES else _SHORT_TABLE
        run = compiled_loop(_is_light(job))
        count = min(most, self._iterations_a_call, capacity)
        while True:
            began = time.perf_counter()
            end = run(job.problem, job.policy, wanted, job.state, np.int32(count), capacity)
            k, verdict, table = jax.device_get((end.state.k, end.verdict, end.table))
            done = int(k) - int(job.state.k)
            seconds = time.perf_counter() - began
            self._iterations_a_call = max(1, int(done * _SECONDS_A_CALL / seconds))
            if verdict.finite or done == 1:
                break
            count = done - 1  # so that the caller is given the last finite state first
        columns = table[:done].T.copy()
        figures = dict(zip(loop.FIGURES, columns, strict=False))
        return Batch(end.state._replace(k=k), verdict, columns[len(figures) :].T, figures)


_jitted = functools.cache(jax.jit)


@functools.cache
def compiled_loop(light: bool) -> Callable[..., loop.Ending]:
    """Return the compiled loop. If `light`, no single operation is split between threads."""
    options = None
    if light and jax.__version_info__ >= (0, 8):  # the XLA of JAX 0.5 fails on this option
        options = _ONE_THREAD
    return jax.jit(loop.run, static_argnames="capacity", compiler_options=options)


def _is_light(job: Job) -> bool:
    """Tell whether handing operations to other threads would take longer than they do."""
    small = size_of(job.state.x) <= _LIGHT and not job.has_loops
    return small and jax.default_backend() == "cpu" and is_outermost()


def _single(old: State, new: State, verdict: Verdict, figures: Figures, reason: str) -> Batch:
    """Return one iteration, which ran stage by stage, as a batch."""

    def on_host(value: PyTree) -> PyTree:
        return np.asarray(value)[()] if isinstance(value, jax.Array) else value

    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((new.x, new.u)))
    verdict = Verdict(*map(np.asarray, verdict))._replace(finite=np.asarray(finite))
    columns: dict[str, Column] = {name: [on_host(value)] for name, value in figures.items()}
    return Batch(new, verdict, np.array([old.rho]), columns, reason)
