"""The least that an iteration of TV denoising can cost in JAX: the limit that ours is set against.

It has periodic edges, a fixed penalty and no statistics, and keeps only x and z + u.
"""

import jax
import jax.numpy as jnp


@jax.jit
def denoise(y: jax.Array, weight: float, rho: float, count: int) -> jax.Array:
    """Run ADMM on ½‖x − y‖² + `weight` TV(x)."""
    down = 4 * jnp.sin(jnp.pi * jnp.fft.fftfreq(y.shape[0])) ** 2
    across = 4 * jnp.sin(jnp.pi * jnp.fft.rfftfreq(y.shape[1])) ** 2
    gain = 1 / (1 + rho * (down[:, None] + across))

    def advance(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        _, *v = carry
        share = jnp.minimum(weight / rho * jax.lax.rsqrt(v[0] ** 2 + v[1] ** 2), 1)  # of v in u
        targets = [part * (1 - 2 * share) for part in v]
        pull = sum(jnp.roll(part, 1, axis) - part for axis, part in enumerate(targets))
        x = jnp.fft.irfft2(gain * jnp.fft.rfft2(y + rho * pull), y.shape)
        return x, *(jnp.roll(x, -1, axis) - x + share * part for axis, part in enumerate(v))

    return jax.lax.fori_loop(0, count, advance, (y, 0 * y, 0 * y))[0]
