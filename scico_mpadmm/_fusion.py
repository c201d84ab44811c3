"""Steering which arrays XLA stores, and which it computes again wherever they are used.

None of this changes a value. If a compiler ignores it, that costs only time and memory.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import jax
from jax.experimental import xla_metadata

from ._control import is_traced
from ._trees import has_several_devices
from ._types import Array, Flag, PyTree

T = TypeVar("T")

_HINTED = (0, 8), (0, 11)  # the versions of JAX whose XLA has been tried with these hints
_is_own_program = ContextVar("is_own_program", default=False)


def apart(function: Callable[..., jax.Array], *args: PyTree) -> jax.Array:
    """Return ``function(*args)``, with its arguments and its result stored in memory.

    XLA counts any sum of products as cheap, however long, and would repeat it for each use.
    """
    if not (is_traced(args) and _takes_hints()):
        return function(*args)
    return xla_metadata.set_xla_metadata(jax.jit(function)(*args), inlineable="false")


def stored(always: jax.Array, function: Callable[..., T], *arguments: object) -> T:
    """Call `function` in a branch on `always`, a true value that XLA cannot see through.

    Otherwise XLA works the result out anew for each value that is read of it. Unlike
    :func:`apart`, this holds on every version of JAX and for any tree, but costs a branch.
    """
    like = jax.eval_shape(function, *arguments)
    return jax.lax.cond(
        always, function, lambda *_: jax.tree.map(jax.numpy.zeros_like, like), *arguments
    )


@contextmanager
def own_program() -> Iterator[None]:
    """Say that what is traced in this block goes to XLA as it is, through no transformation."""
    token = _is_own_program.set(True)
    try:
        yield
    finally:
        _is_own_program.reset(token)


def in_one_kernel(function: Callable[[], T]) -> T:
    """Return ``function()``, which is plain arithmetic on a few numbers.

    XLA would compile a kernel for each result, and for each quotient that is used twice. It aborts
    if such a kernel has a loop, or an input that no result needs. A derivative or a second device
    could bring those in, so there the hint is not given.
    """
    if not (_is_own_program.get() and _takes_hints() and not has_several_devices()):
        return function()
    results = jax.jit(function)()
    return xla_metadata.set_xla_metadata(results, inlineable="false", xla_cpu_small_call="true")


def _takes_hints() -> bool:
    return jax.default_backend() == "cpu" and jax.__version_info__[:2] in _HINTED


def disguised(tree: T, times: int) -> T:
    """Return `tree`, such that XLA shares no work between it and any other number of `times`."""
    for _ in range(times):
        tree = jax.lax.optimization_barrier(tree)
    return tree


def overwriting(function: Callable[[T], T], tree: T, condition: Flag) -> T:
    """Replace `tree` by ``function(tree)`` in its own memory, if `condition` holds.

    It is a loop of one pass, since a loop's values keep their place. So even a condition that
    always holds must be one that XLA cannot foresee.
    """
    start = condition, tree
    return jax.lax.while_loop(lambda c: c[0], lambda c: (False, function(c[1])), start)[1]


def row_major(array: Array) -> Array:
    """Return `array` by way of a vector, through which no other order of its axes can spread.

    XLA spreads the order that a factorisation or an exchange between devices wants as far as it
    can. If that reaches an FFT, the program fails on a CPU.
    """
    if array.ndim < 2:
        return array
    return _barrier(array.reshape(-1)).reshape(array.shape)


@jax.custom_jvp
def _barrier(vector: Array) -> jax.Array:
    return jax.lax.optimization_barrier(vector)


_barrier.defjvp(lambda primals, tangents: (_barrier(*primals), tangents[0]))
