"""The compiled step for a smooth functional."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._control import loop
from .._trees import inner, norm, pytree, random_direction, ravel, static, total
from . import edges
from .accuracy import Pace, Status, compliance, round_off
from .base import Solution, Solve, Step, Subproblem
from .line_search import Point, line_search, select

_MOST_STEPS, _PAIRS = 100, 10  # as in SCICO's GenericSubproblemSolver
_STRICT_TOL = 1e-5  # of the gradient, relative to the size of its terms; about where SciPy ends


class _Descent(NamedTuple):
    point: Point
    pairs: Any  # L-BFGS's memory
    steps: Any
    trials: Any
    status: Any


@pytree
class QuasiNewtonStep(Step):
    """Minimises by L-BFGS from the last x, until the error meets the bound of `accuracy`.

    The directions are those of Optax. The memory holds the multipliers of the domain's `edges`.

    Attributes:
        gains: The mean diagonal of each operator's normal operator, which sets the first step.
        strict: Whether to solve to a fixed tolerance, since the other bound rests on convexity.
    """

    gains: Sequence[Any]
    strict: bool = static(default=False)

    stored_as: ClassVar[str] = "QuasiNewtonStep"

    def start(self, sub: Subproblem, x: Any, targets: Sequence[Any], weights: Sequence[Any]) -> Any:
        if sub.f.domain is None:
            return ()
        return [np.zeros(a.shape, a.dtype) for a in jax.eval_shape(sub.f.domain, x)[1]]

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        stiffness = self._stiffnesses(weights).sum()
        return lambda r: r * (1 / stiffness)

    def bind(self, sub: Subproblem) -> Solve:
        domain = sub.f.domain

        def solve(
            targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any, pace: Pace | None
        ) -> Solution:
            # Zero, the usual start, is outside the domain of a Poisson loss.
            x = select(_is_inside(sub, x), x, x * 0 + 1)
            if domain is None:
                x, info = self._minimise(sub, sub.f.slope, targets, weights, x, pace)
                return Solution(x, memory, info)
            firmness = edges.penalties(domain, x, self._stiffnesses(weights).sum())
            slope = partial(edges.slope, domain, memory, firmness)
            x, info = self._minimise(sub, slope, targets, weights, x, pace)
            multipliers = edges.updated(memory, firmness, domain(x)[1])
            return Solution(edges.moved_inside(domain, x), multipliers, info)

        return solve

    def _stiffnesses(self, weights: Sequence[Any]) -> jax.Array:
        """Return the mean curvature that each constraint gives to x."""
        pairs = zip(self.gains, weights, strict=True)
        return jnp.stack([gain * jnp.mean(ravel(weight)) for gain, weight in pairs])

    def _minimise(
        self,
        sub: Subproblem,
        slope: Any,
        targets: Sequence[Any],
        weights: Sequence[Any],
        x: Any,
        pace: Pace | None,
    ) -> tuple[Any, dict[str, Any]]:
        """Return the minimizer of the functional that has this `slope` plus the penalties."""
        forms = sub.forms(targets, weights)[: len(targets)]

        def evaluate(x: Any) -> Point:
            value, gradient = slope(x)
            images = sub.apply(x)
            pairs = list(zip(forms, images, strict=True))
            value += total([form.value(image) for form, image in pairs])
            gradient -= total([form.force(image) for form, image in pairs])
            return Point(x, value, gradient, images)

        start = evaluate(x)
        stiffnesses = self._stiffnesses(weights)
        tol = _STRICT_TOL if self.strict else round_off(x.dtype)
        noise = tol * norm(sub.adjoint(targets, weights)) + _rounding_error(slope, x)

        def is_solved(point: Point) -> jax.Array:
            squared = inner(point.gradient, point.gradient)
            if pace is None or self.strict:
                return squared <= noise**2
            allowed = pace.allowed_error(point.images, weights) / compliance(stiffnesses)
            return squared <= noise**2 + allowed

        curvature = stiffnesses.sum()
        if sub.f.domain is not None:
            curvature = edges.curvatures(slope, x) + curvature
        end = _descend(evaluate, is_solved, curvature**-0.5, start)
        # A start at which nothing can be computed must not pass for a solution.
        spoilt = 0 * (end.point.value + norm(end.point.gradient)).astype(noise.dtype)
        info = {"num_iter": end.steps, "nfev": end.trials, "status": end.status}
        return end.point.x + spoilt, info


def _is_inside(sub: Subproblem, x: Any) -> jax.Array:
    slope = sub.f.slope if sub.f.domain is None else jax.value_and_grad(sub.f.domain, has_aux=True)
    assert slope is not None
    value, gradient = slope(x)
    return jnp.isfinite(jax.tree.leaves(value)[0] + norm(gradient))


def _rounding_error(slope: Callable[[Any], Any], x: Any) -> jax.Array:
    """Return by how much the gradient changes when x is rounded another way."""
    signs = jax.tree.map(jnp.sign, random_direction(x))
    error = norm(slope(x + x * signs * round_off(x.dtype))[1] - slope(x)[1])
    return jnp.where(jnp.isfinite(error), error, 0)


def _descend(
    evaluate: Callable[[Any], Point],
    is_solved: Callable[[Point], jax.Array],
    unit: Any,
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

    def go_on(descent: _Descent) -> Any:
        return (descent.steps < _MOST_STEPS) & (descent.status == Status.OUT_OF_STEPS)

    pairs = lbfgs.init(jax.tree.leaves(start.x))
    return loop(go_on, advance, _Descent(start, pairs, 0, 1, np.int32(Status.OUT_OF_STEPS)))
