"""The compiled step for a smooth functional."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from .._control import loop
from .._trees import inner, pytree, total
from .base import Solution, Solve, Step, Subproblem, ratio
from .terms import LeastSquares

_REDUCTION = 0.1  # of the gradient in one call; the next call starts from there
_MOST_STEPS, _MOST_TRIALS, _PAIRS = 30, 30, 6


class _Point(NamedTuple):
    x: Any
    value: Any
    gradient: Any


@pytree
class QuasiNewtonStep(Step):
    """Minimises by L-BFGS from the last x, with the directions of Optax.

    The line search is not Optax's, which compares values and so cannot come nearer than the square
    root of the precision. This one follows the slope, and backs away from the edge of the domain.

    Attributes:
        gains: The mean diagonal of each operator's normal operator, which sets the first step.
    """

    gains: Sequence[Any]

    def inverse(self, sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
        means = [jnp.mean(jax.tree.leaves(weight)[0]) for weight in weights]
        stiffness = total([gain * mean for gain, mean in zip(self.gains, means, strict=True)])
        return lambda r: r * (1 / stiffness)

    def bind(self, sub: Subproblem) -> Solve:
        slope = sub.f.slope
        assert slope is not None
        lbfgs = optax.scale_by_lbfgs(_PAIRS)

        def solve(targets: Sequence[Any], weights: Sequence[Any], x: Any, memory: Any) -> Solution:
            def evaluate(x: Any) -> _Point:
                value, gradient = slope(x)
                for op, weight, target in zip(sub.ops, weights, targets, strict=True):
                    penalty, image = LeastSquares(op, weight, None, target), op(x)
                    value, gradient = value + penalty.value(image), gradient - penalty.force(image)
                return _Point(x, value, gradient)

            def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
                steps, trials, _, point, pairs = carry
                ascent, pairs = lbfgs.update(
                    jax.tree.leaves(point.gradient), pairs, jax.tree.leaves(point.x)
                )
                ascent = jax.tree.unflatten(jax.tree.structure(x), ascent)
                usable = (steps > 0) & (inner(ascent, point.gradient) > 0)
                plain = self.inverse(sub, weights, x)(point.gradient)
                direction = -_select(usable, ascent, plain)
                count, moved, point = _line_search(evaluate, point, direction)
                return steps + 1, trials + count, moved, point, pairs

            def go_on(carry: tuple[Any, ...]) -> Any:
                steps, _, moved, point, _ = carry
                return (steps < _MOST_STEPS) & moved & (inner(*[point.gradient] * 2) > goal)

            # Zero, the usual start, is outside the domain of a Poisson loss.
            start = evaluate(_select(jnp.isfinite(slope(x)[0]), x, x * 0 + 1))
            goal = _REDUCTION**2 * inner(start.gradient, start.gradient)
            carry = 0, 1, jnp.asarray(True), start, lbfgs.init(jax.tree.leaves(x))
            steps, trials, _, found, _ = loop(go_on, advance, carry)
            # A start at which nothing can be computed must not pass for a solution.
            x = found.x + 0 * (found.value + goal).astype(goal.dtype)
            return Solution(x, info={"num_iter": steps, "nfev": trials})

        return solve


def _line_search(
    evaluate: Callable[[Any], _Point], start: _Point, direction: Any
) -> tuple[Any, Any, _Point]:
    """Return the number of trials, whether any was better, and a point where the slope is small."""
    first = inner(start.gradient, direction)
    slack = 100 * jnp.finfo(first.dtype).eps * jnp.abs(start.value)

    def attempt(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, length, (low, low_slope), high, best = carry
        point = evaluate(start.x + direction * length)
        slope = inner(point.gradient, direction)
        valid = jnp.isfinite(slope) & (point.value <= start.value + slack - 0.1 * length * first)
        done = valid & (jnp.abs(slope) <= -0.7 * first)
        short = valid & (slope < 0)
        secant = low + (length - low) * jnp.clip(ratio(low_slope, low_slope - slope), 0.01, 0.9)
        following = jnp.where(short, jnp.minimum(4 * length, (length + high) / 2), secant)
        following = jnp.where(short | (slope > 0), following, low + (length - low) / 4)
        lower = _select(short, (length, slope), (low, low_slope))
        best = _select(done | short, point, best)
        return count + 1, done, following, lower, jnp.where(short, high, length), best

    one = jnp.ones_like(first)
    carry = 0, jnp.asarray(False), one, (0 * one, first), jnp.inf * one, start
    count, done, *_, best = loop(lambda c: (c[0] < _MOST_TRIALS) & ~c[1], attempt, carry)
    return count, done, best


def _select(condition: Any, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda p, q: jnp.where(condition, p, q), a, b)
