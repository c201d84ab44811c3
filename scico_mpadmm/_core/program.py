"""The loop as one compiled program, which overwrites the large arrays of its state."""

import ctypes
import enum
import functools
import os
import sys
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef

from .._control import is_outermost
from .._fusion import own_program
from .._sharding import Layout
from .._trees import size_of
from .._types import Array, Count
from . import loop
from .iteration import Wanted
from .policy import Policy
from .problem import Problem
from .state import State

_Option = tuple[str, str | int]
_Leaves = list[Array | None]

_OVERWRITTEN = 2**14  # elements, below which a program copies an array sooner than Python could
_FEW = 2**17  # elements of x, up to which an operation is done sooner than handed to a thread
# The passes of XLA that are left out.
_THREADING = "cpu-parallel-task-assigner"
_STAGING_OF_SUMS = "tree_reduction_rewriter"  # which `summed` does better
_HOISTING = "while-loop-invariant-code-motion"  # which would store whole arrays while a loop runs
# JAX 0.11 hands sums to a library too, for which it stores their operands.
_NO_LIBRARY_SUMS = "xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
_LEVEL = "xla_backend_optimization_level", 2  # compiles a sixth sooner than 3, to code as fast


class Traits(enum.Flag):
    """What the user's functions hold that bears on how they are compiled and run."""

    NONE = 0
    LOOPS = enum.auto()  # or anything else that is much more than one pass over the arrays
    HIDDEN_CODE = enum.auto()  # which may have long sums that do not go through `summed`
    PYTHON = enum.auto()  # a callback, which may fail when the state is half overwritten


def run(
    options: tuple[_Option, ...],
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    capacity: int,
    state: State,
    count: int,
) -> loop.Ending:
    """Do what ``loop.run`` does. All arrays of `state` must be `expendable`."""
    arguments = problem, policy, wanted, np.int32(count), capacity
    return compiled(options)(*parted(state), *arguments)


def expendable(array: Array) -> Array:
    """Return an equal array for `run`, which leaves this one as it is."""
    if not _is_overwritten(array):
        return array
    is_on_several_devices = isinstance(array, jax.Array) and len(array.sharding.device_set) > 1
    # For those, and before JAX 0.8, device_put may return the same memory all the same.
    if is_on_several_devices or jax.__version_info__ < (0, 8):
        return jnp.copy(array)
    return jax.device_put(array, may_alias=False)  # which needs no compilation


def _is_overwritten(array: Array) -> bool:
    return np.size(array) >= _OVERWRITTEN


def parted(state: State) -> tuple[_Leaves, _Leaves, PyTreeDef]:
    """Return the arrays that are overwritten and the others, each with ``None`` in the gaps."""
    leaves, structure = jax.tree.flatten(state)
    large = [leaf if _is_overwritten(leaf) else None for leaf in leaves]
    small = [None if _is_overwritten(leaf) else leaf for leaf in leaves]
    return large, small, structure


def _run_parted(
    large: _Leaves,
    small: _Leaves,
    structure: PyTreeDef,
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    count: Count,
    capacity: int,
) -> loop.Ending:
    leaves = [other if leaf is None else leaf for leaf, other in zip(large, small, strict=True)]
    state = jax.tree.unflatten(structure, leaves)
    # Differences that stop at the edges are one shorter than x, and yet belong beside it.
    within = replace(problem.layout, uneven=True)
    state = state.arranged(within, Layout.constrained)
    with own_program():
        end = loop.run(problem, policy, wanted, state, count, capacity)
    state = end.state.arranged(within, Layout.constrained)
    # The next call is then given arrays that are divided as this one's were.
    verdict, table = problem.layout.replicating().constrained((end.verdict, end.table))
    return loop.Ending(state.arranged(problem.layout, Layout.constrained), verdict, table)


@functools.cache
def compiled(options: tuple[_Option, ...]) -> Callable[..., loop.Ending]:
    """Return the loop as it is compiled with these options."""
    return jax.jit(
        _run_parted,
        static_argnames=("structure", "capacity"),
        donate_argnames="large",
        compiler_options=dict(options) or None,
    )


def compiler_options(state: State, traits: Traits) -> tuple[_Option, ...]:
    """Return those that suit a problem, except where the user has made a choice."""
    is_known = jax.__version_info__ >= (0, 8)  # the XLA of JAX 0.5 fails on them
    if not (is_known and jax.default_backend() == "cpu" and is_outermost()):
        return ()
    passes = [_HOISTING]
    if Traits.HIDDEN_CODE not in traits:
        passes.append(_STAGING_OF_SUMS)
    if size_of(state.x) <= _FEW and Traits.LOOPS not in traits:
        passes.append(_THREADING)
    options: list[_Option] = [("xla_disable_hlo_passes", ",".join(passes))]
    if jax.__version_info__[:2] == (0, 11):
        options.append(_NO_LIBRARY_SUMS)
    if not jax.config.values["jax_disable_most_optimizations"]:
        options.append(_LEVEL)
    return tuple(option for option in options if option[0] not in os.environ.get("XLA_FLAGS", ""))


def return_free_memory() -> None:
    """Hand what has been freed back to the system. After compiling, glibc keeps about 100 MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
