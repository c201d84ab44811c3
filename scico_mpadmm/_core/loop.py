"""Repeating the iteration inside one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._steps.base import Figures
from .._sums import is_finite
from .._trees import typed_as
from .._types import Array, Count, Flag
from .adaptation import Verdict
from .iteration import Wanted, iterate
from .policy import Policy
from .problem import Problem
from .state import State

#: The figures that an iteration can report, in the order of a row of ``run``'s table.
FIGURES = (
    *("objective", "primal", "dual", "relative_primal", "relative_dual"),
    *("num_iter", "nfev", "rel_res", "accuracy", "status"),
)


class Ending(NamedTuple):
    """How a run ended.

    Attributes:
        state: The last state.
        verdict: The verdict on it. It counts as settled if any iteration has.
        table: A row for each iteration: the ``FIGURES``, NaN where not computed, and then the
            penalties.
    """

    state: State
    verdict: Verdict
    table: jax.Array


def run(
    problem: Problem, policy: Policy, wanted: Wanted, state: State, count: Count, capacity: int
) -> Ending:
    """Iterate `count` times, or until convergence, NaN or an unusable answer of the rule.

    The table has room for `capacity` iterations. The iterates keep their precision, which data of
    a higher one would otherwise raise.
    """
    solvers = [sub.step.bind(sub) for sub in (problem.x, *problem.z)]

    def advance(last: Ending) -> Ending:
        old = last.state
        new, verdict, figures = iterate(problem, policy, wanted, old, solvers)
        row = _row(figures, old.rho)
        table = jax.lax.dynamic_update_slice_in_dim(last.table, row, old.k - state.k, 0)
        verdict = verdict._replace(settled=verdict.settled | last.verdict.settled)
        return Ending(typed_as(new, old), verdict, table)

    def go_on(last: Ending) -> Flag:
        return (last.state.k - state.k < count) & ~last.verdict.converged & last.verdict.is_sound

    no = jnp.asarray(False)
    verdict = Verdict(settled=no, converged=no, finite=~no, proposal=state.rho)
    table = jnp.zeros((capacity, len(FIGURES) + state.rho.size), state.rho.dtype)
    end = jax.lax.while_loop(go_on, advance, Ending(state, verdict, table))
    finite = end.verdict.finite & is_finite(end.state.u)  # which shows in no residual at first
    return end._replace(verdict=end.verdict._replace(finite=finite))


def recovered(state: State) -> State:
    """Return the last sound state, given that of a run which has not taken its last iteration.

    There was no room to keep the z before it, nor the steps' memories, which start afresh.
    """
    return state._replace(z=state.z_old, x_memory=None, z_memory=(), history=None)


def _row(figures: Figures, rho: Array) -> jax.Array:
    """Return a table of one iteration."""
    values = [jnp.real(figures.get(name, jnp.nan)) for name in FIGURES]
    cells = [jnp.reshape(value, 1).astype(rho.dtype) for value in values]
    return jnp.concatenate([*cells, rho])[None]


@partial(jax.jit, static_argnames="count")
def unrolled(problem: Problem, policy: Policy, state: State, count: int) -> State:
    """Iterate exactly `count` times, in a way that can be differentiated in reverse."""
    advance, state = _unrollable(problem, policy, state)
    body = jax.checkpoint(lambda old, _: (advance(old), None))
    return jax.lax.scan(body, state, length=count)[0]


def once(problem: Problem, policy: Policy, state: State) -> State:
    """Iterate once as ``unrolled`` does, but call each prox on the caller's own arrays."""
    advance, state = _unrollable(problem, policy, state)
    return advance(state)


def _unrollable(
    problem: Problem, policy: Policy, state: State
) -> tuple[Callable[[State], State], State]:
    """Return an iteration that can be differentiated in reverse, and the state to start it from."""
    solvers = [sub.step.unrollable().bind(sub) for sub in (problem.x, *problem.z)]
    replaced = problem.x.step.unrollable() is not problem.x.step
    if replaced:  # by a step that leaves the memory behind
        state = state._replace(x_memory=problem.x.step.forget(state.x_memory))

    def advance(old: State) -> State:
        new = iterate(problem, policy, Wanted(), old, solvers)[0]
        return typed_as(new, old)

    return advance, state
