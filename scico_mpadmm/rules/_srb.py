"""The spectral radius bound rule."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from .._checks import number
from ._base import Rule, rescale
from ._record import Iteration


@dataclass(frozen=True, kw_only=True)
class SRB(Rule):
    r"""Spectral radius bound (Lorenz and Tran-Dinh, 2019).

    .. math::
        \rho \leftarrow (1 - w) \rho + w \frac{\| y \|}{\| B z \|} \;, \quad w = 2^{-k / h} \;.

    Args:
        half_life: The number :math:`h` of iterations in which the weight halves.
        limit: The ratio is kept between the reciprocal of this and this.
    """

    half_life: float = 100.0
    limit: float = 1e8

    def __post_init__(self) -> None:
        number("half_life", self.half_life, above=0)
        number("limit", self.limit, least=1)

    def update(self, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
        common = jnp.exp(jnp.mean(jnp.log(it.rho)))
        weight = it.rho / common
        ratio = jnp.sqrt(jnp.sum(it.y.dot(it.y) / weight) / jnp.sum(it.Bz.dot(it.Bz) * weight))
        w = jnp.exp2(-jnp.asarray(it.k, it.rho.dtype) / self.half_life)
        factor = 1 - w + w * jnp.clip(ratio, 1 / self.limit, self.limit) / common
        return rescale(it.rho, factor), memory
