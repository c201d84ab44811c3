"""A penalty for each row of a constraint whose prox acts element by element, or group by group.

At a kink or a bound a row's z stands still while its multiplier moves, and it wants a high penalty.
Elsewhere it wants a low one. So each row's weight follows its own ratio of the two changes.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp

from .._trees import pytree, static
from .._types import Count, Scalar, Vector
from ..rules import Iteration
from .state import Rows

_KEEP = 0.9  # the power of its departure from the even weight that a row keeps at each update
_FADE = 500  # iterations over which the changes fade, so that their sum is finite
_NOISE = 10  # rounding errors of a row's values, below which a change tells nothing


@pytree
class RowPlan:
    """Whether the rows of one operator have weights of their own. By default they have none.

    Attributes:
        start: The weights that even out their norms, if they start with those.
        axes: If the weights adapt, the axes along which rows share one, as the prox treats them as
            a group. Otherwise ``None``.
        step: The largest factor of one change.
        span: The largest factor by which a weight departs from its start, up or down.
    """

    start: Vector | None = None
    axes: tuple[int, ...] | None = static(default=None)
    step: float = static(default=1.0)
    span: float = static(default=1.0)

    @property
    def adapts(self) -> bool:
        """Whether the weights follow the iterates."""
        return self.axes is not None

    @property
    def weighted(self) -> bool:
        """Whether there are any weights."""
        return self.adapts or self.start is not None


def rebalance(plans: Sequence[RowPlan], it: Iteration, rows: Rows, age: Count) -> Rows:
    """Return the rows' next weights.

    Args:
        plans: How those of each operator adapt.
        it: The iteration just finished.
        rows: The weights that it used.
        age: The number of iterations on the problem as it now is.
    """
    following = list(rows)
    for j, plan in enumerate(plans):
        if not plan.adapts:
            continue
        u = it.y[j] * (1 / it.rho[j])
        u_old = it.y_old[j] * (1 / it.rho[j])
        z = it.Bz[j]
        arrays = [rows[j], u - u_old, z - it.Bz_old[j], abs(u) + abs(z)]
        if plan.start is not None:
            arrays.append(plan.start)
        following[j] = jax.tree.map(partial(_moved, plan, age), *arrays)
    return following


def _moved(
    plan: RowPlan,
    age: Count,
    weight: jax.Array,
    du: jax.Array,
    dz: jax.Array,
    size: jax.Array,
    even: Scalar = 1.0,
) -> jax.Array:
    """Move each weight towards `even` (weight / `even`)^0.9 ‖du‖ / ‖dz‖, within the limits."""

    def length(v: jax.Array) -> jax.Array:
        if not plan.axes:
            return abs(v)
        return jnp.sqrt(jnp.sum(abs(v) ** 2, plan.axes, keepdims=True))

    noise = _NOISE * jnp.finfo(weight.dtype).eps * length(size)
    factor = jnp.clip((length(du) + noise) / (length(dz) + noise), 1 / plan.step, plan.step)
    departure = (weight / even) ** _KEEP * jnp.where(jnp.isnan(factor), 1, factor)
    wanted = even * jnp.clip(departure, 1 / plan.span, plan.span)
    share = 1 / (1 + (jnp.asarray(age, weight.dtype) / _FADE) ** 2)
    return (weight * (wanted / weight) ** share).astype(weight.dtype)
