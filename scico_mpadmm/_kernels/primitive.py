"""The projector as a JAX primitive, so that its transpose and gradient use the adjoint kernel."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .shear import Tables, back_project, project

_radon = Primitive("radon")


@partial(jax.jit, static_argnames=("shape", "adjoint"))
def transform(x: Any, tables: Tables, shape: tuple[int, int], adjoint: bool) -> jax.Array:
    """Project an image of this `shape`, or with `adjoint` back project a sinogram."""
    x = x.astype(jnp.result_type(x, tables.phi))
    return _radon.bind(x, *tables, shape=shape, adjoint=adjoint)


def _evaluate(x: Any, *tables: Any, shape: tuple[int, int], adjoint: bool) -> jax.Array:
    return back_project(x, Tables(*tables), shape) if adjoint else project(x, Tables(*tables))


def _describe(x: Any, *tables: Any, shape: tuple[int, int], adjoint: bool) -> Any:
    views, edges = Tables(*tables).edge_column.shape
    return jax.core.ShapedArray(shape if adjoint else (views, edges - 1), x.dtype)


def _tangent(dx: Any, x: Any, *tables: Any, **settings: Any) -> Any:
    return _radon.bind(dx, *tables, **settings)


def _transpose(y: Any, x: Any, *tables: Any, shape: tuple[int, int], adjoint: bool) -> list[Any]:
    result = _radon.bind(ad.instantiate_zeros(y), *tables, shape=shape, adjoint=not adjoint)
    return [result, *[None] * len(tables)]


def _batch(args: Sequence[Any], axes: Sequence[Any], **settings: Any) -> tuple[jax.Array, int]:
    x, *tables = args
    stack = jnp.moveaxis(x, axes[0], 0)
    return jax.lax.map(lambda one: _radon.bind(one, *tables, **settings), stack), 0


_radon.def_impl(_evaluate)
_radon.def_abstract_eval(_describe)
mlir.register_lowering(_radon, mlir.lower_fun(_evaluate, multiple_results=False))
ad.defjvp(_radon, _tangent, *[None] * len(Tables._fields))
ad.primitive_transposes[_radon] = _transpose
batching.primitive_batchers[_radon] = _batch
