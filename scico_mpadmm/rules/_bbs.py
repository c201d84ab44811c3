"""The Barzilai-Borwein spectral rules."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from .._checks import integer, number
from .._control import branch
from ._base import Rule, pool, rescale
from ._record import Blocks, Iteration


@dataclass(frozen=True, kw_only=True)
class BBS(Rule):
    r"""Barzilai-Borwein spectral rule (Xu, Figueiredo and Goldstein, arXiv:1605.07246).

    The changes since the last update give a curvature for each of the two functionals, from the
    pairs :math:`(-A \Delta x, \Delta \tilde{y})` and :math:`(-B \Delta z, \Delta y)`. The new
    :math:`\rho` is the geometric mean of those whose pair is well correlated.

    Args:
        period: Iterations between updates.
        correlation: The cosine that a pair must exceed to count.
    """

    period: int = 2
    correlation: float = 0.2

    _pooled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        integer("period", self.period)
        if number("correlation", self.correlation, least=0) >= 1:
            raise ValueError(f"correlation must be below 1; got {self.correlation!r}.")

    def init(self, it: Iteration) -> tuple[Blocks, ...]:
        return it.Ax, it.y_tilde, it.Bz, it.y

    def renew(self, it: Iteration, memory: Any) -> tuple[Blocks, ...]:
        return self.init(it)

    def update(self, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
        def estimate() -> tuple[jax.Array, Any]:
            Ax, y_tilde, Bz, y = memory
            first, first_counts = self._curvature(Ax - it.Ax, it.y_tilde - y_tilde, it.rho)
            second, second_counts = self._curvature(Bz - it.Bz, it.y - y, it.rho)
            factor = jnp.where(first_counts, first, jnp.where(second_counts, second, 1))
            factor = jnp.where(first_counts & second_counts, jnp.sqrt(first * second), factor)
            return rescale(it.rho, jnp.where(it.k == 0, 1, factor)), self.init(it)

        due = (it.k == 0) | (it.k % self.period == 1 % self.period)
        return branch(due, estimate, lambda: (it.rho, memory))

    def _curvature(self, a: Blocks, b: Blocks, rho: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the hybrid estimate, as a multiple of `rho`, and whether it counts."""
        aa, ab, bb = (pool(v, self._pooled) for v in (a.dot(a) * rho, a.dot(b), b.dot(b) / rho))
        steepest, minimum = bb / ab, ab / aa
        estimate = jnp.where(2 * minimum > steepest, minimum, steepest - minimum / 2)
        return estimate, ab > self.correlation * jnp.sqrt(aa) * jnp.sqrt(bb)


@dataclass(frozen=True, kw_only=True)
class MpBBS(BBS):
    """Multiparameter BBS (Xu, 2019): :class:`BBS` for each constraint on its own.

    The arguments are those of :class:`BBS`.
    """

    _pooled: ClassVar[bool] = False
