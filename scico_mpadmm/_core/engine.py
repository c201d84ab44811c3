"""Running iterations: many in one compiled call where possible, else one stage at a time."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._control import is_outermost, obstacle
from .._steps.base import Figures, Solution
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
_Option = tuple[str, str | int]

NO_JIT = "jit=False was given"
_LIGHT = 2**17  # elements of x, up to which an operation is done sooner than handed to a thread
_HEAVY = 2**23  # elements of x and u, from which on a call has time for about one iteration anyway
_ONE_THREAD = "xla_disable_hlo_passes", "cpu-parallel-task-assigner"
# Or XLA would store slices and conjugates of whole arrays for as long as a loop runs.
_NO_HOISTING = "xla_disable_hlo_passes", "while-loop-invariant-code-motion"
_LEVEL = "xla_backend_optimization_level", 2  # compiles a sixth sooner than 3, to code as fast
_SECONDS_A_CALL = 0.5  # short enough for Ctrl-C and a display, long enough to hide the allocations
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

    @property
    def is_heavy(self) -> bool:
        """Whether its arrays are so large that memory counts for more than the cost of a call."""
        return size_of((self.state.x, self.state.u)) >= _HEAVY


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
        arguments = job.problem, job.policy, Wanted(), old, new, images
        outcome = iteration.conclude(*arguments, self.call, by_user=True)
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
        programs = programs_for(*compiler_options(job))
        arguments = job.problem, job.policy, wanted, job.state
        count = min(most, self._iterations_a_call, capacity)
        while True:
            began = time.perf_counter()
            if job.is_heavy:
                end = programs.run_one(*arguments)
            else:
                end = programs.run(*arguments, np.int32(count), capacity)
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


class Programs(NamedTuple):
    """The functions of `loop` with the names of the fields, compiled."""

    run: Callable[..., loop.Ending]
    begin_one: Callable[..., Solution]
    finish_one: Callable[..., loop.Ending]

    def run_one(
        self, problem: Problem, policy: Policy, wanted: Wanted, state: State
    ) -> loop.Ending:
        """Iterate once, in the least memory."""
        # XLA allocates for a program when it is called, so the first must have ended by then.
        found = jax.block_until_ready(self.begin_one(problem, state))
        end = self.finish_one(problem, policy, wanted, state, found)
        whole = end.state._replace(x=found.x, x_memory=found.memory, z_old=state.z)
        return end._replace(state=whole)


@functools.cache
def programs_for(*options: _Option) -> Programs:
    """Return those that are compiled with these options."""
    jit = functools.partial(jax.jit, compiler_options=dict(options) or None)
    return Programs(
        jit(loop.run, static_argnames="capacity"), jit(loop.begin_one), jit(loop.finish_one)
    )


def compiler_options(job: Job) -> list[_Option]:
    """Return those that suit a job, except where the user has made a choice."""
    is_known = jax.__version_info__ >= (0, 8)  # the XLA of JAX 0.5 fails on them
    if not (is_known and jax.default_backend() == "cpu" and is_outermost()):
        return []
    options: list[_Option] = []
    if size_of(job.state.x) <= _LIGHT and not job.has_loops:
        options.append(_ONE_THREAD)
    elif job.is_heavy:
        options.append(_NO_HOISTING)
    if not jax.config.values["jax_disable_most_optimizations"]:
        options.append(_LEVEL)
    return [option for option in options if option[0] not in os.environ.get("XLA_FLAGS", "")]


def _single(old: State, new: State, verdict: Verdict, figures: Figures, reason: str) -> Batch:
    """Return one iteration, which ran stage by stage, as a batch."""

    def on_host(value: PyTree) -> PyTree:
        return np.asarray(value)[()] if isinstance(value, jax.Array) else value

    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((new.x, new.u)))
    verdict = Verdict(*map(np.asarray, verdict))._replace(finite=np.asarray(finite))
    columns: dict[str, Column] = {name: [on_host(value)] for name, value in figures.items()}
    return Batch(new, verdict, np.array([old.rho]), columns, reason)
