"""Which devices hold which part of each array, as the sharding of the user's own arrays says.

JAX does all communication. A poor choice here costs time and memory, and changes no value.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.typing import DTypeLike
from scico.numpy import BlockArray
from scico.numpy.util import is_nested

from ._control import is_outermost, is_traced, obstacle
from ._trees import hollow_of, is_numeric, is_sharded, on_device, zeros
from ._types import Array, PyTree, Shape, Vector

if hasattr(jax, "shard_map"):
    shard_map = jax.shard_map
else:  # an old JAX, whose check of replicated values does not know all operations
    from jax.experimental.shard_map import shard_map as checked_shard_map

    shard_map = functools.partial(checked_shard_map, check_rep=False)  # type: ignore[assignment]

T = TypeVar("T")

#: The names of the mesh's axes over which one axis of an array is divided.
Names = tuple[str, ...]
#: Those of each axis.
Spec = tuple[Names, ...]

# An array is worth dividing in any way that fits if it has so many elements,
_LARGE = 2**16
_LARGE_SHARE = 1 / 8  # or this share of the user's array.


class Sliceable(Protocol):
    """An array of which a part can be read without the rest."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    def __getitem__(self, index: tuple[slice, ...] | None, /) -> np.ndarray: ...


class Model(NamedTuple):
    """A sharded array, after which others are divided."""

    shape: tuple[int, ...]
    spec: Spec


