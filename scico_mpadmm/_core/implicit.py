"""Derivatives of the minimizer, from the fixed point that the iteration has reached.

The loop itself is not differentiated, so memory does not grow with the iterations. If one iteration
maps w to T(w, p) for the problem's arrays p, the derivative dw solves (I - dT/dw) dw = dT/dp dp.
JAX's GMRES solves that, and its transpose for reverse mode.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._settings import solvers_settings
from .._sums import norm
from .._trees import ratio
from .._types import Array, Count
from .first_order import once_differentiable
from .fixed_point import FixedPointMap
from .iteration import Wanted
from .loop import run
from .policy import Policy, Scale
from .problem import Problem
from .review import heeding, is_believed
from .state import State
from .stopping import ConvergenceWarning, relative_residuals

_LEAST_STEPS = 500  # that GMRES may take; otherwise twice as many as ADMM may
_FAR = 1e-2  # the relative residual of a solve whose derivative may be off by tens of percent
# GMRES takes the solve's tolerance, but none that round-off forbids or that tells too little.
_LEAST_TOL = 100  # rounding errors
_MOST_TOL = 1e-3
_DEFAULT_TOL = 0.3  # of the root of the precision
_SMALL = 8192  # unknowns
_SMALL_RESTART = 20
# An image is itself far less accurate than its residuals, and each vector kept is costly.
_LARGE_RESTART = 5
_LARGE_SLACK = 10

_Leaves = list[jax.Array]


class _Limits(NamedTuple):
    """The tolerance and the most steps of GMRES, and the relative residual that ADMM reached."""

    tol: jax.Array
    steps: jax.Array
    reached: jax.Array


class _Arguments(NamedTuple):
    """What the derivative is taken in, which comes first, and what it holds constant."""

    parameters: tuple[Problem, Array]
    frozen: Problem
    point: State
    limits: _Limits


@jax.jit
def solve(
    problem: Problem, policy: Policy, scale: Scale, state: State, count: Count
) -> tuple[State, Array]:
    """Iterate as ``run`` does. Return the last state, and whether it has converged.

    The problem's `scale` serves to judge whether that state is near enough to differentiate.
    """
    first_rho = state.rho
    frozen, policy, state = jax.lax.stop_gradient((problem, policy, state))
    new, verdict, _ = run(frozen, policy, Wanted(), state, count, capacity=1)
    policy = heeding(policy, new)
    point = _softened(policy, scale, new)
    # A penalty that is held may be part of the model, as a denoiser's is.
    given = jnp.where(policy.held & (new.rho == state.rho), first_rho, new.rho)

    residuals = relative_residuals(frozen, replace(policy, scale=scale), new, frozen.x.apply(new.x))
    limits = _Limits(_tolerance(policy), jnp.maximum(2 * count, _LEAST_STEPS), residuals.max())
    parameters = problem, jnp.where(policy.held, given, point.rho)
    # JAX's rules rebuild their arguments around things that a BlockArray cannot hold.
    leaves, structure = jax.tree.flatten(_Arguments(parameters, frozen, point, limits))
    iterates = jax.tree.structure((point.x, point.z, point.u))
    x, z, u = jax.tree.unflatten(iterates, _at_fixed_point(structure, leaves))

    rho = jnp.where(policy.held, given, new.rho)
    found = new._replace(x=x, z=z, u=u * (point.rho / new.rho), rho=rho)
    return found, verdict.converged & verdict.finite


def _softened(policy: Policy, scale: Scale, state: State) -> State:
    """Lower the high penalties that a run may end on, which make the derivative slow to find."""
    if not policy.any_rho:
        return state
    lower = jnp.fmin(state.rho, jnp.sqrt(state.rho * scale.typical))
    return state.with_rho(
        jnp.where(policy.held | jnp.logical_not(is_believed(state)), state.rho, lower)
    )


def _tolerance(policy: Policy) -> jax.Array:
    eps = jnp.finfo(policy.bounds.dtype).eps
    default = _DEFAULT_TOL * jnp.sqrt(eps)
    if policy.tol is None:
        return default
    return jnp.where(policy.tol > 0, jnp.clip(policy.tol, _LEAST_TOL * eps, _MOST_TOL), default)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _at_fixed_point(structure: PyTreeDef, leaves: _Leaves) -> _Leaves:
    state = jax.tree.unflatten(structure, leaves).point
    return jax.tree.leaves((state.x, state.z, state.u))


@_at_fixed_point.defjvp
@solvers_settings()
def _derivative(
    structure: PyTreeDef, primals: Sequence[_Leaves], tangents: Sequence[_Leaves]
) -> tuple[_Leaves, _Leaves]:
    arguments: _Arguments = jax.tree.unflatten(structure, primals[0])
    values, layout = jax.tree.flatten(arguments.parameters)
    changes = tangents[0][: len(values)]
    step = FixedPointMap(arguments.frozen, arguments.point)
    point = once_differentiable(jnp.asarray(step.point), values)

    def iterate(vector: jax.Array, values: _Leaves) -> tuple[Array, _Leaves]:
        following, iterates = step(vector, *jax.tree.unflatten(layout, values))
        return following, jax.tree.leaves(iterates)

    linear = jax.linearize(lambda w: iterate(w, values), point)[1]
    drive, direct = jax.jvp(partial(iterate, point), (values,), (changes,))[1]
    gmres = partial(_gmres, arguments.limits)
    moved = jax.lax.custom_linear_solve(lambda w: w - linear(w)[0], drive, gmres, gmres)
    indirect = linear(moved)[1]
    return _at_fixed_point(structure, *primals), jax.tree.map(jnp.add, direct, indirect)


@solvers_settings()
def _gmres(limits: _Limits, matvec: Callable[[jax.Array], jax.Array], rhs: jax.Array) -> jax.Array:
    size = norm(rhs)  # GMRES takes a small vector for zero
    unit = ratio(rhs, size)
    if rhs.size <= _SMALL:
        restart = min(_SMALL_RESTART, rhs.size)
        tol = limits.tol
    else:
        restart = _LARGE_RESTART
        tol = _LARGE_SLACK * limits.tol
    rounds = limits.steps // restart
    found, _ = jax.scipy.sparse.linalg.gmres(
        matvec, unit, tol=tol, restart=restart, maxiter=rounds, solve_method="incremental"
    )
    jax.debug.callback(_check_residual, norm(matvec(found) - unit), tol, limits.reached)
    return found * size


def _check_residual(residual: np.ndarray, tol: np.ndarray, reached: np.ndarray) -> None:
    if not np.all(reached <= _FAR):
        warnings.warn(
            "The derivative of the minimizer is inaccurate: it was taken far from convergence, at "
            f"a relative residual of {np.max(reached):.1e}. Raise maxiter, or lower tol. For "
            'the derivative of the iterations themselves, give penalty="fixed" and no tol.',
            ConvergenceWarning,
            stacklevel=1,
        )
    elif not np.all(residual <= np.maximum(_FAR, 10 * tol)):
        warnings.warn(
            "The derivative of the minimizer is inaccurate: its equations were left with a "
            f"relative residual of {np.max(residual):.1e}. Raise maxiter, or lower tol. The "
            "minimizer may also not be unique, or not differentiable here.",
            ConvergenceWarning,
            stacklevel=1,
        )
