"""The relative residuals on which a run stops."""

import jax
import jax.numpy as jnp

from ..rules import Iteration


class ConvergenceWarning(UserWarning):
    """A run ended without meeting its tolerance, or its iterates stopped being finite."""


def relative_residuals(it: Iteration, peaks: jax.Array) -> tuple[jax.Array, jax.Array]:
    r"""Return the largest relative primal and dual residual of any constraint, and new `peaks`.

    The primal residual is measured against :math:`\max(\|A_j x\|, \|B_j z\|)`, and the dual one,
    :math:`\rho_j \|B_j \Delta z\|`, against :math:`\|y_j\|`. Where the solution or a multiplier is
    zero those vanish with the residual, so the largest size seen so far, `peaks`, takes their
    place. A primal residual too small to change its multiplier counts as zero.
    """
    eps = jnp.finfo(it.rho.dtype).eps
    Bz, y, moved = it.Bz.norm(), it.y.norm(), (it.Bz - it.Bz_old).norm()
    size, force = jnp.maximum(it.Ax.norm(), Bz), it.rho * moved
    peaks = jnp.maximum(peaks, jnp.stack([size, jnp.maximum(y, force)]))
    size = jnp.where(Bz == 0, peaks[0], jnp.maximum(size, jnp.sqrt(eps) * peaks[0]))
    residual = it.residual.norm()
    primal = jnp.where(residual * it.rho <= 8 * eps * y, 0, _ratio(residual, size))
    slack = jnp.maximum(_ratio(force, peaks[1]), _ratio(moved, size))
    dual = jnp.where(y <= eps * it.rho * Bz, slack, _ratio(force, y + jnp.sqrt(eps) * peaks[1]))
    return jnp.stack([primal.max(), dual.max()]), peaks


def _ratio(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(a == 0, 0, a / b)
