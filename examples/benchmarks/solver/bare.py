"""The least that an iteration of TV denoising can cost in JAX: the limit that ours is set against.

It has periodic edges, a fixed penalty and no statistics. It keeps only x and z + u, in place.
"""

from functools import partial

import jax
import jax.numpy as jnp

State = tuple[jax.Array, ...]


def start(y: jax.Array) -> State:
    """Return x, and z + u along each axis."""
    return tuple(jnp.zeros_like(y) for _ in range(1 + y.ndim))


@partial(jax.jit, donate_argnames="state")
def denoise(y: jax.Array, weight: float, rho: float, count: int, state: State) -> State:
    """Run ADMM on ½‖x − y‖² + `weight` TV(x)."""
    frequencies = [*map(jnp.fft.fftfreq, y.shape[:-1]), jnp.fft.rfftfreq(y.shape[-1])]
    gain = 1 / (1 + rho * sum(4 * jnp.sin(jnp.pi * f) ** 2 for f in jnp.ix_(*frequencies)))

    def advance(_: int, carry: State) -> State:
        _, *v = carry
        length = jnp.sqrt(sum(part**2 for part in v))
        share = jnp.minimum(weight / rho / length, 1)  # of v in u
        targets = [part * (1 - 2 * share) for part in v]
        pull = sum(jnp.roll(part, 1, axis) - part for axis, part in enumerate(targets))
        x = jnp.fft.irfftn(gain * jnp.fft.rfftn(y + rho * pull), y.shape)
        return x, *(jnp.roll(x, -1, axis) - x + share * part for axis, part in enumerate(v))

    return jax.lax.fori_loop(0, count, advance, state)
