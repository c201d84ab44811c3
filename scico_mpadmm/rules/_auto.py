"""The default rule."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import number
from .._control import branch
from ._base import Rule, rescale
from ._record import Blocks, Iteration, norm

_WINDOW_SHARE, _LONGEST_WINDOW = 0.11, 100
_LARGEST_STEP, _SMALLEST_STEP = np.log(6.0), np.log(1.1)
_FAR, _RANGE = np.log(30.0), np.log(1e4)
_NOISE = 4.0


class _Memory(NamedTuple):
    y: Blocks  # at the start of the window
    Bz: Blocks
    start: Any  # the number of the rule's first iteration
    due: Any  # the number of the iteration that ends the window
    typical: Any  # a penalty derived from the problem, or NaN
    held: Any  # the penalties that the optimizer will not change
    last: Any
    spent: Any  # the sum of the sizes of all changes of log rho


@dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    budget: float = 200.0

    def __post_init__(self) -> None:
        number("budget", self.budget, least=0)

    def init(self, it: Iteration) -> _Memory:
        unknown = np.full(it.rho.shape, np.nan, it.rho.dtype)
        return self._first_memory(it.y, it.k, unknown, np.zeros(it.rho.shape, bool))

    def _first_memory(self, like: Blocks, k: Any, typical: np.ndarray, held: np.ndarray) -> _Memory:
        zero = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
        return _Memory(
            zero,
            zero,
            np.int32(k),
            np.int32(k),
            typical,
            held,
            *np.zeros((2, held.size), typical.dtype),
        )

    def update(self, it: Iteration, memory: _Memory) -> tuple[jax.Array, _Memory]:
        return branch(
            it.k >= memory.due, lambda: self._close_window(it, memory), lambda: (it.rho, memory)
        )

    def _close_window(self, it: Iteration, m: _Memory) -> tuple[jax.Array, _Memory]:
        age = it.k - m.start
        p = jnp.sqrt((it.y - m.y).norm() * (it.y - it.y_old).norm()) / it.rho
        q = jnp.sqrt((it.Bz - m.Bz).norm() * (it.Bz - it.Bz_old).norm())
        noise = _NOISE * jnp.finfo(it.rho.dtype).eps * (it.y.norm() / it.rho + it.Bz.norm())
        step = jnp.where(jnp.maximum(p, q) > noise, 1.15 * jnp.log(p / q) - 0.15 * m.last, 0)
        step = jnp.clip(step, -_LARGEST_STEP, _LARGEST_STEP)
        step = jnp.where(jnp.abs(step) > _SMALLEST_STEP, step, 0)
        home = jnp.nan_to_num(jnp.log(m.typical / it.rho))
        step = jnp.clip(step, home - _RANGE, home + _RANGE)
        step = jnp.where(age == 0, jnp.where(jnp.abs(home) > _FAR, home, 0), step)
        length = jnp.clip((age + 1) * _WINDOW_SHARE, 2, _LONGEST_WINDOW).astype(jnp.int32)
        m = m._replace(
            y=it.y, Bz=it.Bz, due=it.k + length - (age == 0), last=jnp.where(age == 0, 0, step)
        )
        return rescale(it.rho, jnp.exp(step)), m
