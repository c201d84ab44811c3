"""Refusing second derivatives of the minimizer.

Its first derivative holds the fixed point and the steps' inverses constant, so JAX would take a
second one to be what is left: often zero. The refusal is a primitive, since JAX may drop the rule
of a ``custom_jvp`` in reverse mode.
"""

from collections.abc import Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .._types import Array

_guard = Primitive("first_derivative_of_the_minimizer")


def once_differentiable(point: jax.Array, parameters: Sequence[Array]) -> jax.Array:
    """Return `point`, but raise an error if it is differentiated in any of the `parameters`."""
    return _guard.bind(point, *map(jnp.asarray, parameters))


def _first(point: jax.Array, *parameters: jax.Array) -> jax.Array:
    return point


def _refuse(primals: Sequence[jax.Array], tangents: Sequence[jax.Array]) -> NoReturn:
    raise NotImplementedError(
        "Second derivatives of the minimizer through ADMM.solve() are not supported. With "
        'penalty="fixed" and no tol, the iterations themselves can be differentiated to any order.'
    )


def _batch(args: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, int | None]:
    return _guard.bind(*args), axes[0]


_guard.def_impl(_first)
_guard.def_abstract_eval(_first)
mlir.register_lowering(_guard, lambda context, point, *parameters: [point])
ad.primitive_jvps[_guard] = _refuse
batching.primitive_batchers[_guard] = _batch
