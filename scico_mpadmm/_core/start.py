"""Filling in the memories of a state that are missing or no longer hold."""

import enum
from collections.abc import Sequence

import numpy as np

from .._sharding import mapped_on_host
from .._steps.base import Task
from .._trees import real_type, same
from .._types import PyTree, Vector, Weight
from . import acceleration
from .problem import Problem
from .rows import RowPlan
from .state import State


class Change(enum.IntEnum):
    """How much a problem has changed. Each kind includes those before it."""

    NONE = 0
    VALUES = 1  # the data or a functional: the minimizer is another
    LAYOUT = 2  # an operator or a step: the steps' memories and the rows' weights do not hold


def complete(
    problem: Problem,
    rows: Sequence[RowPlan],
    depth: int,
    state: State,
    last: State | None,
    change: Change,
) -> State:
    """Return `state` with rows' weights and memories that suit the problem as it is now.

    Args:
        problem: The problem.
        rows: How the rows of each operator are weighted.
        depth: Past results that the acceleration keeps.
        state: The iterates as they are now, with whatever memories there are.
        last: The state that those memories were made for.
        change: How the problem has changed since.
    """
    if change is Change.LAYOUT:
        state = state._replace(rows=(), x_memory=None, z_memory=(), history=None)
    if change:
        state = state._replace(since=state.k)
    if not state.rows:
        pairs = zip(rows, state.u, strict=True)
        state = state._replace(rows=[_first_weights(*pair, real_type(state.x)) for pair in pairs])
    targets = list(state.u)  # only the shapes of these two matter
    weights = _weights_like(problem, state)

    if state.x_memory is None:
        task = Task(targets, weights, state.x)
        state = state._replace(x_memory=problem.x.step.start(problem.x, task))
    elif last is None or not same(state.x, last.x):
        state = state._replace(x_memory=problem.x.step.forget(state.x_memory))

    if not state.z_memory:
        state = state._replace(z_memory=z_memories(problem, state))

    history = state.history
    if not depth:
        history = None
    elif history is None or len(history.gram) != depth:
        history = acceleration.start(depth, targets, weights, real_type(state.x))
    elif change or last is None or not same((state.z, state.u), (last.z, last.u)):
        history = acceleration.forget(history)
    return state._replace(history=history)


def z_memories(problem: Problem, state: State) -> list[PyTree]:
    """Return those with which the z-steps start, given a state that has its rows' weights."""
    weights = problem.by_z(_weights_like(problem, state))
    tasks = map(Task, problem.by_z(list(state.u)), weights, state.z)
    return [sub.step.start(sub, task) for sub, task in zip(problem.z, tasks, strict=True)]


def _first_weights(plan: RowPlan, like: Vector, real: np.dtype) -> Vector | None:
    if plan.start is not None or not plan.adapts:
        return plan.start
    return mapped_on_host(lambda leaf: np.broadcast_to(real.type(1), leaf.shape), like)


def _weights_like(problem: Problem, state: State) -> list[Weight]:
    """Return arrays with the shapes of ``state.weights()``, without computing anything."""
    one = real_type(state.x).type(1)
    pairs = zip(state.rows, state.u, strict=True)
    return [u if problem.per_row or rows is not None else one for rows, u in pairs]
