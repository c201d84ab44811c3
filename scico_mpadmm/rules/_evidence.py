"""What one iteration says of each penalty: the logarithm of the factor that it asks for.

MpSRA's factor is ‖Δu‖ / ‖Δz‖, for the scaled multipliers u. That is zero for a constraint that is
idle, and infinite for an equation, at any penalty. But a penalty is only too high if its *force* on
x, ρ gain ‖Δz‖, matters beside the other constraints' forces. And it is only too low if the *length*
of its residual in the units of x, ‖Δu‖ / gain, matters beside their lengths. So each side of the
ratio is joined by a share of the largest of those. An idle constraint then settles where it holds
nothing back, and an equation where it is met well enough. No units enter, and no guess.

Nor does the place of the origin, since all lengths are those of moves. Only round-off goes by the
size of x itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._trees import shortest
from .._types import Array, Count, Flag

_NEGLIGIBLE = 0.015  # the share of the largest force or length that makes no difference
_NOISE = 10  # rounding errors, below which a move tells nothing
_RESOLVED = 3  # multipliers have enough digits at this times the noise over the precision's root
_REGISTERED = 30  # times the noise: those are enough where x is large beside the way it has come
_MARGIN = 10  # by which the multipliers' round-off stays under the square root of the precision


class Measured(NamedTuple):
    """All that the rule reads of an iteration. Each length is one for each constraint.

    Attributes:
        k: The number of the iteration.
        rho: Its penalties.
        typical: Those that the problem's scale suggests, or NaN.
        free: Which the rule may change.
        gains: The typical singular value of each operator.
        x: The length of x, as one number.
        x_moved: Whether x has changed.
        y: The length of the multipliers.
        Bz: That of B z.
        dy: That of the multipliers' last move.
        dz: That of B z's.
        y_since: That of all their moves since the last update.
        z_since: That of B z's.
        from_first: The distance of B z from where it started.
        from_anchor: That from where it was a few iterations later.
        along_y: The inner product of the multipliers' last move with all since the last update.
        along_z: The same for B z.
    """

    k: Count
    rho: jax.Array
    typical: Array
    free: Flag
    gains: Array | int
    x: jax.Array
    x_moved: jax.Array
    y: jax.Array
    Bz: jax.Array
    dy: jax.Array
    dz: jax.Array
    y_since: jax.Array
    z_since: jax.Array
    from_first: jax.Array
    from_anchor: jax.Array
    along_y: jax.Array
    along_z: jax.Array


class Moves(NamedTuple):
    """For each constraint, how far u and B z move in an iteration."""

    du: jax.Array
    dz: jax.Array


def evidence(it: Measured, moves: Moves, way: jax.Array, at_the_start: Flag) -> jax.Array:
    """Return that of each penalty, which is positive if it should rise, given x's `way` so far."""
    gains = it.gains
    du, dz = _beyond_round_off(it, moves, way, at_the_start)
    sizes = jnp.hypot(du, dz)
    least_force = _NEGLIGIBLE * jnp.max(it.rho * gains * sizes)
    least_length = _NEGLIGIBLE * jnp.max(sizes / gains)
    for_a_rise = jnp.hypot(du, least_force / (it.rho * gains))
    for_a_fall = jnp.hypot(dz, least_length * gains)
    return jnp.nan_to_num(jnp.log(for_a_rise / for_a_fall), posinf=0, neginf=0)


def is_swamped(it: Measured) -> jax.Array:
    """Tell which penalties are so low that the multipliers' round-off would move x at a lower one.

    That would pass for movement of z, and ask for a lower penalty still.
    """
    return stiffness(it, it.x) < _MARGIN * jnp.sqrt(jnp.finfo(it.rho.dtype).eps)


def stiffness(it: Measured, length: jax.Array) -> jax.Array:
    """Return each penalty's force against a move of x of this `length`, over the multipliers'."""
    return it.rho * it.gains**2 * length / _pull(it, length)


def least_seen(it: Measured, moves: jax.Array) -> jax.Array:
    """Return the shortest move of x that any constraint has seen, given those of B z, or else 0."""
    return shortest(moves / it.gains)


def _beyond_round_off(it: Measured, moves: Moves, way: jax.Array, at_the_start: Flag) -> Moves:
    """Return the moves, as far as round-off lets them be known.

    If nothing moves, that is convergence, or a penalty so high that the moves are too small to
    register. Only in the second case are the multipliers lost in the round-off of z. None at all is
    what an idle constraint has, and so counts only at the start.
    """
    du, dz = moves
    u = it.y / it.rho
    eps = jnp.finfo(it.rho.dtype).eps
    noise = _NOISE * eps * (u + it.Bz + it.gains * _reach(it))
    moving = jnp.hypot(du, dz) > noise
    resolved = jnp.minimum(_RESOLVED / jnp.sqrt(eps) * noise, it.gains * way)
    enough = jnp.maximum(resolved, _REGISTERED * noise)
    frozen = ~moving.any() & (u < enough) & ((u > 0) | at_the_start)
    du = jnp.where(moving, du, jnp.where(frozen, noise * u / enough, 0))
    dz = jnp.where(moving, dz, jnp.where(frozen, noise, 0))
    return Moves(du, dz)


def _reach(it: Measured) -> jax.Array:
    """Return the size of the terms that add up to x, which its round-off grows with."""
    return it.x + _pull(it, it.x) / jnp.sum(it.rho * it.gains**2)


def _pull(it: Measured, length: jax.Array) -> jax.Array:
    """Return the largest force on x.

    The multipliers balance the gradient of f. Without any, the terms of that gradient balance each
    other, and only the typical penalties tell how large they are over a `length`.
    """
    of_multipliers = jnp.max(it.gains * it.y)
    of_f = jnp.max(jnp.nan_to_num(it.typical) * it.gains**2) * length
    return jnp.where(of_multipliers > 0, of_multipliers, of_f)
