"""What one iteration hands to the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._sharding import Layout
from .._types import Array, Count, Flag, PyTree, Vector, Weight
from ..rules import Blocks
from ..rules._record import like, spread
from .acceleration import History
from .audit import Audit

#: For each operator, the factor of each row's penalty, or ``None`` for 1.
Rows = Sequence[Vector | None]

_POWERS: dict[float, Callable[[jax.Array], jax.Array]] = {
    1: lambda w: w,
    -1: lambda w: 1 / w,
    0.5: jnp.sqrt,
    -0.5: jax.lax.rsqrt,
}


class State(NamedTuple):
    """The iterates and the memories. Of the latter, `start` fills in those that are left out.

    Attributes:
        x: The iterate x.
        z: The iterate z, or each z_j.
        z_old: The z before it.
        u: The multipliers over `rho`.
        rho: The penalty of each constraint.
        rows: The weights of the rows.
        k: The number of the next iteration.
        since: The number of the first iteration on the problem as it now is.
        memory: The rule's memory.
        x_memory: That of the x-step.
        z_memory: Those of the z-steps.
        history: That of the acceleration, or ``None``.
        audit: What has been found of the steps that the user wrote, if there are any.
    """

    x: Vector
    z: list[Vector]
    z_old: list[Vector]
    u: Blocks
    rho: Array
    rows: Rows = ()
    k: Count = np.int32(0)
    since: Count = np.int32(0)
    memory: PyTree = None
    x_memory: PyTree = None
    z_memory: Sequence[PyTree] = ()
    history: History | None = None
    audit: Audit | None = None

    @property
    def age(self) -> Count:
        """The number of iterations on the problem as it now is."""
        return self.k - self.since

    def weights(self) -> list[Weight]:
        """Return each operator's penalty: a number, or one for each row."""
        pairs = zip(spread(self.u, self.rho), self.rows, strict=True)
        return [rho if rows is None else rows * rho for rho, rows in pairs]

    def shifts(self) -> Blocks:
        """Return the multipliers over each row's own penalty, which shift the steps' targets."""
        return weigh(self.u, self.rows, -1)

    def with_rho(self, rho: Array, keep_u: Flag = False) -> State:
        """Change the penalty, leaving the unscaled multipliers as they are unless `keep_u`."""
        factor = jnp.where((rho == self.rho) | keep_u, 1, self.rho / rho)
        return self._replace(rho=rho, u=self.u * factor)

    def arranged(self, layout: Layout, place: Callable[[Layout, PyTree], PyTree]) -> State:
        """Divide the large arrays by `place`, and give all devices those that the host reads."""
        if layout.mesh is None:
            return self
        small = {name: getattr(self, name) for name in ("rho", "k", "since", "audit")}
        large = place(layout, self._replace(**dict.fromkeys(small)))  # type: ignore[arg-type]
        return large._replace(**place(layout.replicating(), small))

    def without_rule(self) -> State:
        """Drop the rule's memory, which may hold things that cannot enter a compiled stage."""
        return self._replace(memory=None)


def weigh(values: Blocks, rows: Rows, power: float) -> Blocks:
    """Multiply each array by a power (±1 or ±0.5) of its rows' weights, where it has any."""

    def weighted(array: Vector, weights: Vector | None) -> Vector:
        if weights is None:
            return array
        return array * jax.tree.map(_POWERS[power], weights)

    return like(values, [weighted(*pair) for pair in zip(values, rows, strict=True)])
