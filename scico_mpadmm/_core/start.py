"""Filling in the parts of a state that are missing or no longer hold."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._trees import real_type
from . import acceleration
from .problem import Problem, State

#: A state before the first iteration. The iterates and the penalty must be filled in.
EMPTY = State(*[None] * 6, np.int32(0), np.int32(0), *[None] * 4)  # type: ignore[call-arg, arg-type]


def complete(
    problem: Problem,
    state: State,
    *,
    rows: Sequence[Any],
    free_rows: Sequence[Any],
    depth: int,
    relaid: bool,
    changed: bool,
    disturbed: bool,
    new_x: bool,
) -> State:
    """Return `state` with rows' weights and memories that suit the problem as it is now.

    Args:
        problem: The problem.
        state: Its state, in which any of those may be ``None``.
        rows: The weights that each operator's rows start with, or ``None``.
        free_rows: The operators whose rows' weights adapt.
        depth: Past results that the acceleration keeps.
        relaid: Whether the operators or the steps have changed.
        changed: Whether anything in the problem has.
        disturbed: Whether z or u are not those that the last iteration returned.
        new_x: Whether x is not the one that the x-step returned.
    """
    real = real_type(state.x)
    if relaid or state.rows is None:
        wishes = zip(rows, free_rows, state.u, strict=True)
        state = state._replace(
            rows=[_ones(u, real) if w is None and f else w for w, f, u in wishes]
        )
    # Only the shapes of these matter.
    pairs = zip(state.rows, state.u, strict=True)
    weights = [u if w is not None or problem.per_row else real.type(1) for w, u in pairs]
    targets = list(state.u)
    if relaid or state.x_memory is None:
        state = state._replace(x_memory=problem.x.step.start(problem.x, state.x, targets, weights))
    elif new_x:
        state = state._replace(x_memory=problem.x.step.forget(state.x_memory))
    if relaid or state.z_memory is None:
        sides = zip(problem.z, state.z, problem.by_z(targets), problem.by_z(weights), strict=True)
        state = state._replace(z_memory=[sub.step.start(sub, *args) for sub, *args in sides])
    history = state.history
    if not depth:
        history = None
    elif relaid or history is None or len(history.gram) != depth:
        history = acceleration.start(depth, targets, weights, real)
    elif changed or disturbed:
        history = acceleration.forget(history)
    return state._replace(history=history, since=state.k if changed else state.since)


def _ones(like: Any, real: Any) -> Any:
    return jax.tree.map(lambda leaf: np.ones(leaf.shape, real), like)
