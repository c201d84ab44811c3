"""Functionals as a user would write them: each hides its data and weights inside its prox."""

from typing import Any

import jax.numpy as jnp
from scico import functional


class Own(functional.Functional):
    """A functional with a value and a prox, of which the solver knows nothing else."""

    has_eval = has_prox = True


class Box(Own):
    """The indicator of an interval for each element, plus a linear cost."""

    def __init__(self, lower: Any, upper: Any, cost: Any = 0.0) -> None:
        self.lower, self.upper, self.cost = lower, upper, cost

    def __call__(self, z: Any) -> Any:
        inside = jnp.all((z >= self.lower) & (z <= self.upper))
        return jnp.where(inside, jnp.sum(self.cost * z), jnp.inf)

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        return jnp.clip(v - lam * self.cost, self.lower, self.upper)


class Pinball(Own):
    """Costs `below` for each unit by which z is under `y`, and `above` for each unit over it."""

    def __init__(self, y: Any, below: Any, above: Any) -> None:
        self.y, self.below, self.above = y, below, above

    def __call__(self, z: Any) -> Any:
        return jnp.sum(jnp.maximum(self.below * (self.y - z), self.above * (z - self.y)))

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        return v - jnp.clip(v - self.y, -lam * self.below, lam * self.above)


class Squares(Own):
    """Half the sum of the squared distances from `y`, each times its weight."""

    def __init__(self, y: Any, weights: Any = 1.0) -> None:
        self.y, self.weights = y, weights

    def __call__(self, z: Any) -> Any:
        return jnp.sum(self.weights * (z - self.y) ** 2) / 2

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        return (v + lam * self.weights * self.y) / (1 + lam * self.weights)


class Poisson(Own):
    """The negative log-likelihood of some counts."""

    def __init__(self, counts: Any) -> None:
        self.counts = counts

    def __call__(self, z: Any) -> Any:
        return jnp.sum(z - self.counts * jnp.log(jnp.maximum(z, 1e-9)))

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        return (v - lam + jnp.sqrt((v - lam) ** 2 + 4 * lam * self.counts)) / 2


class Ball(Own):
    """The indicator of the points within `radius` of `y`."""

    def __init__(self, y: Any, radius: float) -> None:
        self.y, self.radius = y, radius

    def __call__(self, z: Any) -> Any:
        return jnp.where(jnp.linalg.norm(z - self.y) <= 1.001 * self.radius, 0.0, jnp.inf)

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        offset = v - self.y
        return self.y + offset * jnp.minimum(1, self.radius / jnp.linalg.norm(offset))


class Groups(Own):
    """`weight` times the sum of the norms along the first axis."""

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def __call__(self, z: Any) -> Any:
        return self.weight * jnp.linalg.norm(z, axis=0).sum()

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        threshold = lam * self.weight
        return v * (1 - threshold / jnp.maximum(jnp.linalg.norm(v, axis=0), threshold))


class Nuclear(Own):
    """`weight` times the sum of the singular values."""

    def __init__(self, weight: float) -> None:
        self.weight = weight

    def __call__(self, z: Any) -> Any:
        return self.weight * jnp.linalg.svd(z, compute_uv=False).sum()

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        left, values, right = jnp.linalg.svd(v, full_matrices=False)
        return (left * jnp.maximum(values - lam * self.weight, 0)) @ right


class Gaussian(Own):
    """The negative log-likelihood of a precision matrix, given a sample's `covariance`."""

    def __init__(self, covariance: Any) -> None:
        self.covariance = covariance

    def __call__(self, z: Any) -> Any:
        return jnp.sum(self.covariance * z) - jnp.log(jnp.linalg.eigvalsh(z)).sum()

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        values, vectors = jnp.linalg.eigh(v - lam * self.covariance)
        return (vectors * (values + jnp.sqrt(values**2 + 4 * lam)) / 2) @ vectors.T


class Semidefinite(Own):
    """The indicator of the positive semidefinite matrices."""

    def __call__(self, z: Any) -> Any:
        values = jnp.linalg.eigvalsh(z)
        return jnp.where(values[0] >= -1e-4 * values[-1], 0.0, jnp.inf)

    def prox(self, v: Any, lam: Any = 1.0, **kwargs: Any) -> Any:
        values, vectors = jnp.linalg.eigh(v)
        return (vectors * jnp.maximum(values, 0)) @ vectors.T
