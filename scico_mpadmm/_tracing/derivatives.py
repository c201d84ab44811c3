"""Operations whose derivative is taken to be zero where JAX's own is NaN.

A norm's prox takes a square root, a quotient or an angle of its argument, and discards it where
the argument is small. At zero the discarded derivative is infinite, and would spoil the others.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_Operation = Callable[..., jax.Array]
_Arrays = tuple[jax.Array, ...]


def _guarded(function: _Operation, singular: _Operation) -> _Operation:
    """Return `function`, with a derivative of zero wherever its arguments are `singular`."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def derivative(args: _Arrays, tangents: _Arrays) -> tuple[jax.Array, jax.Array]:
        if not jnp.issubdtype(jnp.result_type(args[0]), jnp.inexact):
            return jax.jvp(function, args, tangents)
        where = singular(*args)

        def regular(*values: jax.Array) -> jax.Array:
            return function(*(jnp.where(where, 1, value) for value in values))

        return guarded(*args), jax.jvp(regular, args, tangents)[1]

    return guarded


#: By the name of JAX's primitive.
GUARDED = {
    "sqrt": _guarded(lambda a: jax.lax.sqrt(a), lambda a: a == 0),
    "div": _guarded(lambda a, b: jax.lax.div(a, b), lambda a, b: b == 0),
    "atan2": _guarded(lambda a, b: jax.lax.atan2(a, b), lambda a, b: (a == 0) & (b == 0)),
}
