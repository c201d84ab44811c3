"""The default rule."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import number
from .._control import branch
from ._base import Rule, rescale
from ._record import Blocks, Iteration, norm

# Sizes of changes are natural logarithms of factors. docs/rules.md says what each one is for.
_SPACING = 0.1  # iterations between updates, as a share of those so far
_UP, _DOWN, _LEAST = math.log(6), math.log(10), math.log(1.1)  # limits of one change
_LEAN, _PULL = 0.15, 0.06  # a constant push up, and the pull towards the typical penalty
_FAR, _RANGE = math.log(30), math.log(1e4)  # distances from the typical penalty
_HIGH, _PATIENCE, _DIVE = 1.0, 0.22, 1.6  # when to leave a high penalty, and how far
_RELAX = 0.2  # the pull down to the typical penalty when nothing moves
_NOISE = 10.0  # movements of up to this many rounding errors are ignored


class _Memory(NamedTuple):
    y: Blocks  # the multipliers at the last update
    Bz: Blocks  # and B z
    start: Any  # the iteration from which the rule's age counts
    done: Any  # the iteration of the last update
    due: Any  # that of the next
    high: Any  # for how many iterations the penalty has been high
    typical: Any  # the penalty derived from the problem, or NaN
    held: Any  # which penalties the optimizer will not change
    mean: Any  # the geometric mean of the penalty over all iterations
    spent: Any  # the sum of the sizes of all changes


@dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    r"""MpSRA with the safeguards that let it be left on, in any precision and for any length.

    It moves each :math:`\rho_j` towards :math:`\|\Delta y_j\| / \|B_j \Delta z\|`, often at first
    and ever more rarely. It replaces a start that is far from what the problem suggests, leaves a
    high penalty at which :math:`x` only creeps, and ignores round-off and a stalled x-step.

    Args:
        budget: Bound on :math:`\sum_k |\log (\rho_j^{(k+1)} / \rho_j^{(k)})|` for each constraint,
            not counting the replacement of the start. It is what guarantees convergence.
    """

    budget: float = 100.0

    def __post_init__(self) -> None:
        number("budget", self.budget, least=0)

    def init(self, it: Iteration) -> _Memory:
        unknown = np.full(it.rho.shape, np.nan, it.rho.dtype)
        return self._first_memory(it.y, it.k, unknown, np.zeros(it.rho.shape, bool))

    def _first_memory(self, like: Blocks, k: Any, typical: np.ndarray, held: np.ndarray) -> _Memory:
        k, zero = np.int32(k), np.zeros_like(typical)
        blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), like)
        return _Memory(blank, blank, k, k, k, np.int32(0), typical, held, zero + 1, zero)

    def _refreshed(self, m: _Memory, k: Any) -> _Memory:
        """Return the memory with which to go on after the problem has changed."""
        if int(k) - int(m.start) <= 100:
            return m
        k = int(k)
        start, due = np.array([k - 20, k], np.int32)
        return m._replace(start=start, due=due, spent=np.zeros_like(m.spent))

    def update(self, it: Iteration, memory: _Memory) -> tuple[jax.Array, _Memory]:
        return branch(it.k >= memory.due, lambda: self._step(it, memory), lambda: (it.rho, memory))

    def _step(self, it: Iteration, m: _Memory) -> tuple[jax.Array, _Memory]:
        rho, age, span = it.rho, it.k - m.start, it.k - m.done
        dy, dBz = it.y - it.y_old, it.Bz - it.Bz_old
        du, dz = dy.norm() / rho, dBz.norm()
        noise = _NOISE * jnp.finfo(rho.dtype).eps * (it.y.norm() / rho + it.Bz.norm())
        moving = (jnp.maximum(du, dz) > noise) & (norm(it.x - it.x_old) > 0)
        energy = jnp.where(moving & ~m.held, rho * (du**2 + dz**2), 0)
        along = (it.y - m.y).dot(dy) / rho + (it.Bz - m.Bz).dot(dBz) * rho
        along = jnp.where(energy > 0, along, 0)

        # Steady movement tells which way to go. Oscillation and noise cancel, and tell little.
        trust = jnp.clip(jnp.sum(along) / (span * jnp.sum(energy)), 0, 1)

        known = ~jnp.isnan(m.typical)
        home = jnp.where(known, jnp.log(m.typical / rho), 0)
        step = trust * (jnp.clip(jnp.log(du / dz), -3 * _DOWN, 3 * _UP) + _LEAN) + _PULL * home
        # What looks like round-off at a high penalty may be progress too slow to register.
        step = jnp.where(moving, step, jnp.minimum(_RELAX * home, 0))

        # The ratio is content while y and z creep equally fast, but only z's progress shows in x.
        mean = m.mean * (rho / m.mean) ** (span / (age + 1)).astype(rho.dtype)
        excess = jnp.sum(energy * jnp.log(rho / mean)) / jnp.sum(energy)
        high = jnp.where(excess > _HIGH, m.high + span, 0)
        dive = high > _PATIENCE * age + 4
        step = jnp.where(dive, -_DIVE * excess, step)

        left = (self.budget - m.spent) / 10
        step = jnp.clip(step, -jnp.minimum(_DOWN, left), jnp.minimum(_UP, left))
        low, top = jnp.minimum(home - _RANGE, 0), jnp.maximum(home + _RANGE, 0)
        step = jnp.where(known, jnp.clip(step, low, top), step)
        step = jnp.where(~m.held & (jnp.abs(step) > _LEAST) & (age > 0), step, 0)

        free = known & ~m.held
        replace = (age == 0) & jnp.any(free & (jnp.abs(home) > _FAR)) & free
        new = jnp.where(replace, m.typical, rescale(rho, jnp.exp(step)))
        wait = jnp.maximum(_SPACING * (age + 1), 2 - ((age == 0) & ~replace.any()))
        return new, m._replace(
            y=it.y,
            Bz=it.Bz,
            done=it.k,
            due=it.k + wait.astype(m.due.dtype),
            high=jnp.where(dive, 0, high),
            mean=jnp.where(age == 0, new, mean),
            spent=m.spent + jnp.abs(step),
        )
