"""One iteration as a smooth map of a real vector, whose fixed point is the solution.

The vector holds the z-step's targets, and each variable whose step is not exact. All parts are in
the units of the objective's root, in which ADMM contracts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._noise import random_direction
from .._steps.base import LinearMap, Subproblem, Task
from .._sums import inner, norm
from .._trees import cast, ravel, typed_as, unravel
from .._types import Array, PyTree, Vector, Weight
from ..rules import Blocks
from .iteration import multipliers, solve_step, x_targets
from .problem import Problem
from .state import State, weigh

_POWER_STEPS = 10  # for a largest eigenvalue, which may be too low by half without harm

Iterates = tuple[Vector, list[Vector], Blocks]  # x, z and u


class _Side(NamedTuple):
    """What is held constant of one variable.

    Attributes:
        value: The variable at the fixed point.
        inverse: The approximate inverse Hessian of its subproblem, or ``None`` for a prox.
        unit: Its factor in the vector, or ``None`` if it follows from the targets.
    """

    value: Vector
    inverse: LinearMap | None
    unit: jax.Array | None


class FixedPointMap:
    """The iteration near `state`, with the steps' inverses of the `frozen` problem.

    Attributes:
        point: The fixed point.
    """

    def __init__(self, frozen: Problem, state: State) -> None:
        weights = state.weights()
        self._state = state
        self._roots = [jax.tree.map(jnp.sqrt, weight) for weight in weights]
        subs = [frozen.x, *frozen.z]
        values = [state.x, *state.z]
        self._sides = [*map(_side, subs, [weights, *frozen.by_z(weights)], values)]
        targets = list(frozen.Bz(state.z) - state.shifts())
        self._like = self._scaled(targets, values)
        self.point = _to_real(self._like)

    def __call__(self, vector: jax.Array, problem: Problem, rho: Array) -> tuple[Array, Iterates]:
        """Return the next vector, and the iterates on the way to it."""
        state = self._state._replace(rho=rho)
        targets, (near_x, *near_z) = self._unscaled(vector)
        x_side, *z_sides = self._sides
        tasks = map(Task, problem.by_z(targets), problem.by_z(state.weights()), near_z)
        z = [*map(_step, problem.z, z_sides, tasks)]
        u = multipliers(problem, targets, z, state.rows)
        x = _step(problem.x, x_side, Task(*x_targets(problem, state._replace(z=z, u=u)), near_x))
        Ax = problem.minus_c(problem.blocks(problem.x.apply(x)))
        following = -(Ax + weigh(u, state.rows, -1))
        iterates = typed_as((x, z, u), (state.x, state.z, state.u))
        return _to_real(self._scaled(list(following), [x, *z])).astype(vector.dtype), iterates

    def _scaled(self, targets: Sequence[Vector], values: Sequence[Vector]) -> PyTree:
        pairs = zip(values, self._sides, strict=True)
        kept = [None if side.unit is None else value * side.unit for value, side in pairs]
        return [t * root for t, root in zip(targets, self._roots, strict=True)], kept

    def _unscaled(self, vector: jax.Array) -> tuple[list[Vector], list[Vector]]:
        targets, kept = _from_real(vector, self._like)
        pairs = zip(kept, self._sides, strict=True)
        values = [side.value if side.unit is None else v / side.unit for v, side in pairs]
        return [t / root for t, root in zip(targets, self._roots, strict=True)], values


def _side(sub: Subproblem, weights: Sequence[Weight], x: Vector) -> _Side:
    if sub.step.by_prox:
        return _Side(x, None, None)
    inverse = sub.step.inverse(sub, weights, x)
    if sub.step.exact:
        return _Side(x, inverse, None)
    images = sub.apply(x)
    hessian = jax.linearize(lambda v: _gradient(sub, Task(images, weights, v)), x)[1]
    direction = random_direction(x)

    def power(_: int, carry: tuple[Vector, jax.Array]) -> tuple[Vector, jax.Array]:
        v = inverse(hessian(carry[0]))
        return v * (1 / norm(v)), norm(v)

    # An inexact inverse is shortened, so that it cannot overshoot.
    largest = jax.lax.fori_loop(0, _POWER_STEPS, power, (direction, norm(x)))[1]
    unit = jnp.sqrt(inner(direction, hessian(direction)))
    return _Side(x, lambda r: inverse(r) * (1 / largest), unit)


def _step(sub: Subproblem, side: _Side, task: Task) -> Vector:
    """Take a step whose fixed point is the subproblem's solution. It is exact if the inverse is."""
    if side.inverse is None:
        return solve_step(sub, task).x
    return task.x - side.inverse(_gradient(sub, task))


def _gradient(sub: Subproblem, task: Task) -> Vector:
    pairs = zip(sub.apply(task.x), task.targets, strict=True)
    misfits = [image - target for image, target in pairs]
    return cast(sub.f.gradient(task.x) + sub.adjoint(misfits, task.weights), task.x.dtype)


def _real_parts(array: jax.Array) -> list[jax.Array]:
    return [array.real, array.imag] if jnp.iscomplexobj(array) else [array]


def _to_real(tree: PyTree) -> Array:
    return ravel([_real_parts(leaf) for leaf in jax.tree.leaves(tree)])


def _from_real(vector: jax.Array, like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(like)
    parts = unravel(vector, [_real_parts(leaf) for leaf in leaves])
    arrays = [jax.lax.complex(*own) if len(own) == 2 else own[0] for own in parts]
    return jax.tree.unflatten(structure, arrays)
