"""The spectral radius approximation rules."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from .._checks import integer, number
from .._control import branch
from ._base import Rule, pool, rescale
from ._record import Iteration


@dataclass(frozen=True, kw_only=True)
class SRA(Rule):
    r"""Spectral radius approximation (McCann and Wohlberg, 2024).

    .. math::
        \rho \leftarrow \frac{\| y^{(k+1)} - y^{(k)} \|}{\| B (z^{(k+1)} - z^{(k)}) \|} \;.

    Args:
        period: Iterations between updates.
        phase: Updates follow the iterations whose number leaves this remainder. The default
            reproduces the tables of arXiv:2502.21202, whose Algorithm 1 prints 0.
        increase: Factor by which :math:`\rho` grows when only :math:`y` moved.
        decrease: Factor by which it shrinks when only :math:`z` moved.
    """

    period: int = 5
    phase: int = 1
    increase: float = 10.0
    decrease: float = 10.0

    _pooled: ClassVar[bool] = True

    def __post_init__(self) -> None:
        integer("period", self.period)
        integer("phase", self.phase, least=0)
        number("increase", self.increase, least=1)
        number("decrease", self.decrease, least=1)

    def update(self, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
        def estimate() -> jax.Array:
            dy, dz = it.y - it.y_old, it.Bz - it.Bz_old
            p = jnp.sqrt(pool(dy.dot(dy) / it.rho, self._pooled))
            q = jnp.sqrt(pool(dz.dot(dz) * it.rho, self._pooled))
            factor = jnp.where(p == 0, 1 / self.decrease, jnp.where(q == 0, self.increase, p / q))
            return rescale(it.rho, jnp.where((p == 0) & (q == 0), 1, factor))

        due = it.k % self.period == self.phase % self.period
        return branch(due, estimate, lambda: it.rho), memory


@dataclass(frozen=True, kw_only=True)
class MpSRA(SRA):
    r"""Multiparameter SRA (Lozenski, McCann and Wohlberg, arXiv:2502.21202).

    .. math::
        \rho_j \leftarrow \frac{\| y_j^{(k+1)} - y_j^{(k)} \|}{\| B_j (z^{(k+1)} - z^{(k)}) \|} \;.

    The arguments are those of :class:`SRA`.
    """

    _pooled: ClassVar[bool] = False
