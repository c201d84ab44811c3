"""Control flow that works both inside a compiled program and outside one.

JAX's own loops and branches always trace their bodies, which fails for an operator written in
NumPy. These trace only when they are already being traced.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol, TypeVar

import jax
from flax.core.tracers import current_trace

from ._types import Flag, PyTree

T = TypeVar("T")

with ThreadPoolExecutor(1) as _pool:  # a new thread, since this one may be inside a transformation
    _OUTERMOST = _pool.submit(current_trace).result()


class Uncompiled:
    """Base class of the functions and steps that must run as plain Python.

    Attributes:
        obstacle: Why, naming the term.
        meddles: Whether it may change what other parts of the problem read.
    """

    obstacle: str
    meddles: bool = False


class Call(Protocol):
    """Runs a stage on its arguments."""

    def __call__(self, stage: Callable[..., T], *args: PyTree) -> T: ...


def uncompiled(tree: PyTree) -> list[Uncompiled]:
    """Return all in `tree` that must run as plain Python."""
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Uncompiled)]


def obstacle(*trees: PyTree) -> str:
    """Say why a function of these arguments cannot be compiled, or return ``""`` if it can."""
    found = uncompiled(trees)
    return found[0].obstacle if found else ""


def is_traced(tree: PyTree) -> bool:
    """Tell whether any array in `tree` is a placeholder of a program being compiled."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def held_constant(tree: T) -> T:
    """Return `tree` with no derivative passing through its placeholders."""
    return jax.tree.map(lambda v: jax.lax.stop_gradient(v) if is_traced(v) else v, tree)


def computed(tree: T) -> T:
    """Return `tree` once its arrays have been computed, for a function that may call back.

    XLA hands a callback whose input is still pending to a worker thread. If that is its only one,
    the callback then waits for ever for the same thread to copy the input.
    """
    return tree if is_traced(tree) else jax.block_until_ready(tree)


def is_outermost() -> bool:
    """Tell whether the caller is outside all of JAX's transformations."""
    return bool(current_trace() == _OUTERMOST)


def is_staging() -> bool:
    """Tell whether a program is being compiled, so that even constants become placeholders."""
    return not is_outermost() and is_traced(jax.device_put(False))


class Birthplace:
    """Remembers inside which of JAX's transformations, if any, it was made or copied."""

    def __init__(self) -> None:
        self._trace = current_trace()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Birthplace, ()

    def is_here(self) -> bool:
        """Tell whether that is where the caller is."""
        return bool(self._trace == current_trace())


def at_once() -> AbstractContextManager[object]:
    """Return a context in which JAX computes at once whatever depends on no placeholder."""
    return jax.ensure_compile_time_eval() if is_staging() else nullcontext()


def loop(go_on: Callable[[T], Flag], body: Callable[[T], T], value: T) -> T:
    """Apply `body` to `value` for as long as `go_on` holds."""
    if is_traced(value):
        return jax.lax.while_loop(go_on, body, value)
    while go_on(value):
        value = body(value)
    return value


def repeat(count: int, body: Callable[[T], T], value: T) -> T:
    """Apply `body` to `value` a set number of times, which can be differentiated in reverse."""
    if is_traced(value) and count > 1:
        return jax.lax.fori_loop(0, count, lambda _, carry: body(carry), value)
    for _ in range(count):
        value = body(value)
    return value


def branch(condition: Flag, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Evaluate only the one of `then` and `otherwise` that `condition` selects."""
    if is_traced(condition):
        return jax.lax.cond(condition, then, otherwise)
    return then() if condition else otherwise()
