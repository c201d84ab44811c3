"""Derivatives of the minimizer, from the fixed point that the iteration has reached.

The loop itself is not differentiated, so memory does not grow with the iterations. If one iteration
maps w to T(w, p) for the problem's arrays p, the derivative dw solves (I - dT/dw) dw = dT/dp dp.
JAX's GMRES solves that, and its transpose for reverse mode.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._settings import solvers_settings
from .._steps.base import Subproblem, ratio
from .._trees import cast, inner, norm, random_direction, ravel, unravel
from .first_order import once_differentiable
from .iteration import Wanted, multipliers, x_targets
from .loop import run
from .problem import Policy, Problem, Scale, State, weigh
from .stopping import ConvergenceWarning, relative_residuals

_SMALL = 8192  # unknowns
_LEAST_STEPS = 500  # that GMRES may take; otherwise twice as many as ADMM may
_POWER_STEPS = 10
_FAR = 1e-2  # the relative residual of a solve whose derivative may be off by tens of percent


@jax.jit
def solve(
    problem: Problem, policy: Policy, scale: Scale, state: State, count: Any
) -> tuple[State, jax.Array]:
    """Iterate as ``run`` does. Return the last state, and whether it has converged.

    The problem's `scale` serves to judge whether that state is near enough to differentiate.
    """
    # A penalty that is held may be part of the model, as a denoiser's is.
    given = jnp.where(policy.held, state.rho, 0)
    frozen, policy, state = jax.lax.stop_gradient((problem, policy, state))
    new, verdict, _ = run(frozen, policy, Wanted(), state, count, capacity=1)
    point = new
    if policy.ease_in and policy.scale is not None:
        # "auto" relaxes only problems whose minimizer is the same at any penalty. The high one
        # that a run may end on would make its derivative's equations slow to solve.
        lower = jnp.fmin(new.rho, jnp.sqrt(new.rho * policy.scale.typical))
        point = new.with_rho(jnp.where(policy.held, new.rho, lower))
    rho, eps = jnp.where(policy.held, given, point.rho), jnp.finfo(new.rho.dtype).eps
    tol = 0 if policy.tol is None else policy.tol
    tol = jnp.where(tol > 0, jnp.clip(tol, 100 * eps, 1e-3), 0.3 * jnp.sqrt(eps))
    residuals = relative_residuals(frozen, replace(policy, scale=scale), new, frozen.x.apply(new.x))
    limits = tol, jnp.maximum(2 * count, _LEAST_STEPS), residuals.max()
    # JAX's rules rebuild their arguments around things that a BlockArray cannot hold.
    leaves, structure = jax.tree.flatten(((problem, rho), frozen, point, limits))
    x, z, u = jax.tree.unflatten(
        jax.tree.structure((point.x, point.z, point.u)), _at_fixed_point(structure, leaves)
    )
    found = new._replace(x=x, z=z, u=u * (point.rho / new.rho))
    return found._replace(
        rho=jnp.where(policy.held, given, new.rho)
    ), verdict.converged & verdict.finite


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_fixed_point(structure: Any, leaves: list[Any]) -> list[Any]:
    state = jax.tree.unflatten(structure, leaves)[2]
    return jax.tree.leaves((state.x, state.z, state.u))


@_at_fixed_point.defjvp
@solvers_settings()
def _derivative(structure: Any, primals: Any, tangents: Any) -> Any:
    parameters, frozen, state, limits = jax.tree.unflatten(structure, primals[0])
    values, layout = jax.tree.flatten(parameters)
    point, step = _fixed_point_map(frozen, state)
    point = once_differentiable(point, values)

    def iterate(vector: jax.Array, values: list[Any]) -> Any:
        following, outputs = step(vector, jax.tree.unflatten(layout, values))
        return following, jax.tree.leaves(outputs)

    linear = jax.linearize(lambda w: iterate(w, values), point)[1]
    drive, direct = jax.jvp(partial(iterate, point), (values,), (tangents[0][: len(values)],))[1]

    @solvers_settings()
    def by_gmres(matvec: Callable[[Any], Any], rhs: jax.Array) -> jax.Array:
        size = norm(rhs)  # GMRES takes a small vector for zero
        unit = ratio(rhs, size)
        # An image is itself far less accurate than its residuals, and each vector kept is costly.
        restart, slack = (min(20, rhs.size), 1) if rhs.size <= _SMALL else (5, 10)
        tol, rounds = slack * limits[0], limits[1] // restart
        found = jax.scipy.sparse.linalg.gmres(
            matvec, unit, tol=tol, restart=restart, maxiter=rounds, solve_method="incremental"
        )[0]
        jax.debug.callback(_check_residual, norm(matvec(found) - unit), tol, limits[2])
        return found * size

    moved = jax.lax.custom_linear_solve(lambda w: w - linear(w)[0], drive, by_gmres, by_gmres)
    return _at_fixed_point(structure, *primals), jax.tree.map(jnp.add, direct, linear(moved)[1])


def _check_residual(residual: Any, tol: Any, of_the_solve: Any) -> None:
    if not np.all(of_the_solve <= _FAR):
        warnings.warn(
            "The derivative of the minimizer is inaccurate: it was taken far from convergence, at "
            f"a relative residual of {np.max(of_the_solve):.1e}. Raise maxiter, or lower tol. For "
            'the derivative of the iterations themselves, give penalty="fixed" and no tol.',
            ConvergenceWarning,
            stacklevel=1,
        )
    elif not np.all(residual <= np.maximum(1e-2, 10 * tol)):
        warnings.warn(
            "The derivative of the minimizer is inaccurate: its equations were left with a "
            f"relative residual of {np.max(residual):.1e}. Raise maxiter, or lower tol. The "
            "minimizer may also not be unique, or not differentiable here.",
            ConvergenceWarning,
            stacklevel=1,
        )


def _fixed_point_map(frozen: Problem, state: State) -> tuple[jax.Array, Callable[..., Any]]:
    """Return the fixed point as a real vector, and the map from it and the parameters.

    The vector holds the z-step's targets, and each variable whose step is not exact. The map
    returns the next vector, and x, z and u.
    """
    weights = state.weights()
    dealt = [weights, *frozen.by_z(weights)]
    subs, values = [frozen.x, *frozen.z], [state.x, *state.z]
    inverses = [_inverse(*args) for args in zip(subs, dealt, values, strict=True)]
    targets = list(frozen.Bz(state.z) - weigh(state.u, state.rows, -1))
    roots = [jax.tree.map(jnp.sqrt, weight) for weight in weights]
    # All parts are put in the units of the objective's root, in which ADMM contracts.
    units = [
        None if sub.step.exact else _unit(sub, own, value)
        for sub, own, value in zip(subs, dealt, values, strict=True)
    ]

    def scaled(targets: Sequence[Any], values: Sequence[Any]) -> Any:
        kept = [None if s is None else v * s for v, s in zip(values, units, strict=True)]
        return [t * root for t, root in zip(targets, roots, strict=True)], kept

    like = scaled(targets, values)

    def iterate(vector: jax.Array, parameters: Any) -> Any:
        problem, rho = parameters
        old, kept = _from_real(vector, like)
        old = [t / root for t, root in zip(old, roots, strict=True)]
        near = [v if s is None else k / s for v, k, s in zip(values, kept, units, strict=True)]
        own = state._replace(rho=rho).weights()
        sides = zip(
            problem.z, inverses[1:], problem.by_z(old), problem.by_z(own), near[1:], strict=True
        )
        z = [_step(*side) for side in sides]
        u = multipliers(problem, old, z, state.rows)
        x = _step(
            problem.x, inverses[0], *x_targets(problem, state._replace(z=z, u=u, rho=rho)), near[0]
        )
        new = -(problem.minus_c(problem.blocks(problem.x.apply(x))) + weigh(u, state.rows, -1))
        outputs = jax.tree.map(
            lambda a, b: a.astype(b.dtype), (x, z, u), (state.x, state.z, state.u)
        )
        return _to_real(scaled(list(new), [x, *z])).astype(vector.dtype), outputs

    return _to_real(like), iterate


def _step(
    sub: Subproblem, inverse: Any, targets: Sequence[Any], weights: Sequence[Any], x: Any
) -> Any:
    """Take a step whose fixed point is the subproblem's solution. It is exact if `inverse` is."""
    if sub.step.by_prox:
        return sub.step.bind(sub)(targets, weights, x, (), None).x
    return x - inverse(_gradient(sub, targets, weights, x))


