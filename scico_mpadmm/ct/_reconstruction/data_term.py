"""The term that ties the image to the sinogram."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional


class DataTerm(functional.Functional):
    """The l1 distance, or half the squared l2 distance, from the `known` entries of `y`."""

    has_eval = True
    has_prox = True

    def __init__(self, y: np.ndarray, known: np.ndarray, squared: bool) -> None:
        self.y, self.known = jax.device_put((np.where(known, y, 0), known.astype(y.dtype)))
        self.squared = squared

    def __call__(self, z: Any) -> jax.Array:
        misfit = self.known * jnp.abs(z - self.y)
        return jnp.sum(misfit**2 / 2 if self.squared else misfit)

    def prox(self, v: Any, lam: float = 1.0, **kwargs: Any) -> jax.Array:
        misfit = v - self.y
        pull = misfit * (lam / (1 + lam)) if self.squared else jnp.clip(misfit, -lam, lam)
        return v - self.known * pull
