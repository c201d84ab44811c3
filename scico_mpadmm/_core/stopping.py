"""When to stop: relative residuals, and then the optimality conditions themselves.

Both tests look at the present iterates and the problem alone, so nothing earlier can flatter them.
All sizes are in the units of x: each constraint has its rows evened out and its gain divided out.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from .._steps import edges
from .._steps.base import Subproblem
from .._trees import cast, norm, ravel
from ..rules import Blocks
from .problem import Policy, Problem, State, weigh

_ROUND_OFF = 8  # errors, within which a residual counts as zero
_NEAR_ZERO = 0.01  # of a natural size, which stands in for a solution or a multiplier of zero
_SLACK = 3  # of the optimality conditions over the tolerance, as they are in other norms
_OBJECTIVE_SLACK = 10  # of the objective's relative error over the tolerance


class ConvergenceWarning(UserWarning):
    """A run missed its tolerance, a step failed, or the iterates stopped being finite."""


def relative_residuals(
    problem: Problem, policy: Policy, state: State, images: Sequence[Any]
) -> jax.Array:
    r"""Return the largest relative primal and dual residual of any operator's constraints.

    The primal residual is measured against :math:`\max(\|A_j x\|, \|B_j z\|)`, and the dual one,
    :math:`\rho_j \|B_j \Delta z\|`, against :math:`\|y_j\|`. Where z or y is zero those vanish with
    the residual, and the objective's curvature turns the other into a size to compare with.
    """
    scale, eps = policy.scale, jnp.finfo(state.rho.dtype).eps
    assert scale is not None

    def lengths(values: Blocks) -> jax.Array:
        return Blocks(weigh(values, scale.rows, 0.5)).norm() / scale.gains

    Ax, Bz = problem.blocks(images[: len(state.rows)]), problem.Bz(state.z)
    move, stiffness = Bz - problem.Bz(state.z_old), _stiffness(policy, state)
    residual, z, moved = lengths(problem.minus_c(Ax + Bz)), lengths(Bz), lengths(move)
    size, y = jnp.maximum(lengths(Ax), z), _forces(policy, state.u * state.rho)
    force = stiffness * moved
    if problem.per_row or any(policy.free_rows):
        force = _forces(policy, weigh(move * state.rho, state.rows, 1))

    natural = y.max() / jnp.fmax(stiffness, scale.curvature)
    stand_in = jnp.where(z == 0, _NEAR_ZERO * natural, 0)
    noise = _ROUND_OFF * eps * jnp.maximum(natural, norm(state.x))
    # Multipliers can be so large that their round-off is all there is to z, which is no solution.
    noise = jnp.where(z == 0, noise, jnp.minimum(noise, jnp.sqrt(eps) * norm(state.x)))
    primal = _relative(residual, jnp.maximum(size, stand_in), noise)
    if any(rows is not None for rows in scale.rows):
        # Evening out hides the largest rows, which must hold in the user's units too.
        unit = scale.gains * jnp.array([*map(_unevenness, scale.rows)], scale.gains.dtype)
        own, *sizes = (Blocks(v).norm() / unit for v in (problem.minus_c(Ax + Bz), Ax, Bz))
        own_size = jnp.maximum(jnp.maximum(*sizes), stand_in)
        primal = jnp.maximum(primal, _relative(own, own_size, noise))

    soft = jnp.fmin(stiffness, scale.curvature) * size
    inactive = y <= jnp.maximum(jnp.sqrt(eps) * soft, _ROUND_OFF * eps * stiffness * size)
    stand_in = jnp.maximum(jnp.minimum(y.max(), stiffness * size), _NEAR_ZERO * soft)
    dual = _ratio(force, jnp.where(inactive, stand_in, y))
    dual = jnp.where(moved <= _ROUND_OFF * eps * size, 0, dual)
    overflowed = ~jnp.isfinite(size.sum() + y.sum() + norm(state.x))
    return jnp.where(overflowed, jnp.inf, jnp.stack([primal.max(), dual.max()]))


def is_optimal(problem: Problem, policy: Policy, state: State) -> jax.Array:
    """Tell whether the multipliers balance each functional's own gradient, to the tolerance.

    The residuals take it on trust that each step has solved its subproblem. This does not.
    """
    scale, y = policy.scale, state.u * state.rho
    assert scale is not None
    eps, stiffness = jnp.finfo(state.rho.dtype).eps, _stiffness(policy, state).sum()
    soft = jnp.fmin(stiffness, scale.curvature) * norm(state.x)
    largest = _forces(policy, y).max()
    floor = jnp.where(largest <= jnp.sqrt(eps) * soft, _NEAR_ZERO * soft, 0)
    step = 1 / jnp.fmin(stiffness, scale.curvature)
    errors = _imbalance(problem.x, state.x, state.x_memory, list(y), step)
    optimal = _violation_is_cheap(problem, policy, state, soft * norm(state.x))
    if errors:
        size = jnp.maximum(jnp.maximum(errors[1], largest), floor)
        noise = 10 * _ROUND_OFF * eps * jnp.fmax(scale.curvature * norm(state.x), size)
        optimal &= errors[0] <= _SLACK * policy.tol * size + noise
    weights = problem.by_z(state.weights())
    sides = zip(problem.z, state.z, state.z_memory, problem.by_z(list(y)), weights, strict=True)
    for sub, z, memory, own, rho in sides:
        # A point that a prox keeps at one step it keeps at any shorter one, convex or not.
        highest = ravel(rho).max()
        if errors := _imbalance(sub, z, memory, own, 1 / highest):
            rho = rho if sub.f.prox is None else [highest] * len(rho)
            # Multipliers from the last step make its normal equations the condition on z.
            rhs = norm(sub.adjoint(sub.apply(z), rho))
            size = jnp.maximum(errors[1], _NEAR_ZERO * rhs)
            optimal &= errors[0] <= _SLACK * policy.tol * size + 10 * _ROUND_OFF * eps * rhs
    return optimal


def _violation_is_cheap(problem: Problem, policy: Policy, state: State, energy: Any) -> jax.Array:
    """Tell whether the objective owes little of its value to the constraints' not holding.

    To first order it owes the multipliers times the residuals. A norm cannot tell that, since the
    rows that are dear may be small beside the others.

    Args:
        problem: The problem.
        policy: The policy.
        state: The state.
        energy: The objective's curvature times the squared size of x. A small share of it stands
            in for an objective whose minimum is zero.
    """
    f, eps = problem.x.f, jnp.finfo(state.rho.dtype).eps
    Ax, Bz = problem.blocks(problem.x.apply(state.x)), problem.Bz(state.z)
    y, residual = Blocks(state.u * state.rho), Blocks(problem.minus_c(Ax + Bz))
    # Where z is zero, all of A x is residual, and the relative residuals have judged its size.
    owed = jnp.where(Blocks(Bz).norm() > 0, y.dot(residual), 0).sum()
    size = abs(y.dot(Blocks(Ax))).sum() + _NEAR_ZERO * policy.tol * energy
    if f.forms:
        size += abs(f(state.x))
    elif f.slope is not None:
        size += abs(f.slope(state.x)[0])
    noise = _ROUND_OFF * eps * (y.norm() * Blocks(Ax).norm()).sum()
    return abs(owed) <= _OBJECTIVE_SLACK * policy.tol * size + noise


def _imbalance(
    sub: Subproblem, x: Any, memory: Any, y: Sequence[Any], step: Any
) -> tuple[Any, Any] | None:
    """Return the norms of the Lagrangian's gradient and of the functional's, if they are known."""
    f = sub.f
    if f.forms is None and f.slope is None and f.prox is None:
        return None
    pull = cast(sub.adjoint(y), x.dtype)
    if f.prox is not None:
        return norm(x - f.prox(x - pull * step, step, x)) / step, norm(pull)
    gradient = cast(f.gradient(x), x.dtype)
    if f.domain is not None:  # whose edges' multipliers are the step's memory
        return norm(gradient + pull - edges.push(f.domain, memory, x)), norm(gradient)
    return norm(gradient + pull), norm(gradient)


def _forces(policy: Policy, y: Blocks) -> jax.Array:
    assert policy.scale is not None
    return Blocks(weigh(y, policy.scale.rows, -0.5)).norm() * policy.scale.gains


def _stiffness(policy: Policy, state: State) -> jax.Array:
    """Return the curvature that each operator's penalty gives to x, as a geometric mean."""
    assert policy.scale is not None
    means = [jnp.exp(jnp.log(v).mean()) if jnp.ndim(v) else v for v in state.u._spread(state.rho)]
    return jnp.stack(means) * policy.scale.gains**2


def _unevenness(rows: Any) -> jax.Array:
    """Return the gain of an operator over that of its evened rows, given their weights."""
    return jnp.ones(()) if rows is None else jnp.sqrt(jnp.mean(1 / ravel(rows)))


def _relative(residual: jax.Array, size: jax.Array, noise: jax.Array) -> jax.Array:
    return jnp.where(residual <= noise, 0, _ratio(residual, size))


def _ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a == 0, 0, a / b)
