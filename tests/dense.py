"""Subproblems made of our own records, and the same as dense matrices in double precision."""

import jax
import jax.numpy as jnp
import numpy as np

from scico_mpadmm._steps.base import Subproblem, Task
from scico_mpadmm._steps.terms import Term


def matrix_of(op, like):
    """Return the matrix of a linear function, from its images of the unit vectors."""
    units = np.eye(like.size, dtype=like.dtype).reshape(-1, *like.shape)
    images = jax.jit(jax.vmap(lambda v: jnp.hstack([a.ravel() for a in jax.tree.leaves(op(v))])))
    return np.asarray(images(units), np.result_type(like.dtype, float)).T


def minimizer(terms):
    """Minimise the sum of w/2 ‖A x - t‖² over the triples (A, w, t)."""
    lhs = sum((A.conj().T * np.ravel(w)) @ A for A, w, _ in terms)
    rhs = sum((A.conj().T * np.ravel(w)) @ np.ravel(t) for A, w, t in terms)
    return np.linalg.solve(lhs, rhs)


def solve(step, ops, task, forms=(), **functions):
    """Call a step once, compiled, with its first memory unless the task has one."""
    sub = Subproblem(Term(forms, **functions), ops, step)
    if task.memory == ():
        task = task._replace(memory=step.start(sub, task))
    return jax.jit(lambda task: step.bind(sub)(task))(task)


def task_for(targets, weights, like):
    weights = [np.asarray(w, np.float32) for w in weights]
    return Task(targets, weights, jnp.asarray(np.zeros_like(like)))
