"""Refusing second derivatives of the minimizer.

Its first derivative holds the fixed point and the steps' inverses constant, so JAX would take a
second one to be what is left: often zero. The refusal is a primitive, since JAX may drop the rule
of a ``custom_jvp`` in reverse mode.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_guard = Primitive("first_derivative_of_the_minimizer")


def once_differentiable(point: jax.Array, parameters: Sequence[Any]) -> jax.Array:
    """Return `point`, but raise an error if it is differentiated in any of the `parameters`."""
    return _guard.bind(point, *map(jnp.asarray, parameters))


def _first(point: Any, *parameters: Any) -> Any:
    return point


def _refuse(primals: Sequence[Any], tangents: Sequence[Any]) -> Any:
    raise NotImplementedError(
        "Second derivatives of the minimizer through ADMM.solve() are not supported. With "
        'penalty="fixed" and no tol, the iterations themselves can be differentiated to any order.'
    )


def _batch(args: Sequence[Any], axes: Sequence[Any]) -> tuple[jax.Array, Any]:
    return _guard.bind(*args), axes[0]


_guard.def_impl(_first)
_guard.def_abstract_eval(_first)
mlir.register_lowering(_guard, lambda context, point, *parameters: [point])
ad.primitive_jvps[_guard] = _refuse
batching.primitive_batchers[_guard] = _batch
