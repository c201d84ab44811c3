"""The term that ties the image to the sinogram."""

from functools import partial
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray
from scico import functional

from .._shapes import SinogramOrStack

_STIFFNESS = 0.44  # force that holds an offset at its leeway, over the root of the number of views
_HALVINGS = 12  # of the interval that holds a stripe's offset, before it is interpolated
_SHARP = 1e-4  # a step so small that the prox's offsets are those of the term itself


class DataTerm(functional.Functional):
    """The l1 distance, or half the squared l2 distance, from the `known` entries of `y`."""

    has_eval = True
    has_prox = True

    def __init__(self, y: SinogramOrStack, known: SinogramOrStack, squared: bool) -> None:
        self.y, self.known = jax.device_put((np.where(known, y, 0), known.astype(y.dtype)))
        self.squared = squared

    def __call__(self, z: Any) -> jax.Array:
        misfit = self.known * jnp.abs(z - self.y)
        return jnp.sum(misfit**2 / 2 if self.squared else misfit)

    def prox(self, v: Any, lam: float = 1.0, **kwargs: Any) -> jax.Array:
        return v - _pull(v - self.y, self.known, lam, self.squared)

    def offsets(self, z: Any) -> Any:
        """Return what the term adds to each bin of the projections `z` before it compares them."""
        return 0.0


class StripedDataTerm(DataTerm):
    r"""A :class:`DataTerm` :math:`g` that grants each bin an offset, the same in every view.

    .. math::
        \min_s \; g(z + s) + \sum_k \kappa_k s_k^2 / 2

    The offsets are eliminated inside the prox, so the solver sees an ordinary functional. Their
    cost is quadratic: one that grew only with :math:`|s_k|` would rather take a centred tube for
    stripes than pay for its edges.

    Args:
        y: The data: a sinogram, or a stack of them.
        known: Where they were measured.
        squared: Whether the distance is the l2 one.
        leeway: How large each bin's offset may well be.
        noise: The noise in the data, which is how hard a view pulls in the l2 distance.
    """

    def __init__(
        self,
        y: SinogramOrStack,
        known: SinogramOrStack,
        squared: bool,
        leeway: Annotated[NDArray, "*rows 1 bins"],
        noise: float,
    ) -> None:
        super().__init__(y, known, squared)
        # An offset competes with a ring's total variation, whose weight grows in the same way.
        pull = np.sqrt(np.maximum(known.sum(axis=-2, keepdims=True), 1)) * (noise if squared else 1)
        self.stiffness = jax.device_put((_STIFFNESS * pull / leeway).astype(y.dtype))

    def __call__(self, z: Any) -> jax.Array:
        s = self.offsets(z)
        return super().__call__(z + s) + jnp.sum(self.stiffness * s**2) / 2

    def prox(self, v: Any, lam: float = 1.0, **kwargs: Any) -> jax.Array:
        s = self.offsets(v, lam)
        return super().prox(v + s, lam) - s

    def offsets(self, z: Any, lam: float = _SHARP) -> jax.Array:
        return _offsets(z - self.y, self.known, lam, self.stiffness, self.squared)


def _pull(misfit: Any, known: Any, lam: Any, squared: Any) -> jax.Array:
    """Return how far the prox moves each value towards the data."""
    return known * (misfit * (lam / (1 + lam)) if squared else jnp.clip(misfit, -lam, lam))


@partial(jax.jit, static_argnames="squared")
def _offsets(misfit: Any, known: Any, lam: Any, stiffness: Any, squared: bool) -> jax.Array:
    """Find for each bin the offset at which the views' pull and the offset's cost balance."""

    def force(s: Any) -> jax.Array:
        pull = _pull(misfit + s, known, lam, squared)
        return jnp.ones((1, pull.shape[-2]), pull.dtype) @ pull / lam + stiffness * s

    def halve(_: Any, bracket: tuple[Any, ...]) -> tuple[Any, ...]:
        low, high, below, above = bracket
        value = force(middle := (low + high) / 2)
        lower, upper = (low, middle, below, value), (middle, high, value, above)
        return tuple(jnp.where(value > 0, a, b) for a, b in zip(lower, upper, strict=True))

    farthest = -force(0.0) / stiffness  # the pull only slackens on the way there
    low, high = jnp.minimum(farthest, 0), jnp.maximum(farthest, 0)
    bracket = low, high, force(low), force(high)
    low, high, below, above = jax.lax.fori_loop(0, _HALVINGS, halve, bracket)
    share = jnp.where(above > below, jnp.clip(below / (below - above), 0, 1), 0)
    return low + share * (high - low)
