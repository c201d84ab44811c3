"""The line search of the step for a smooth functional."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._control import loop
from .._sums import inner
from .._trees import ratio, select
from .._types import Count, Flag, Vector

_MOST_TRIALS = 30  # in which a step can shrink or grow by a factor of 1e18
_DECREASE = 1e-4  # the share of the decrease that the first slope promises, which must come true
_FLATTER = 0.7  # the share of the first slope that may be left
_NOISE = 100  # rounding errors of the value, within which it counts as not having risen
_STRIDE = 4  # the factor by which a step grows, or shrinks where nothing can be interpolated
_SECANT = 0.01, 0.9  # the shares of the bracket between which a trial lies, so that it narrows


class Point(NamedTuple):
    """A point, with the value and the gradient there, and its images under the operators."""

    x: Vector
    value: jax.Array
    gradient: Vector
    images: list[Vector]


class Search(NamedTuple):
    """The state of a search.

    Attributes:
        best: The best point so far.
        trials: The number of points tried.
        found: Whether `best` meets Wolfe's conditions.
        left_domain: Whether any point was outside the domain.
        length: That of the next step to try.
        short: The longest step known to be too short.
        short_slope: The slope there.
        long: The shortest step known to be too long.
    """

    best: Point
    trials: Count
    found: jax.Array
    left_domain: jax.Array
    length: jax.Array
    short: jax.Array
    short_slope: jax.Array
    long: jax.Array


def line_search(evaluate: Callable[[Vector], Point], start: Point, direction: Vector) -> Search:
    """Look along `direction` for a lower point at which the slope is small.

    For φ(t) = value(x + t direction), those are Wolfe's strong conditions:
    φ(t) ≤ φ(0) + 1e-4 t φ'(0), and abs(φ'(t)) ≤ 0.7 abs(φ'(0)).

    It interpolates slopes, since values cannot lead nearer to a minimum than the square root of the
    precision.
    """
    first_slope = inner(start.gradient, direction)  # negative
    noise = _NOISE * jnp.finfo(first_slope.dtype).eps * jnp.abs(start.value)

    def attempt(search: Search) -> Search:
        length = search.length
        short = search.short
        point = evaluate(start.x + direction * length)
        slope = inner(point.gradient, direction)
        inside = jnp.isfinite(point.value) & jnp.isfinite(slope)
        lower = inside & (point.value <= start.value + _DECREASE * length * first_slope + noise)
        found = lower & (jnp.abs(slope) <= -_FLATTER * first_slope)
        too_short = lower & (slope < 0)

        longer = jnp.minimum(_STRIDE * length, (length + search.long) / 2)
        secant = jnp.clip(ratio(search.short_slope, search.short_slope - slope), *_SECANT)
        share = jnp.where(inside & (slope > 0), secant, 1 / _STRIDE)
        # A point that is no lower is far too far, whatever the slopes suggest.
        share = jnp.where(lower, share, jnp.minimum(share, 1 / _STRIDE))
        shorter = short + (length - short) * share
        return Search(
            best=select(found | too_short, point, search.best),
            trials=search.trials + 1,
            found=found,
            left_domain=search.left_domain | ~inside,
            length=jnp.where(too_short, longer, shorter),
            short=jnp.where(too_short, length, short),
            short_slope=jnp.where(too_short, slope, search.short_slope),
            long=jnp.where(too_short, search.long, length),
        )

    def go_on(search: Search) -> Flag:
        return (search.trials < _MOST_TRIALS) & ~search.found

    one = jnp.ones_like(first_slope)
    first = Search(
        best=start,
        trials=0,
        found=jnp.asarray(False),
        left_domain=jnp.asarray(False),
        length=one,
        short=0 * one,
        short_slope=first_slope,
        long=jnp.inf * one,
    )
    return loop(go_on, attempt, first)
