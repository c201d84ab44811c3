"""The default rule."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._checks import number
from .._trees import norm, numpy_for
from ._base import Needs, Rule, rescale
from ._record import Blocks, Iteration

_FAR_START = 30  # the factor from the typical penalty beyond which a start may be replaced
_DOUBTED = 3  # the iterations in which it may be
# Changes and distances are natural logarithms of factors.
_SPACING = 0.1  # iterations between updates, as a share of those so far
_LARGEST_CHANGE, _SMALLEST_CHANGE = 2.0, 0.1
_PULL = 0.2  # the share of its distance from the typical penalty that each update takes off
_SWAMPED = 100  # the ratio of u to z beyond which a penalty is not lowered
_HIGH = 0.5  # above the typical penalty
_PLATEAU, _GROWTH = 0.3, 9.2  # changes of the squared movement between updates


class _Memory(NamedTuple):
    y: Blocks  # the multipliers at the last update
    Bz: Blocks  # and B z
    start: Any  # the iteration from which the rule's age counts
    done: Any  # that of the last update
    due: Any  # that of the next
    spent: Any  # the sum of the sizes of all changes
    typical: Any  # the typical penalties at the last update
    movement: Any  # the squared movement of z and u then


@dataclass(frozen=True, kw_only=True)
class Auto(Rule):
    r"""MpSRA with the safeguards that let it be left on, in any precision and for any length.

    It moves each :math:`\rho_j` towards :math:`\|\Delta y_j\| / \|B_j \Delta z\|`, often at first
    and ever more rarely. It ignores round-off, and keeps the :math:`\rho_j` near enough to those
    that the problem suggests for the x-step to stay solvable. Under this rule the optimizer also
    chooses the x-step, the relaxation and the acceleration, unless they are given.

    Args:
        budget: Bound on :math:`\sum_k |\log (\rho_j^{(k+1)} / \rho_j^{(k)})|` for each constraint,
            not counting the replacement of a far start. It is what guarantees convergence.
    """

    budget: float = 100.0

    automatic: ClassVar[bool] = True
    needs: ClassVar[Needs] = Needs(
        starting_point=False, doubted_iterations=_DOUBTED, doubted_factor=_FAR_START
    )

    def __post_init__(self) -> None:
        number("budget", self.budget, least=0)

    def init(self, it: Iteration) -> _Memory:
        k, zero = numpy_for(it.k).asarray(it.k, np.int32), np.zeros(it.rho.shape, it.rho.dtype)
        blank = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), it.y)
        return _Memory(blank, blank, k, k, k, zero, _typical(it), np.array(np.inf, zero.dtype))

    def renew(self, it: Iteration, memory: _Memory) -> _Memory:
        """Start afresh if the problem's scale has changed, and otherwise only update more often."""
        fresh = self.init(it)
        k, xp = fresh.start, numpy_for(fresh, memory)
        start, due, spent, typical = (
            xp.asarray(v) for v in (memory.start, memory.due, memory.spent, memory.typical)
        )
        rescaled = xp.any(abs(xp.log(xp.asarray(fresh.typical) / typical)) > 1)
        woken = rescaled | (k - start > 100)
        return memory._replace(
            start=xp.where(woken, xp.where(rescaled, k, k - 20), start).astype(np.int32),
            due=xp.where(woken, k, due),
            spent=xp.where(woken, fresh.spent, spent),
            typical=xp.where(rescaled, fresh.typical, typical),
            movement=fresh.movement,
        )

    def due(self, k: Any, memory: _Memory) -> Any:
        return k >= memory.due

    def update(self, it: Iteration, memory: _Memory) -> tuple[jax.Array, _Memory]:
        rho, age, eps = it.rho, it.k - memory.start, jnp.finfo(it.rho.dtype).eps
        typical, free = _typical(it), True if it.held is None else ~it.held
        to_typical = jnp.nan_to_num(jnp.log(typical / rho))

        du, dz = (it.y - it.y_old).norm() / rho, (it.Bz - it.Bz_old).norm()
        u, z = it.y.norm() / rho, it.Bz.norm()
        movements, round_off = rho * (du**2 + dz**2), (10 * eps) ** 2 * jnp.sum(rho * (u**2 + z**2))
        moving = (movements > round_off) & (norm(it.x - it.x_old) > 0)
        movements = jnp.where(moving & free, movements, 0)

        evidence = jnp.clip(jnp.log(du / dz), -_LARGEST_CHANGE, _LARGEST_CHANGE)
        # A constraint that has settled gains nothing from a higher penalty, and x would creep.
        change = jnp.where(evidence > 0, movements / movements.max(), 1) * evidence
        change *= jnp.where(age > 2, _steadiness(it, memory, movements), 1)
        change += _PULL * to_typical
        # Where u dwarfs z, its round-off passes for movement of z, and would ask for more of it.
        swamped = (u > _SWAMPED * z) & (to_typical >= 0)
        change = jnp.where(swamped, jnp.maximum(change, 0), change)
        # What looks like round-off at a high penalty may be progress too slow to register.
        change = jnp.where(moving, change, jnp.minimum(_PULL * to_typical, 0))
        movement = jnp.maximum(movements.sum(), round_off)
        growth = jnp.where(age > 4, jnp.log(movement / memory.movement), -np.inf)
        change = jnp.where(growth > _GROWTH, to_typical, change)
        # The ratio is content while y and z creep equally fast, but only z's progress shows in x.
        high = jnp.sum(movements * to_typical) < -_HIGH * movement
        plateau = high & (abs(growth) < _PLATEAU)
        change = jnp.where(plateau, jnp.minimum(to_typical - _HIGH, change), change)

        largest = jnp.minimum(_LARGEST_CHANGE, (self.budget - memory.spent) / 10)
        # Penalties too far apart would leave the smaller terms of the x-step to round-off.
        centre, reach = to_typical - to_typical.mean(), -np.log(eps).item() / 4
        low, high = jnp.clip(centre - reach, -largest, 0), jnp.clip(centre + reach, 0, largest)
        change = jnp.clip(change, low, high)
        change = jnp.where(free & (abs(change) > _SMALLEST_CHANGE) & (age > 0), change, 0)

        # A far start is replaced only if the iterates, too, ask for a large change in that way.
        confirmed = ~(evidence * jnp.sign(to_typical) < _LARGEST_CHANGE)
        far = (age < _DOUBTED) & jnp.any(
            free & (abs(to_typical) > math.log(_FAR_START)) & confirmed
        )
        new = jnp.where(far & free & ~jnp.isnan(typical), typical, rescale(rho, jnp.exp(change)))

        wait = jnp.maximum(_SPACING * (age + 1), jnp.where((age == 0) & ~far, 1, 2))
        schedule = memory.start, it.k, it.k + wait.astype(np.int32)
        following = _Memory(it.y, it.Bz, *schedule, memory.spent + abs(change), typical, movement)
        return jax.tree.map(
            lambda a, b: jnp.where(self.due(it.k, memory), a, b), (new, following), (rho, memory)
        )


def _steadiness(it: Iteration, memory: _Memory, movements: jax.Array) -> jax.Array:
    """Return how far the last move agrees with all since the last update, from 0 to 1.

    Steady movement tells which way to go. Oscillation and the x-step's errors cancel.
    """
    along = (it.y - memory.y).dot(it.y - it.y_old) / it.rho
    along += (it.Bz - memory.Bz).dot(it.Bz - it.Bz_old) * it.rho
    span = (it.k - memory.done).astype(along.dtype)
    return jnp.clip(jnp.where(movements > 0, along, 0).sum() / (span * movements.sum()), 0, 1)


def _typical(it: Iteration) -> Any:
    return np.full(it.rho.shape, np.nan, it.rho.dtype) if it.typical is None else it.typical
