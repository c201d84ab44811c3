"""Running iterations: many in one compiled call where possible, else one stage at a time."""

import functools
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._control import obstacle
from .._elements import Elements
from .._sharding import on_host
from .._steps.base import Figures
from .._trees import size_of
from .._types import PyTree
from . import iteration, loop, program
from .adaptation import Verdict, adapt
from .iteration import Wanted
from .policy import Policy
from .problem import Problem
from .program import Traits
from .record import MissingOperators
from .state import State

T = TypeVar("T")

#: The value of one figure at each iteration.
Column = Sequence[PyTree] | np.ndarray

NO_JIT = "jit=False was given"
_LARGE = 2**24  # elements of a state, whose memory then counts for more than a few milliseconds
_SECONDS_A_CALL = 0.5  # short enough for Ctrl-C and a display
# Each call is given fresh working memory, which takes about as long as half an iteration.
_TO_HIDE_ALLOCATION = 16  # iterations in a call
_LONGEST_CALL = 3  # seconds, which are accepted for that
_SECONDS_AN_ELEMENT = 1e-8  # of the state in an iteration, as is usual on a CPU
# The table of figures is copied to the host after each call, so with many penalties it is shorter.
_LONG_TABLE = 256
_SHORT_TABLE = 16
_FEW_PENALTIES = 64

_iterations_a_call: dict[int, int] = {}  # as last measured, for each kind of job


class Job(NamedTuple):
    """All that iterations start from.

    Attributes:
        problem: The problem.
        policy: The policy.
        state: The state.
        traits: Those of the user's functions.
    """

    problem: Problem
    policy: Policy
    state: State
    traits: Traits = Traits.NONE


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
    """Runs the iterations of one solver.

    Args:
        jit: The solver's option.
    """

    def __init__(self, jit: bool | str) -> None:
        self._jit = jit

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
        if stage is adapt:  # few rules apply the operators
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
        policy = replace(job.policy, in_place=np.True_, wary=np.bool_(wary))
        options = program.compiler_options(job.state, job.traits)
        run = functools.partial(program.run, options, job.problem, policy, wanted, capacity)
        state = job.state
        kind = _kind_of(job)
        count = _agreed_iterations(job) or _iterations_a_call.get(kind)
        if count is None and size_of(state) >= _LARGE:
            program.return_free_memory()  # of the planning
            state = jax.block_until_ready(run(state, 0).state)  # which only compiles
            program.return_free_memory()
        began = time.perf_counter()
        state, verdict, table = run(state, min(most, count or 1, capacity))
        k, verdict, table = on_host((state.k, verdict, table))
        done = int(k) - int(job.state.k)
        _iterations_a_call[kind] = _iterations_for((time.perf_counter() - began) / max(done, 1))
        if not verdict.taken:
            state = loop.recovered(state)
            no = np.asarray(False)
            verdict = Verdict(settled=no, converged=no, finite=~no, proposal=np.asarray(state.rho))
        columns = np.array(table[:done].T, order="C")
        figures = dict(zip(loop.FIGURES, columns, strict=False))
        return Batch(state._replace(k=k), verdict, columns[len(figures) :].T, figures)

    def _run_on_a_copy(self, job: Job, wanted: Wanted, most: int) -> Batch:
        copied = job._replace(state=jax.tree.map(program.expendable, job.state))
        batch = self.run(copied, wanted, most, wary=most > 1)
        return batch if len(batch.rho) else self._run_on_a_copy(job, wanted, 1)


_jitted = functools.cache(jax.jit)


def _kind_of(job: Job) -> int:
    """Return a number that jobs share if their iterations should take about as long."""
    leaves, structure = jax.tree.flatten((job.problem, job.policy, job.state.x, job.state.u))
    return hash((structure, *map(np.size, leaves)))


def _agreed_iterations(job: Job) -> int | None:
    """Return those for a call in which other processes take part, whose clocks would disagree."""
    if jax.process_count() == 1:
        return None
    for leaf in jax.tree.leaves(job):
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            elements = size_of(job.state) / len(leaf.sharding.device_set)
            return _iterations_for(_SECONDS_AN_ELEMENT * elements)
    return None


def _iterations_for(seconds: float) -> int:
    """Return how many iterations to put into a call, if each takes this long."""
    enough = max(_SECONDS_A_CALL / seconds, min(_TO_HIDE_ALLOCATION, _LONGEST_CALL / seconds))
    return max(1, int(enough))


def _single(old: State, new: State, verdict: Verdict, figures: Figures, reason: str) -> Batch:
    """Return one iteration, which ran stage by stage, as a batch."""

    def as_number(value: PyTree) -> PyTree:
        return np.asarray(value)[()] if isinstance(value, jax.Array) else value

    finite = Elements.of((new.x, new.u)).each("isfinite").all()
    new = new._replace(rho=on_host(new.rho))
    verdict = Verdict(*map(np.asarray, on_host(verdict)))._replace(finite=np.asarray(finite))
    columns: dict[str, Column] = {name: [as_number(value)] for name, value in figures.items()}
    return Batch(new, verdict, np.array([old.rho]), columns, reason)
