r"""Minimising a smooth functional whose minimizer may lie on the edge of its domain.

A Poisson loss takes the logarithm of each predicted count. Where the measured count is zero nothing
keeps the prediction from zero, and a line search that must stay inside the domain cannot move once
any element has arrived there. So the functional is continued beyond such an edge, and the condition
a(x) ≥ 0 on the logarithm's argument is kept by the method of multipliers, one update a call.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from .._elements import Elements
from .._noise import random_direction
from .._sums import inner, is_finite, mean, norm, peak
from .._trees import conjugate, ratio, total
from .._types import Vector
from .terms import Domain, Slope

#: An array for each edge, or a number for each.
ByEdge = Sequence[jax.Array]

#: The edges' penalty over the constraints'. A higher one settles the multipliers in fewer calls,
#: and makes each call harder.
_FIRMNESS = 5.0
_NUDGE = 0.01  # of x, for a difference that is well above round-off
_MARGIN = 10  # rounding errors by which a point that is moved into the domain clears its edge


def penalties(domain: Domain, x: Vector, stiffness: jax.Array) -> ByEdge:
    """Return for each edge the penalty that gives x about the curvature `stiffness`."""
    # By differences, since an operator such as ASTRA's can be differentiated in reverse only.
    length = _NUDGE * jnp.where(norm(x) > 0, norm(x), 1)
    flat = jax.tree.map(jnp.ones_like, x)
    here = domain(x)[1]
    gains = []
    for direction in (flat * (1 / norm(flat)), random_direction(x)):
        there = domain(x + direction * length)[1]
        gains.append([(norm(a - b) / length) ** 2 for a, b in zip(there, here, strict=True)])
    return [ratio(_FIRMNESS * stiffness, jnp.maximum(*pair)) for pair in zip(*gains, strict=True)]


def slope(
    domain: Domain, multipliers: ByEdge, weights: ByEdge, x: Vector
) -> tuple[jax.Array, Vector]:
    """Return the value and the gradient of the augmented Lagrangian.

    That is f(x) + ‖max(0, λ − w a(x))‖² / 2w, for the multipliers λ and the weight w of each edge.
    """

    def lagrangian(v: Vector) -> jax.Array:
        value, edges = domain(v)
        pushes = updated(multipliers, weights, edges)
        terms = [ratio(inner(p, p), 2 * w) for p, w in zip(pushes, weights, strict=True)]
        return value + total(terms)

    value, gradient = jax.value_and_grad(lagrangian)(x)
    return value, conjugate(gradient)


def curvatures(slope: Slope, x: Vector) -> Vector:
    """Estimate the curvature along each element of a positive x; zero for any other x.

    Near an edge it grows without bound, and so differs by decades from one element to the next.
    The estimate is the Hessian times x, over x. That is exact for a sum of functions of single
    elements, and an upper bound if they are mixed with positive weights, as by a blur.
    """
    if x.dtype.kind == "c":
        return x.real * 0
    change = slope(x)[1] - slope(x * (1 - _NUDGE))[1]
    estimate = change / (_NUDGE * x)
    usable = (Elements.of(x).min() > 0) & is_finite(estimate)
    return jax.tree.map(lambda v: jnp.where(usable, jax.nn.relu(v), 0).astype(x.dtype), estimate)


def updated(multipliers: ByEdge, weights: ByEdge, edges: ByEdge) -> list[jax.Array]:
    """Return the multipliers that go with a point whose edges have these values."""
    terms = zip(multipliers, weights, edges, strict=True)
    return [jax.nn.relu(multiplier - weight * edge) for multiplier, weight, edge in terms]


def push(domain: Domain, multipliers: ByEdge, x: Vector) -> Vector:
    """Return the force with which the edges hold x inside the domain."""
    transposed = jax.vjp(lambda v: domain(v)[1], x)[1]
    return conjugate(transposed(list(multipliers))[0])


def moved_inside(domain: Domain, x: Vector) -> Vector:
    """Move x towards its own mean just far enough to be in the domain, if that mean is in it.

    The way shrinks to round-off as the multipliers settle.
    """
    level = mean(x)
    flat = jax.tree.map(lambda leaf: jnp.full_like(leaf, level), x)

    def needed_share(at_x: jax.Array, at_flat: jax.Array) -> jax.Array:
        margin = _MARGIN * jnp.finfo(at_x.dtype).eps
        return jnp.where(at_x <= 0, ratio(-at_x, at_flat - at_x) + margin, 0)

    at_flat = domain(flat)[1]
    share = peak([*map(needed_share, domain(x)[1], at_flat)])
    share = jnp.where(Elements.of(at_flat).min() > 0, share, 0)
    return x + (flat - x) * share
