"""The compiled step for a smooth functional."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._control import loop
from .._noise import random_direction
from .._sharding import hollow
from .._sums import inner, mean, norm
from .._trees import pytree, select, static, total
from .._types import Array, Count, Flag, PyTree, Vector, Weight
from . import edges
from .accuracy import MOST_STEPS, STRICT_TOL, Status, compliance, round_off
from .base import Figures, LinearMap, RowSupport, Solution, Solve, Step, Subproblem, Task
from .line_search import Point, line_search
from .terms import Slope

_PAIRS = 10  # of past moves and gradients, as in SciPy's L-BFGS-B


class _Descent(NamedTuple):
    point: Point
    pairs: optax.OptState  # L-BFGS's memory
    steps: Count
    trials: Count
    status: Count


@pytree
class QuasiNewtonStep(Step):
    """Minimises by L-BFGS from the last x, until the error meets the bound of `accuracy`.

    The squared error is taken to be that of the gradient, over the weakest penalty's curvature.
    The directions are those of Optax. The memory holds the multipliers of the domain's `edges`.

    Attributes:
        gains: The mean diagonal of each operator's normal operator, which sets the first step.
        strict: Whether to solve to a fixed tolerance, since the other bound rests on convexity.
    """

    gains: Sequence[Array]
    strict: bool = static(default=False)

    stored_as: ClassVar[str] = "QuasiNewtonStep"

    @property
    def row_support(self) -> RowSupport:
        return RowSupport.RELUCTANT

    def start(self, sub: Subproblem, task: Task) -> PyTree:
        domain = sub.f.domain
        if domain is None:
            return ()
        # Given the domain itself, JAX would name it by its repr, which fetches all its data.
        return hollow(jax.eval_shape(lambda x: domain(x)[1], task.x))

    def inverse(self, sub: Subproblem, weights: Sequence[Weight], x: Vector) -> LinearMap:
        stiffness = self._stiffnesses(weights).sum()
        return lambda r: r * (1 / stiffness)

    def bind(self, sub: Subproblem) -> Solve:
        domain = sub.f.domain
        own_slope = sub.f.slope
        assert own_slope is not None

        def solve(task: Task) -> Solution:
            # Zero, the usual start, is outside the domain of a Poisson loss.
            task = task._replace(x=select(_is_inside(sub, task.x), task.x, task.x * 0 + 1))
            if domain is None:
                x, info = self._minimise(sub, own_slope, task)
                return Solution(x, task.memory, info)
            firmness = edges.penalties(domain, task.x, self._stiffnesses(task.weights).sum())
            x, info = self._minimise(sub, partial(edges.slope, domain, task.memory, firmness), task)
            multipliers = edges.updated(task.memory, firmness, domain(x)[1])
            return Solution(edges.moved_inside(domain, x), multipliers, info)

        return solve

    def _stiffnesses(self, weights: Sequence[Weight]) -> jax.Array:
        """Return the mean curvature that each constraint gives to x."""
        pairs = zip(self.gains, weights, strict=True)
        return jnp.stack([gain * mean(weight) for gain, weight in pairs])

    def _minimise(self, sub: Subproblem, slope: Slope, task: Task) -> tuple[Vector, Figures]:
        """Return the minimizer of the functional that has this `slope` plus the penalties."""
        penalties = sub.penalties(task.targets, task.weights)

        def evaluate(x: Vector) -> Point:
            value, gradient = slope(x)
            images = sub.apply(x)
            pairs = list(zip(penalties, images, strict=True))
            value += total([penalty.value(image) for penalty, image in pairs])
            gradient -= total([penalty.force(image) for penalty, image in pairs])
            return Point(x, value, gradient, images)

        start = evaluate(task.x)
        stiffnesses = self._stiffnesses(task.weights)
        convex = not self.strict and (task.pace is None or task.pace.convex)
        tol = jnp.where(convex, round_off(task.x.dtype), STRICT_TOL)
        noise = tol * norm(sub.adjoint(task.targets, task.weights)) + _rounding_error(slope, task.x)

        def is_solved(point: Point) -> jax.Array:
            squared = inner(point.gradient, point.gradient)
            if task.pace is None or self.strict:
                return squared <= noise**2
            allowed = task.pace.allowed_error(point.images, task.weights) / compliance(stiffnesses)
            return squared <= noise**2 + allowed

        curvature = stiffnesses.sum()
        if sub.f.domain is not None:
            curvature = edges.curvatures(slope, task.x) + curvature
        end = _descend(evaluate, is_solved, curvature**-0.5, start)
        # A start at which nothing can be computed must not pass for a solution.
        spoilt = 0 * (end.point.value + norm(end.point.gradient)).astype(noise.dtype)
        info = {"num_iter": end.steps, "nfev": end.trials, "status": end.status}
        return end.point.x + spoilt, info


def _is_inside(sub: Subproblem, x: Vector) -> jax.Array:
    """Tell whether the functional, as far as it is continued, has a value and a gradient at `x`."""
    if sub.f.domain is not None:
        (value, _), gradient = jax.value_and_grad(sub.f.domain, has_aux=True)(x)
    else:
        assert sub.f.slope is not None
        value, gradient = sub.f.slope(x)
    return jnp.isfinite(value + norm(gradient))


def _rounding_error(slope: Slope, x: Vector) -> jax.Array:
    """Return by how much the gradient changes when x is rounded another way."""
    signs = jax.tree.map(jnp.sign, random_direction(x))
    error = norm(slope(x + x * signs * round_off(x.dtype))[1] - slope(x)[1])
    return jnp.where(jnp.isfinite(error), error, 0)


def _descend(
    evaluate: Callable[[Vector], Point],
    is_solved: Callable[[Point], jax.Array],
    unit: Weight,
    start: Point,
) -> _Descent:
    """Run L-BFGS for at least one step, so that a warm start cannot pass for a solution.

    It works on x over `unit`, in which the curvature is about 1.
    """
    lbfgs = optax.scale_by_lbfgs(_PAIRS)
    structure = jax.tree.structure(start.x)

    def advance(descent: _Descent) -> _Descent:
        point = descent.point
        gradient = point.gradient * unit
        position = jax.tree.leaves(point.x / unit)
        ascent, pairs = lbfgs.update(jax.tree.leaves(gradient), descent.pairs, position)
        ascent = jax.tree.unflatten(structure, ascent)
        usable = (descent.steps > 0) & (inner(ascent, gradient) > 0)
        search = line_search(evaluate, point, -select(usable, ascent, gradient) * unit)
        failure = jnp.where(search.left_domain, Status.BLOCKED, Status.NO_DESCENT)
        status = jnp.where(search.found, Status.OUT_OF_STEPS, failure)
        status = jnp.where(is_solved(search.best), Status.SOLVED, status).astype(np.int32)
        trials = descent.trials + search.trials
        return _Descent(search.best, pairs, descent.steps + 1, trials, status)

    def go_on(descent: _Descent) -> Flag:
        return (descent.steps < MOST_STEPS) & (descent.status == Status.OUT_OF_STEPS)

    pairs = lbfgs.init(jax.tree.leaves(start.x))
    first = _Descent(start, pairs, steps=0, trials=1, status=np.int32(Status.OUT_OF_STEPS))
    return loop(go_on, advance, first)
