"""The functions of a functional that are traced. Each takes the functional first."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scico.functional import Functional

from .._control import is_traced
from .._sums import inner
from .._trees import cast, conjugate, total
from .._types import Scalar, Vector, Weight


def slope(f: Callable[[Vector], Scalar], x: Vector) -> tuple[jax.Array, Vector]:
    """Return the value and the gradient at `x`."""
    real = np.finfo(x.dtype).dtype
    value, gradient = jax.value_and_grad(lambda v: jnp.asarray(f(v)).real.astype(real))(x)
    return value, conjugate(gradient)


def prox(f: Functional, v: Vector, step: Weight, start: Vector) -> Vector:
    """Call the prox as SCICO's ADMM does, and check that the result is like `v`."""
    if isinstance(step, np.generic | jax.Array) and not is_traced(step) and step.ndim == 0:
        step = float(step)
    result = jax.tree.map(jnp.asarray, f.prox(v, step, v0=start))
    became_complex = result.dtype.kind == "c" and v.dtype.kind != "c"
    if result.shape != v.shape or became_complex:
        raise ValueError(
            f"The prox of {type(f).__name__} turns {v.dtype} of shape {v.shape} into "
            f"{result.dtype} of shape {result.shape}."
        )
    return cast(result, v.dtype)


def subproblem_slope(
    owner: tuple[Functional, ...], x: Vector, targets: Sequence[Vector], weights: Sequence[Weight]
) -> tuple[jax.Array, Vector]:
    """Return the value and the gradient of a subproblem, given its functional and operators."""
    f, *ops = owner

    def objective(v: Vector) -> Scalar:
        misfits = [op(v) - target for op, target in zip(ops, targets, strict=True)]
        penalty = total([inner(r * w, r) / 2 for r, w in zip(misfits, weights, strict=True)])
        return penalty if f is None else penalty + f(v)

    return slope(objective, x)
