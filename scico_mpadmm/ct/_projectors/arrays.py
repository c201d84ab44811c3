"""Array operations of the fan and the cone kernels, in forms that XLA runs fast on a CPU."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

T = TypeVar("T")


def running_sum(values: jax.Array, reverse: bool = False) -> jax.Array:
    """Return ``cumsum`` along axis 0, several times faster than that is on a CPU."""
    count = len(values)
    step = -1 if reverse else 1

    def add_row(done: jax.Array, sums: jax.Array) -> jax.Array:
        row = count - 1 - done if reverse else done
        both = sum(lax.dynamic_slice_in_dim(sums, at, 1) for at in (row, row - step))
        return lax.dynamic_update_slice_in_dim(sums, both, row, 0)

    return lax.fori_loop(1, count, add_row, values)


def stored(always: jax.Array, function: Callable[..., T], *arguments: object) -> T:
    """Call `function` in a branch on `always`, a true value that XLA cannot see through.

    Otherwise XLA works the result out anew for each value that is read of it.
    """
    like = jax.eval_shape(function, *arguments)
    return lax.cond(always, function, lambda *_: jax.tree.map(jnp.zeros_like, like), *arguments)
