"""Running iterations: many in one compiled call where possible, else one stage at a time."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from .._control import is_outermost, obstacle
from .._steps.base import Figures
from .._trees import size_of
from .._types import Array, Count, PyTree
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
_Leaves = list[Array | None]

NO_JIT = "jit=False was given"
_LIGHT = 2**17  # elements of x, up to which an operation is done sooner than handed to a thread
_OVERWRITTEN = 2**14  # elements, below which a program copies an array sooner than Python could
# The passes of XLA that are left out.
_THREADING = "cpu-parallel-task-assigner"
_STAGING_OF_SUMS = "tree_reduction_rewriter"  # see `summed`
_HOISTING = "while-loop-invariant-code-motion"  # which would store whole arrays while a loop runs
_LEVEL = "xla_backend_optimization_level", 2  # compiles a sixth sooner than 3, to code as fast
_SECONDS_A_CALL = 0.5  # short enough for Ctrl-C and a display
_TO_HIDE_ALLOCATION = 16  # iterations in a call, whose working memory costs about half of one
_LONGEST_CALL = 3  # seconds, which are accepted for that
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
        """Run between one and `most` iterations, and leave the job's state as it is.

        One that is not sound comes in a batch of its own.
        """
        reason = obstacle(job.problem, job.policy) if self._jit else NO_JIT
        if not reason:
            return self._run_on_a_copy(job, wanted, most)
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

    def run(self, job: Job, wanted: Wanted, most: int, wary: bool = True) -> Batch:
        """Run up to `most` iterations as one program, which overwrites the state's large arrays.

        Args:
            job: The job, all of which can be compiled.
            wanted: Which figures to compute.
            most: The most iterations.
            wary: Stop short of an iteration that is not sound, so that there may be none.
        """
        capacity = _LONG_TABLE if job.state.rho.size <= _FEW_PENALTIES else _SHORT_TABLE
        count = np.int32(min(most, self._iterations_a_call, capacity))
        program = program_for(*compiler_options(job))
        began = time.perf_counter()
        arguments = job.problem, replace(job.policy, wary=np.bool_(wary)), wanted, count, capacity
        state, verdict, table = program(*_parted(job.state), *arguments)
        k, verdict, table = jax.device_get((state.k, verdict, table))
        done = int(k) - int(job.state.k)
        self._iterations_a_call = _iterations_for((time.perf_counter() - began) / max(done, 1))
        if not verdict.taken:
            state = loop.recovered(state)
            verdict = Verdict(np.False_, np.False_, np.True_, np.asarray(state.rho))
        columns = table[:done].T.copy()
        figures = dict(zip(loop.FIGURES, columns, strict=False))
        return Batch(state._replace(k=k), verdict, columns[len(figures) :].T, figures)

    def _run_on_a_copy(self, job: Job, wanted: Wanted, most: int) -> Batch:
        copied = job._replace(state=jax.tree.map(expendable, job.state))
        batch = self.run(copied, wanted, most, wary=most > 1)
        return batch if len(batch.rho) else self._run_on_a_copy(job, wanted, 1)


_jitted = functools.cache(jax.jit)


def _iterations_for(seconds: float) -> int:
    """Return how many iterations to put into a call, if each takes this long."""
    enough = max(_SECONDS_A_CALL / seconds, min(_TO_HIDE_ALLOCATION, _LONGEST_CALL / seconds))
    return max(1, int(enough))


def expendable(array: Array) -> Array:
    """Return an equal array for `Engine.run`, which leaves this one as it is."""
    return jax.device_put(array, may_alias=False) if _is_overwritten(array) else array


def _is_overwritten(array: Array) -> bool:
    return np.size(array) >= _OVERWRITTEN


def _parted(state: State) -> tuple[_Leaves, _Leaves, PyTreeDef]:
    """Return the arrays that are overwritten and the others, each with ``None`` in the gaps."""
    leaves, structure = jax.tree.flatten(state)
    large = [leaf if _is_overwritten(leaf) else None for leaf in leaves]
    small = [None if _is_overwritten(leaf) else leaf for leaf in leaves]
    return large, small, structure


def _run_parted(
    large: _Leaves,
    small: _Leaves,
    structure: PyTreeDef,
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    count: Count,
    capacity: int,
) -> loop.Ending:
    leaves = [other if leaf is None else leaf for leaf, other in zip(large, small, strict=True)]
    state = jax.tree.unflatten(structure, leaves)
    return loop.run(problem, policy, wanted, state, count, capacity)


@functools.cache
def program_for(*options: _Option) -> Callable[..., loop.Ending]:
    """Return the loop as it is compiled with these options."""
    return jax.jit(
        _run_parted,
        static_argnames=("structure", "capacity"),
        donate_argnames="large",
        compiler_options=dict(options) or None,
    )


def compiler_options(job: Job) -> list[_Option]:
    """Return those that suit a job, except where the user has made a choice."""
    is_known = jax.__version_info__ >= (0, 8)  # the XLA of JAX 0.5 fails on them
    if not (is_known and jax.default_backend() == "cpu" and is_outermost()):
        return []
    is_light = size_of(job.state.x) <= _LIGHT and not job.has_loops
    passes = [_STAGING_OF_SUMS, _HOISTING, *([_THREADING] if is_light else [])]
    options: list[_Option] = [("xla_disable_hlo_passes", ",".join(passes))]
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
