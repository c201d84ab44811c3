"""Residual balancing."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .._checks import integer, number
from .._sums import norm
from ._base import Rule, rescale
from ._record import Blocks, Iteration


@dataclass(frozen=True, kw_only=True)
class RB(Rule):
    """Residual balancing (He, Yang and Wang, 2000): keep the two residuals similar in size.

    Args:
        ratio: How many times larger one residual must be than the other for a change.
        increase: Factor by which :math:`\\rho` grows when the primal residual is the larger.
        decrease: Factor by which it shrinks when the dual residual is.
        period: Iterations between updates.
        normalize: Compare relative residuals, which do not depend on the problem's units
            (Wohlberg, arXiv:1704.06209).
    """

    ratio: float = 10.0
    increase: float = 2.0
    decrease: float = 2.0
    period: int = 1
    normalize: bool = False

    def __post_init__(self) -> None:
        for name in ("ratio", "increase", "decrease"):
            number(name, getattr(self, name), least=1)
        integer("period", self.period)

    def update(self, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
        weight = it.rho / jnp.exp(jnp.mean(jnp.log(it.rho)))

        def size(v: Blocks) -> jax.Array:
            return jnp.sqrt(jnp.sum(weight * v.dot(v)))

        primal = size(it.residual)
        dual = norm(it.adjoint((it.Bz - it.Bz_old) * it.rho))
        if self.normalize:
            c = it.Ax + it.Bz - it.residual
            primal /= jnp.maximum(jnp.maximum(size(it.Ax), size(it.Bz)), size(c))
            dual /= norm(it.adjoint(it.y))
        factor = jnp.where(dual > self.ratio * primal, 1 / self.decrease, 1)
        factor = jnp.where(primal > self.ratio * dual, self.increase, factor)
        return rescale(it.rho, jnp.where(it.k % self.period == 0, factor, 1)), memory