@dataclass(frozen=True)
class Layout:
    """How the arrays of one problem are divided. By default all are whole, on one device.

    Attributes:
        mesh: The devices.
        models: The user's sharded arrays, with the one that counts most first.
        uneven: Whether the last piece may be the shorter, as it may within a compiled program.
    """

    mesh: Mesh | None = None
    models: tuple[Model, ...] = ()
    uneven: bool = False

    @classmethod
    def of(cls, tree: PyTree) -> Layout:
        """Return the layout that these arrays have. Inside JAX's transformations it is whole."""
        arrays = [leaf for leaf in jax.tree.leaves(tree) if _is_on_a_mesh(leaf)]
        if not (arrays and is_outermost()):
            return cls()
        sharded = [array for array in arrays if is_sharded(array)]
        mesh = (sharded or arrays)[0].sharding.mesh
        models = [_model(array) for array in sharded if array.sharding.mesh == mesh]
        return cls(mesh, tuple(dict.fromkeys(models)))

    @property
    def spans_processes(self) -> bool:
        """Whether other processes take part, and so must take all the same decisions."""
        return self.mesh is not None and self.mesh.is_multi_process

    @property
    def is_first(self) -> bool:
        """Whether this process is the one that speaks for all that take part."""
        if self.mesh is None:
            return True
        return jax.process_index() == min(device.process_index for device in self.mesh.devices.flat)

    def count(self, names: Names) -> int:
        """Return into how many pieces these axes of the mesh divide an axis."""
        assert self.mesh is not None
        return math.prod(self.mesh.shape[name] for name in names)

    def spec(self, shape: tuple[int, ...]) -> Spec:
        """Divide an array as the most similar model is, with their last axes matched.

        JAX needs equal pieces. Where the matching axis does not give those, another takes over.
        """
        spec: list[Names] = [()] * len(shape)
        if not self.models:
            return tuple(spec)
        model = min(self.models, key=lambda m: (m.shape != shape, len(m.shape) > len(shape)))
        is_large = len(shape) > 1 and math.prod(shape) >= _least_large(model)
        displaced = []
        for axis in range(-len(model.shape), 0):
            names = model.spec[axis]
            length = shape[axis] if -axis <= len(shape) else 0
            if length == model.shape[axis] or (is_large and self._fits(length, names)):
                spec[axis] = names
            elif is_large and names and length != 1:  # along which it would be broadcast
                displaced.append(names)
        for names in displaced:
            axes = [axis for axis, n in enumerate(shape) if self._fits(n, spec[axis] + names)]
            if axes:
                spec[max(axes, key=lambda axis: (not spec[axis], shape[axis]))] += names
        return tuple(spec)

    def sharding(self, shape: tuple[int, ...]) -> NamedSharding:
        """Return that of an array of this shape."""
        assert self.mesh is not None
        return NamedSharding(self.mesh, _partition(self.spec(shape)))

    def describe(self, model: Model) -> str:
        """Say how a model is divided."""
        pieces = [n // self.count(names) for n, names in zip(*model, strict=True)]
        return f"{model.shape} in pieces of {tuple(pieces)}"

    def replicating(self) -> Layout:
        """Return the layout in which each of these devices has all of every array."""
        return Layout(self.mesh)

    def placed(self, tree: T) -> T:
        """Put all arrays where they belong. No device is sent more of one than its own part."""
        if self.mesh is None:
            return on_device(tree)
        return jax.tree.map(lambda leaf: self._placed(leaf) if is_numeric(leaf) else leaf, tree)

    def read(self, source: Sliceable) -> jax.Array:
        """Return an array of which each process reads only its own parts."""
        dtype = jax.dtypes.canonicalize_dtype(source.dtype)
        return jax.make_array_from_callback(
            source.shape, self.sharding(source.shape), lambda index: np.array(source[index], dtype)
        )

    def zeros(self, shape: Shape, dtype: DTypeLike) -> Vector:
        """Return zeros, without compiling anything."""
        if self.mesh is None:
            return zeros(shape, dtype)
        if is_nested(shape):
            return BlockArray([self.zeros(block, dtype) for block in shape])  # type: ignore[arg-type]
        return self.placed(hollow_of(shape, dtype))

    def hollow(self, shape: Shape, dtype: DTypeLike) -> Vector:
        """Return zeros that are to be used for their shape and type alone."""
        if self.mesh is not None and is_nested(shape):
            return self.zeros(shape, dtype)
        return hollow_of(shape, dtype)

    def constrained(self, tree: T) -> T:
        """Do what :meth:`placed` does, inside a compiled program."""
        if self.mesh is None:
            return tree
        constrain = jax.lax.with_sharding_constraint
        return jax.tree.map(lambda leaf: constrain(leaf, self.sharding(np.shape(leaf))), tree)

    def evaluate(self, function: Callable[..., T], *arrays: PyTree, **settings: Hashable) -> T:
        """Call a function of arrays: on a mesh as one program, whose results are in their places.

        Operation by operation, JAX would gather any value whose shape does not divide.
        """
        if self.mesh is None:
            return function(*arrays, **settings)
        if obstacle(arrays):
            return self.placed(function(*arrays, **settings))
        return _evaluate(self, function, tuple(settings.items()), arrays)

    def applied(self, function: Callable[..., T], *arrays: PyTree) -> T:
        """Evaluate an operator or a part, which is itself an argument of the program."""
        return self.evaluate(_call, function, *self.placed(arrays))

    def by_blocks(
        self, function: Callable[[Array], Array], array: Array, before: Spec, after: Spec
    ) -> jax.Array:
        """Apply a function to each device's block, given how the last axes are divided."""
        leading: Spec = ((),) * (array.ndim - len(before))
        specs = {"in_specs": _partition(leading + before), "out_specs": _partition(leading + after)}
        return shard_map(function, mesh=self.mesh, **specs)(array)  # type: ignore[arg-type]

    def sampled(self, array: Array, stride: int) -> Array:
        """Return one element in `stride` of each block, as a vector."""
        if self.mesh is None:
            return array.ravel()[::stride]
        return self.replicating().evaluate(_sampled, array, layout=self, stride=stride)

    def largest(self, number: int) -> int:
        """Wait until all processes have called this, and return the largest of their numbers."""
        if not self.spans_processes:
            return number
        assert self.mesh is not None
        one_each = NamedSharding(self.mesh, PartitionSpec(self.mesh.axis_names))
        own = np.array([number], np.int32)
        return int(jax.make_array_from_callback((self.mesh.size,), one_each, lambda _: own).max())

    def _fits(self, length: int, names: Names) -> bool:
        count = self.count(names)
        return length >= count and (self.uneven or length % count == 0)

    def _placed(self, array: PyTree) -> jax.Array:
        sharding = self.sharding(np.shape(array))
        if not isinstance(array, jax.Array):
            return self.read(np.asarray(array))
        if array.sharding == sharding:
            return array
        if array.sharding.is_equivalent_to(sharding, array.ndim):
            return jax.device_put(array, sharding)
        if _is_on_a_mesh(array) and array.sharding.mesh == self.mesh:  # type: ignore[attr-defined]
            # device_put would go by way of the host.
            return jax.jit(_unchanged, out_shardings=sharding)(array)
        if sharding.is_fully_addressable:
            return jax.device_put(array, sharding)
        return self.read(np.asarray(array))


#: The layout of arrays that are not sharded.
WHOLE = Layout()


def on_shards(function: Callable[..., T]) -> Callable[..., T]:
    """Have a function evaluated in the layout of its arrays. Give all else by keyword."""

    @functools.wraps(function)
    def evaluated(*arrays: PyTree, **settings: Hashable) -> T:
        layout = Layout.of(arrays) if is_sharded(arrays) else WHOLE
        return layout.evaluate(function, *arrays, **settings)

    return evaluated


def mapped_on_host(function: Callable[[PyTree], Array], tree: PyTree) -> PyTree:
    """Do what ``jax.tree.map`` does. A BlockArray would copy each result whole to one device."""

    def mapped(node: PyTree) -> PyTree:
        if not (isinstance(node, BlockArray) and is_sharded(node)):
            return jax.tree.map(function, node)
        return BlockArray(Layout.of(node).placed([*map(function, node)]))

    return jax.tree.map(mapped, tree, is_leaf=lambda node: isinstance(node, BlockArray))


def hollow(like: PyTree) -> PyTree:
    """Return zeros with the shapes and types of `like`, in as little memory as possible."""
    return mapped_on_host(lambda leaf: hollow_of(leaf.shape, leaf.dtype), like)


def on_host(tree: T) -> T:
    """Fetch a few numbers or a small table, from whichever processes hold them."""

    def replicated(leaf: PyTree) -> PyTree:
        return Layout.of(leaf).replicating().placed(leaf) if is_sharded(leaf) else leaf

    if is_traced(tree):
        return tree
    return jax.device_get(jax.tree.map(replicated, tree) if is_sharded(tree) else tree)


def _partition(spec: Sequence[Names]) -> PartitionSpec:
    """Write a spec as JAX does for a program's results, since another way would compile anew."""
    entries = [names[0] if len(names) == 1 else names or None for names in spec]
    while entries and entries[-1] is None:
        entries.pop()
    return PartitionSpec(*entries)


def _is_on_a_mesh(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array) or is_traced(leaf):
        return False
    return isinstance(leaf.sharding, NamedSharding) and leaf.sharding.mesh.size > 1


def _model(array: jax.Array) -> Model:
    assert isinstance(array.sharding, NamedSharding)
    sizes = array.sharding.mesh.shape
    entries = [*array.sharding.spec, *[None] * array.ndim][: array.ndim]
    spec = [tuple(name for name in jax.tree.leaves(entry) if sizes[name] > 1) for entry in entries]
    return Model(array.shape, tuple(spec))


def _least_large(model: Model) -> float:
    return min(_LARGE, _LARGE_SHARE * math.prod(model.shape))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _evaluate(
    layout: Layout,
    function: Callable[..., T],
    settings: tuple[tuple[str, Hashable], ...],
    arrays: PyTree,
) -> T:
    return layout.constrained(function(*arrays, **dict(settings)))


def _call(function: Callable[..., T], *arrays: PyTree) -> T:
    return function(*arrays)


def _sampled(array: jax.Array, layout: Layout, stride: int) -> jax.Array:
    spec = layout.spec(array.shape)
    return layout.by_blocks(lambda block: block.ravel()[::stride], array, spec, (sum(spec, ()),))


def _unchanged(array: jax.Array) -> jax.Array:
    return array