def _gradient(sub: Subproblem, targets: Sequence[Any], weights: Sequence[Any], x: Any) -> Any:
    misfits = [image - target for image, target in zip(sub.apply(x), targets, strict=True)]
    return cast(sub.f.gradient(x) + sub.adjoint(misfits, weights), x.dtype)


def _hessian(sub: Subproblem, weights: Sequence[Any], x: Any) -> Callable[[Any], Any]:
    return jax.linearize(lambda v: _gradient(sub, sub.apply(x), weights, v), x)[1]


def _inverse(sub: Subproblem, weights: Sequence[Any], x: Any) -> Any:
    """Return the step's inverse Hessian, shortened if it is inexact so that it cannot overshoot."""
    if sub.step.by_prox:
        return None
    inverse = sub.step.inverse(sub, weights, x)
    if sub.step.exact:
        return inverse
    hessian = _hessian(sub, weights, x)

    def power(_: int, carry: Any) -> Any:
        v = inverse(hessian(carry[0]))
        return v * (1 / norm(v)), norm(v)

    largest = jax.lax.fori_loop(0, _POWER_STEPS, power, (random_direction(x), norm(x)))[1]
    return lambda r: inverse(r) * (1 / largest)


def _unit(sub: Subproblem, weights: Sequence[Any], x: Any) -> jax.Array:
    v = random_direction(x)
    return jnp.sqrt(inner(v, _hessian(sub, weights, x)(v)))


def _to_real(tree: Any) -> jax.Array:
    parts = [[v.real, v.imag] if jnp.iscomplexobj(v) else v for v in jax.tree.leaves(tree)]
    return ravel(parts)


def _from_real(vector: jax.Array, like: Any) -> Any:
    leaves, structure = jax.tree.flatten(like)
    parts = unravel(vector, [[v.real, v.imag] if jnp.iscomplexobj(v) else [v] for v in leaves])
    return jax.tree.unflatten(
        structure, [jax.lax.complex(*p) if len(p) > 1 else p[0] for p in parts]
    )
