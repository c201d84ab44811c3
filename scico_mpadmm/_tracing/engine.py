"""Running iterations: many in one compiled call where possible, else one stage at a time."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import jax
import numpy as np

from .._control import is_outermost
from .._core import iteration, loop
from .._core.iteration import Verdict, Wanted
from .._core.problem import MissingOperators, Policy, Problem, State
from .._trees import size_of
from .parts import Part

_LIGHT = 2**17  # elements of x
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_SECONDS_A_CALL = 0.2  # short enough for Ctrl-C and a display, long enough to hide the dispatch


class Batch(NamedTuple):
    """The outcome of some iterations.

    Attributes:
        state: The state after the last.
        verdict: The verdict on the last.
        rho: The penalties that each used, a row each.
        figures: The value of each statistic at each iteration, and whatever the x-step reported.
    """

    state: State
    verdict: Verdict
    rho: np.ndarray
    figures: dict[str, Sequence[Any]]


def obstacle(*trees: Any) -> str:
    """Say why a function of these arguments cannot be compiled, if it cannot."""
    return next(filter(None, (getattr(v, "obstacle", "") for v in jax.tree.leaves(trees))), "")


class Engine:
    """Runs the iterations of one solver.

    Attributes:
        jit: The solver's option.
        compiled: Whether the last iteration ran as one compiled program.
        reason: Why it did or did not.
    """

    def __init__(self, jit: bool | str) -> None:
        if jit not in (True, False, "auto"):
            raise ValueError(f"jit must be 'auto', True or False; got {jit!r}.")
        self.jit = jit if isinstance(jit, str) else bool(jit)
        self.compiled = False
        self.reason = "no iteration has run yet"
        self._pace = 1

    def advance(
        self, problem: Problem, policy: Policy, wanted: Wanted, state: State, most: int
    ) -> Batch:
        """Run between one and `most` iterations, stopping at the first that is not finite."""
        reason = obstacle(problem, policy) if self.jit else "jit=False was given"
        if reason and self.jit is True:
            raise ValueError(f"jit=True, but the iteration cannot be compiled: {reason}.")
        self.compiled = not reason
        self.reason = reason or "the whole iteration is one compiled program"
        if not reason:
            return self._compiled(problem, policy, wanted, state, most)
        return _single(state, *iteration.iterate(problem, policy, wanted, state, call=self.call))

    def conclude(self, problem: Problem, policy: Policy, old: State, new: State) -> Batch:
        """Adapt and judge after the user's own step has moved the iterates."""
        self.compiled, self.reason = False, "step is the user's own"
        images = problem.x.apply(new.x)
        new = new._replace(z_old=old.z)
        return _single(
            new, *iteration.conclude(problem, policy, Wanted(), old, new, images, self.call)
        )

    def call(self, stage: Callable[..., Any], *args: Any) -> Any:
        """Run a stage, compiled if none of its arguments is in the way."""
        if self.jit and not obstacle(args):
            return _jitted(stage)(*args)
        if self.jit and stage is iteration.adapt:  # few rules apply the operators
            without = iteration.outline(args[0]), *args[1:]
            with suppress(MissingOperators):
                if not obstacle(without):
                    return _jitted(stage)(*without)
        return stage(*args)

    def _compiled(
        self, problem: Problem, policy: Policy, wanted: Wanted, state: State, most: int
    ) -> Batch:
        capacity = 256 if state.rho.size <= 64 else 16
        run = compiled_loop(_is_light(problem, state))
        count = min(most, self._pace, capacity)
        while True:
            begin = time.perf_counter()
            new, verdict, table = run(problem, policy, wanted, state, np.int32(count), capacity)
            k, verdict, table = jax.device_get((new.k, verdict, table))
            done = int(k) - int(state.k)
            self._pace = max(1, int(done * _SECONDS_A_CALL / (time.perf_counter() - begin)))
            if verdict.finite or done == 1:
                break
            count = done - 1  # so that the caller is given the last finite state first
        rows = table[:done].T.copy()
        figures = dict(zip(loop.FIGURES, rows, strict=False))
        return Batch(new._replace(k=k), verdict, rows[len(figures) :].T, figures)


_jitted = functools.cache(jax.jit)


@functools.cache
def compiled_loop(light: bool) -> Any:
    """Return the compiled loop. If `light`, no single operation is split between threads."""
    # The XLA of JAX 0.5 fails on this option.
    options = _ONE_THREAD if light and jax.__version_info__ >= (0, 8) else None
    return jax.jit(loop.run, static_argnames="capacity", compiler_options=options)


def _is_light(problem: Problem, state: State) -> bool:
    """Tell whether handing operations to other threads would take longer than they do."""
    if jax.default_backend() != "cpu" or size_of(state.x) > _LIGHT or not is_outermost():
        return False
    nodes = jax.tree.leaves(problem, is_leaf=lambda node: isinstance(node, Part))
    return not any(isinstance(node, Part) and node.template.has_loops for node in nodes)


def _single(old: State, new: State, verdict: Verdict, figures: dict[str, Any]) -> Batch:
    finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((new.x, new.u)))
    verdict = Verdict(*map(np.asarray, verdict._replace(finite=finite)))
    values: dict[str, Sequence[Any]] = {
        k: [np.asarray(v)[()] if isinstance(v, jax.Array) else v] for k, v in figures.items()
    }
    return Batch(new, verdict, np.array([old.rho]), values)
