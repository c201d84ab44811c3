"""A penalty for each row of a constraint whose prox acts element by element, or group by group.

At a kink or a bound a row's z stands still while its multiplier moves, and it wants a high penalty.
Elsewhere it wants a low one. So each row's weight follows its own ratio of the two changes.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..rules import Iteration
from .problem import FreeRows, Policy

_KEEP = 0.9  # the power of its departure from the even weight that a row keeps at each update
_FADE = 500  # iterations over which the changes fade, so that their sum is finite


def rebalance(policy: Policy, it: Iteration, rows: list[Any], age: Any) -> list[Any]:
    """Return the rows' next weights, `age` iterations after the problem last changed."""
    rows = list(rows)
    for j, free in enumerate(policy.free_rows):
        if free:
            even = policy.scale.rows[j] if policy.scale and not free.axes else None
            u, z = it.y[j] * (1 / it.rho[j]), it.Bz[j]
            changes = u - it.y_old[j] * (1 / it.rho[j]), z - it.Bz_old[j]
            arrays = rows[j], *changes, abs(u) + abs(z), *([] if even is None else [even])
            rows[j] = jax.tree.map(partial(_moved, free, age), *arrays)
    return rows


def _moved(
    free: FreeRows, age: Any, weight: Any, du: Any, dz: Any, size: Any, even: Any = 1.0
) -> jax.Array:
    def length(v: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.sum(abs(v) ** 2, free.axes, keepdims=True)) if free.axes else abs(v)

    step, span = free.step, free.span
    noise = 10 * jnp.finfo(weight.dtype).eps * length(size)
    factor = jnp.clip((length(du) + noise) / (length(dz) + noise), 1 / step, step)
    wanted = (weight / even) ** _KEEP * jnp.where(jnp.isnan(factor), 1, factor)
    wanted = even * jnp.clip(wanted, 1 / span, span)
    share = 1 / (1 + (age.astype(weight.dtype) / _FADE) ** 2)
    return (weight * (wanted / weight) ** share).astype(weight.dtype)
