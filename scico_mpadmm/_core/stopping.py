"""When to stop: relative residuals, and then the optimality conditions themselves.

Both tests look at the present iterates and the problem alone, so nothing earlier can flatter them.
All sizes are in the units of x: each constraint has its rows evened out and its gain divided out.
A *force* is a multiplier as x feels it, and a *stiffness* is the curvature that a penalty gives to
x, so that a force over a stiffness is a length.

The *extent* of x is the least that any constraint sees of it. No level under the data changes that,
if some prior is blind to the level. Only round-off goes by the size of x itself.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._steps import edges
from .._steps.base import Subproblem
from .._steps.terms import Image, Sign
from .._sums import mean, norm, peak
from .._trees import cast, shortest, size_of
from .._types import Array, PyTree, Vector, Weight
from ..rules import Blocks
from ..rules._record import spread
from .policy import Policy, Scale
from .problem import Problem
from .state import State, weigh

_ROUND_OFF = 8  # errors, within which a residual counts as zero
_GRADIENT_ROUND_OFF = 80  # the same for a gradient, which is a longer computation
_NEAR_ZERO = 0.01  # of a natural size, which stands in for a solution or a multiplier of zero
_SLACK = 3  # of the optimality conditions over the tolerance, as they are in other norms
_OBJECTIVE_SLACK = 10  # of the objective's relative error over the tolerance
_COARSEST = 5e-3  # the share of the objective that round-off may cost a solution
_BLURRED = 0.05  # the share of the forces on x that round-off may leave unbalanced
_BROAD = 0.5  # rows for each unknown, from which on a constraint sees enough to tell x's extent
_NOISY = 10  # times the residual that counts as zero, up to which a step may amplify round-off


class ConvergenceWarning(UserWarning):
    """A run missed its tolerance, a step failed, or the iterates stopped being finite."""


class _Sizes(NamedTuple):
    """Those of each operator.

    Attributes:
        z: The length of B z.
        larger: That or the length of A x, whichever is the larger.
        share: How much of that counts: all, up to the extent of x.
        force: That of its multipliers.
        stiffness: That of its penalty.
    """

    z: jax.Array
    larger: jax.Array
    share: jax.Array
    force: jax.Array
    stiffness: jax.Array


def relative_residuals(
    problem: Problem, policy: Policy, state: State, images: Sequence[Image]
) -> jax.Array:
    r"""Return the largest relative primal and dual residual of any operator's constraints.

    The primal residual is measured against :math:`\max(\|A_j x\|, \|B_j z\|)`, up to the extent
    of x, and the dual one, :math:`\rho_j \|B_j \Delta z\|`, against :math:`\|y_j\|`. Where z is
    zero, the first of those sizes vanishes together with its residual, and a length is derived from
    the multipliers. Where y is zero, a force is likewise derived from z.
    """
    scale = policy.scale
    assert scale is not None
    Ax = problem.Ax(images)
    Bz = problem.Bz(state.z)
    z = _lengths(scale, Bz)
    larger = jnp.maximum(_lengths(scale, Ax), z)
    share = _shares(state, z)
    sizes = _Sizes(
        z, larger, share, _forces(scale, state.u * state.rho), _stiffnesses(scale, state)
    )

    move = Bz - problem.Bz(state.z_old)
    moved = _lengths(scale, move)
    if problem.per_row or any(plan.adapts for plan in policy.rows):
        pushed = _forces(scale, weigh(move * state.rho, state.rows, 1))
    else:
        pushed = sizes.stiffness * moved

    primal = _relative_primal(scale, sizes, problem.minus_c(Ax + Bz), Ax, Bz, norm(state.x))
    dual = _relative_dual(scale, sizes, moved, pushed)
    overflowed = ~jnp.isfinite(larger.sum() + sizes.force.sum() + norm(state.x))
    return jnp.where(overflowed, jnp.inf, jnp.stack([primal.max(), dual.max()]))


def _relative_primal(
    scale: Scale, sizes: _Sizes, residual: Blocks, Ax: Blocks, Bz: Blocks, x_norm: jax.Array
) -> jax.Array:
    eps = jnp.finfo(sizes.stiffness.dtype).eps
    natural = sizes.force.max() / jnp.fmax(sizes.stiffness, scale.curvature)
    stand_in = jnp.where(sizes.z == 0, _NEAR_ZERO * natural, 0)
    noise = _ROUND_OFF * eps * jnp.maximum(natural, x_norm)
    # Multipliers can be so large that their round-off is all there is to z, which is no solution.
    noise = jnp.where(sizes.z == 0, noise, jnp.minimum(noise, jnp.sqrt(eps) * x_norm))

    def relative(length: jax.Array, size: jax.Array) -> jax.Array:
        return jnp.where(
            length <= noise, 0, _quotient(length, jnp.maximum(sizes.share * size, stand_in))
        )

    evened = relative(_lengths(scale, residual), sizes.larger)
    if all(rows is None for rows in scale.rows):
        return evened
    # Evening out hides the largest rows, which must hold in the user's units too.
    unit = scale.gains * jnp.array([*map(_unevenness, scale.rows)], scale.gains.dtype)
    own_size = jnp.maximum(Blocks(Ax).norm() / unit, Blocks(Bz).norm() / unit)
    return jnp.maximum(evened, relative(Blocks(residual).norm() / unit, own_size))


def _relative_dual(scale: Scale, sizes: _Sizes, moved: jax.Array, pushed: jax.Array) -> jax.Array:
    """Return the relative dual residuals, given the length and the force of the last move of z."""
    eps = jnp.finfo(sizes.stiffness.dtype).eps
    length = sizes.share * sizes.larger
    soft = jnp.fmin(sizes.stiffness, scale.curvature) * length
    noise = _ROUND_OFF * eps * sizes.stiffness * sizes.larger
    inactive = sizes.force <= jnp.maximum(jnp.sqrt(eps) * soft, noise)
    of_the_others = jnp.minimum(sizes.force.max(), sizes.stiffness * length)
    stand_in = jnp.maximum(of_the_others, _NEAR_ZERO * soft)
    dual = _quotient(pushed, jnp.where(inactive, stand_in, sizes.force))
    return jnp.where(moved <= _ROUND_OFF * eps * sizes.larger, 0, dual)


def least_tolerance(problem: Problem, policy: Policy, state: State) -> jax.Array:
    """Return the relative residual below which round-off may keep a run from converging."""
    scale = policy.scale
    assert scale is not None
    extent = _extent(state, _lengths(scale, problem.Bz(state.z)))
    of_residuals = _NOISY * _ROUND_OFF * jnp.finfo(extent.dtype).eps * norm(state.x)
    of_gradient = _gradient_noise(scale, state) / _largest_force(scale, state, extent)
    of_gradient = jnp.where(of_gradient > _BLURRED, jnp.minimum(of_gradient, 1), 0)
    return jnp.maximum(_quotient(of_residuals, extent), of_gradient)


class _Imbalance(NamedTuple):
    """The norms of the Lagrangian's gradient in one variable, and of the functional's own."""

    error: jax.Array
    gradient: jax.Array


def is_optimal(problem: Problem, policy: Policy, state: State) -> jax.Array:
    """Tell whether the multipliers balance each functional's own gradient, to the tolerance.

    The residuals take it on trust that each step has solved its subproblem. This does not.
    """
    scale = policy.scale
    tol = policy.tol
    assert scale is not None and tol is not None
    y = list(state.u * state.rho)
    lengths = _lengths(scale, problem.Bz(state.z))
    extent = _extent(state, lengths)
    optimal = _violation_is_cheap(problem, scale, state, tol, extent)
    optimal &= _x_is_optimal(problem.x, scale, state, tol, extent)
    shares = list(_shares(state, lengths))
    dealt = problem.by_z(y), problem.by_z(state.weights()), problem.by_z(shares)
    for sub, z, memory, *own in zip(problem.z, state.z, state.z_memory, *dealt, strict=True):
        optimal &= _z_is_optimal(sub, z, memory, tol, *own)
    return optimal


def _x_is_optimal(
    sub: Subproblem, scale: Scale, state: State, tol: Array, extent: jax.Array
) -> jax.Array | bool:
    y = list(state.u * state.rho)
    imbalance = _imbalance(sub, state.x, state.x_memory, y, 1 / _curvature(scale, state))
    if imbalance is None:
        return True
    force = _largest_force(scale, state, extent)
    stand_in = _NEAR_ZERO * _curvature(scale, state) * extent
    size = jnp.maximum(imbalance.gradient, jnp.where(force > 0, force, stand_in))
    of_forces = _GRADIENT_ROUND_OFF * jnp.finfo(tol.dtype).eps * size
    noise = jnp.fmax(_gradient_noise(scale, state), of_forces)
    return imbalance.error <= _SLACK * tol * size + jnp.fmin(noise, _BLURRED * force)


def _z_is_optimal(
    sub: Subproblem,
    z: Vector,
    memory: PyTree,
    tol: Array,
    y: Sequence[Vector],
    weights: Sequence[Weight],
    shares: Sequence[jax.Array],
) -> jax.Array | bool:
    # A point that a prox keeps at one step it keeps at any shorter one, convex or not.
    highest = peak(weights)
    imbalance = _imbalance(sub, z, memory, y, 1 / highest)
    if imbalance is None:
        return True
    if sub.f.prox is not None:
        weights = [highest] * len(weights)
    # Multipliers from the last step make its normal equations the condition on z.
    rhs = norm(sub.adjoint(sub.apply(z), weights))
    size = jnp.maximum(imbalance.gradient, _NEAR_ZERO * jnp.stack(shares).min() * rhs)
    noise = _GRADIENT_ROUND_OFF * jnp.finfo(tol.dtype).eps * rhs
    return imbalance.error <= _SLACK * tol * size + noise


def _violation_is_cheap(
    problem: Problem, scale: Scale, state: State, tol: Array, extent: jax.Array
) -> jax.Array:
    """Tell whether the objective owes little of its value to the constraints' not holding.

    To first order it owes the multipliers times the residuals. A norm cannot tell that, since the
    rows that are dear may be small beside the others. Residuals that pass only because they are
    round-off have random signs, and cancel in that sum. At a kink they all cost, whatever the sign.
    """
    f = problem.x.f
    curvature = _curvature(scale, state)
    Ax = problem.blocks(problem.x.apply(state.x))
    Bz = problem.Bz(state.z)
    y = Blocks(state.u * state.rho)  # which pools the rows of an operator, as the next ones do
    residual = Blocks(problem.minus_c(Ax + Bz))
    # Where z is zero, all of A x is residual, and the relative residuals have judged its size.
    counts = Blocks(Bz).norm() > 0
    owed = jnp.where(counts, y.dot(residual), 0).sum()
    size = jnp.minimum(abs(y.dot(Blocks(Ax))), _forces(scale, y) * extent).sum()
    if f.forms:
        size += jnp.abs(f(state.x))
    elif f.slope is not None:
        size += abs(f.slope(state.x)[0])
    stand_in = _NEAR_ZERO * tol * curvature * extent**2  # for an objective whose minimum is zero
    eps = jnp.finfo(tol.dtype).eps
    noise = _ROUND_OFF * eps * (y.norm() * Blocks(Ax).norm()).sum()
    is_cheap = abs(owed) <= _OBJECTIVE_SLACK * tol * (size + stand_in) + noise

    lengths = _lengths(scale, residual)
    rounding = eps * norm(state.x)
    is_noise = (lengths <= _ROUND_OFF * rounding) & (counts | bool(f.forms))
    is_coarse = _ROUND_OFF * rounding > tol * extent  # so that more passes than tol allows
    measured = jnp.where(is_coarse, _rises(problem, state, residual), 0)
    at_kinks = jnp.where(is_noise, jnp.maximum(_forces(scale, y) * lengths, measured), 0).sum()
    return is_cheap & (at_kinks <= _COARSEST * size + curvature * rounding**2)


def _rises(problem: Problem, state: State, residual: Blocks) -> jax.Array:
    """Return for each constraint how much higher its functional is at A x than at z, or else 0.

    The multipliers understate that where all of z lies in one kink, as in an exact fit of data.
    """
    rises: list[Array] = []
    for sub, z, own in zip(problem.z, state.z, problem.by_z(list(residual)), strict=True):
        op = sub.ops[0]
        if sub.f.value is not None and len(own) == 1 and isinstance(op, Sign):
            rises.append(jnp.real(sub.f(z - op(own[0])) - sub.f(z)).reshape(()))
        else:
            rises += [np.zeros((), state.rho.dtype)] * len(own)
    return jnp.nan_to_num(jnp.stack(rises), posinf=0)  # as it is outside an indicator's set


def _imbalance(
    sub: Subproblem, x: Vector, memory: PyTree, y: Sequence[Vector], step: jax.Array
) -> _Imbalance | None:
    """Measure ∇f(x) + Aᴴy or, for a prox, (x − prox(x − `step` Aᴴy)) / `step`, if f offers any."""
    f = sub.f
    if f.forms is None and f.slope is None and f.prox is None:
        return None
    pull = cast(sub.adjoint(y), x.dtype)
    if f.prox is not None:
        return _Imbalance(norm(x - f.prox(x - pull * step, step, x)) / step, norm(pull))
    gradient = cast(f.gradient(x), x.dtype)
    error = gradient + pull
    if f.domain is not None:  # whose edges' multipliers are the step's memory
        error = error - edges.push(f.domain, memory, x)
    return _Imbalance(norm(error), norm(gradient))


def _curvature(scale: Scale, state: State) -> jax.Array:
    """Return that of the objective or of the penalties, whichever is the softer."""
    return jnp.fmin(_stiffnesses(scale, state).sum(), scale.curvature)


def _largest_force(scale: Scale, state: State, extent: jax.Array) -> jax.Array:
    """Return that of the multipliers, or NaN if they all vanish."""
    soft = _curvature(scale, state) * extent
    largest = _forces(scale, state.u * state.rho).max()
    return jnp.where(largest > jnp.sqrt(jnp.finfo(soft.dtype).eps) * soft, largest, np.nan)


def _gradient_noise(scale: Scale, state: State) -> jax.Array:
    """Return how much round-off the gradient of f may have, or NaN if that is not known."""
    return _GRADIENT_ROUND_OFF * jnp.finfo(state.rho.dtype).eps * scale.curvature * norm(state.x)


def _extent(state: State, lengths: jax.Array) -> jax.Array:
    """Return that of x, given the `lengths` of B z. If none tells it, it is the size of x."""
    is_broad = np.array([size_of(u) >= _BROAD * size_of(state.x) for u in state.u])
    least = shortest(jnp.where(is_broad, lengths, 0))
    return jnp.where(least > 0, least, norm(state.x))


def _shares(state: State, lengths: jax.Array) -> jax.Array:
    """Return how much of each of the `lengths` of B z lies within the extent of x."""
    return jnp.fmin(_extent(state, lengths) / lengths, 1)


def _lengths(scale: Scale, values: Blocks) -> jax.Array:
    return Blocks(weigh(values, scale.rows, 0.5)).norm() / scale.gains


def _forces(scale: Scale, y: Blocks) -> jax.Array:
    return Blocks(weigh(y, scale.rows, -0.5)).norm() * scale.gains


def _stiffnesses(scale: Scale, state: State) -> jax.Array:
    """Return that of each operator. If its rows are constraints, it is their geometric mean."""

    def pooled(rho: Weight) -> Weight:
        return jnp.exp(mean(jnp.log(rho))) if jnp.ndim(rho) else rho

    return jnp.stack([pooled(rho) for rho in spread(state.u, state.rho)]) * scale.gains**2


def _unevenness(rows: Vector | None) -> jax.Array:
    """Return the gain of an operator over that of its evened rows, given their weights."""
    if rows is None:
        return jnp.ones(())
    return jnp.sqrt(mean(1 / rows))


def _quotient(a: jax.Array, b: jax.Array) -> jax.Array:
    """Return ``a / b``, which is 0 where `a` is, and otherwise infinite where `b` is 0."""
    return jnp.where(a == 0, 0, a / b)
