"""Repeating the iteration inside one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._trees import summed
from .iteration import Verdict, Wanted, iterate
from .problem import Policy, Problem, State

#: The figures that an iteration can report, in the order of a row of ``run``'s table.
FIGURES = (
    *("objective", "primal", "dual", "relative_primal", "relative_dual"),
    *("num_iter", "nfev", "rel_res", "accuracy", "status"),
)


def run(
    problem: Problem, policy: Policy, wanted: Wanted, state: State, count: Any, capacity: int
) -> tuple[State, Verdict, jax.Array]:
    """Iterate `count` times, or until convergence, NaN or an unusable answer of the rule.

    Returns:
        The last state and verdict, and a table with a row for each of up to `capacity`
        iterations: the ``FIGURES``, NaN where not computed, and then the penalties.
    """
    solvers = [sub.step.bind(sub) for sub in (problem.x, *problem.z)]
    first = state.k

    def go_on(carry: tuple[State, Verdict, jax.Array]) -> Any:
        state, verdict, _ = carry
        return (state.k - first < count) & ~verdict.converged & verdict.finite & verdict.usable

    def advance(carry: tuple[State, Verdict, jax.Array]) -> tuple[State, Verdict, jax.Array]:
        old, _, table = carry
        new, verdict, figures = iterate(problem, policy, wanted, old, solvers)
        row = [jnp.real(figures.get(name, jnp.nan)) for name in FIGURES]
        row = [jnp.reshape(value, 1).astype(table.dtype) for value in row]
        joined = jnp.concatenate([*row, old.rho])[None]
        table = jax.lax.dynamic_update_slice_in_dim(table, joined, old.k - first, 0)
        return _typed_as(new, old), verdict, table

    table = jnp.zeros((capacity, len(FIGURES) + state.rho.size), state.rho.dtype)
    no, yes = jnp.asarray(False), jnp.asarray(True)
    start = state, Verdict(no, no, yes, state.rho), table
    state, verdict, table = jax.lax.while_loop(go_on, advance, start)
    return state, verdict._replace(finite=all_finite(state)), table


@partial(jax.jit, static_argnames="count")
def unrolled(problem: Problem, policy: Policy, state: State, count: int) -> State:
    """Iterate exactly `count` times, in a way that can be differentiated in reverse."""
    advance, state = _unrollable(problem, policy, state)
    return jax.lax.scan(jax.checkpoint(lambda old, _: (advance(old), None)), state, length=count)[0]


def once(problem: Problem, policy: Policy, state: State) -> State:
    """Iterate once as ``unrolled`` does, but call each prox on the caller's own arrays."""
    advance, state = _unrollable(problem, policy, state)
    return advance(state)


def _unrollable(
    problem: Problem, policy: Policy, state: State
) -> tuple[Callable[[State], State], State]:
    """Return an iteration that can be differentiated in reverse, and the state to start it from."""
    solvers = [sub.step.unrollable().bind(sub) for sub in (problem.x, *problem.z)]
    if problem.x.step.unrollable() is not problem.x.step:  # which leaves the memory behind
        state = state._replace(x_memory=problem.x.step.forget(state.x_memory))

    def advance(old: State) -> State:
        return _typed_as(iterate(problem, policy, Wanted(), old, solvers)[0], old)

    return advance, state


def all_finite(state: State) -> jax.Array:
    """Tell whether the iterates are free of NaN and infinity."""
    leaves = jax.tree.leaves((state.x, state.u))
    return jnp.isfinite(sum(summed(0 * leaf) for leaf in leaves))


def _typed_as(new: State, old: State) -> State:
    """Keep the precision of the iterates, which data of a higher one would otherwise raise."""
    return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, old)
