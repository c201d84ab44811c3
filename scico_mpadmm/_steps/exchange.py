"""Transforming a sharded array, by exchanging which of its axes are divided.

XLA would gather an array to take its FFT. A transform is one along each axis in turn, so it can be
taken in two stages: along the axes that each device has whole and then, after an all-to-all
exchange, along the others. The spectrum stays as that leaves it, padded to divide evenly.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax

from .._fusion import row_major
from .._machine import ffts_share_threads, usable_cores
from .._sharding import Layout, Model, Names, Spec
from .._trees import numpy_for
from .._types import Array

#: Axes, counted from the end.
Axes = tuple[int, ...]
#: Acts on an array along each of the axes that it is given, which are whole.
Separable = Callable[[Array, Axes], Array]

_THREADS_A_DEVICE = 3  # with which they have been seen not to on a later one


class _Move(NamedTuple):
    """One axis of the mesh, which goes over from dividing one axis of the array to another."""

    name: str
    source: int
    target: int


class _Stage(NamedTuple):
    """Some moves, and the axes that are transformed after them."""

    moves: tuple[_Move, ...]
    axes: Axes


@dataclass(frozen=True)
class Route:
    """The stages of a transform, the first of which includes the last of its axes.

    Attributes:
        layout: That of the arrays.
        start: The shape and the spec of the array that is transformed.
        end: The spec of its spectrum.
        stages: The stages.
        multiples: For each axis, the number that its length must be a multiple of to be divided.
    """

    layout: Layout
    start: Model
    end: Spec
    stages: tuple[_Stage, ...]
    multiples: tuple[int, ...]

    @classmethod
    def of(cls, layout: Layout, shape: tuple[int, ...], axes: Axes) -> Route | None:
        """Return the route, or ``None`` if the array is whole or has no room to exchange axes."""
        specs = [layout.spec(shape)]
        if not (axes and any(specs[0])):
            return None
        stages = []
        left = axes
        cleared = axes[-1:]
        while left:
            spec = list(specs[-1])
            moves = _clear(layout, shape, spec, cleared, axes)
            if moves is None:
                return None
            stages.append(_Stage(moves, tuple(axis for axis in left if not spec[axis])))
            specs.append(tuple(spec))
            left = cleared = tuple(axis for axis in left if spec[axis])
        multiples = [math.lcm(*map(layout.count, names)) for names in zip(*specs, strict=True)]
        return cls(layout, Model(shape, specs[0]), specs[-1], tuple(stages), tuple(multiples))

    @property
    def spectral(self) -> Layout:
        """The layout of the spectrum, and of whatever multiplies it."""
        return Layout(self.layout.mesh, (Model(self.start.shape, self.end),))

    def forward(self, function: Separable, array: Array, padding: str = "constant") -> Array:
        """Apply a function stage by stage, to an array that is or broadcasts to the `start`."""
        if not self._is_divided(array):
            axes = tuple(sorted(axis for stage in self.stages for axis in stage.axes))
            return self._padded(function(array, axes), self._padded_in_the_end(), padding)

        def on_block(block: Array) -> Array:
            done: Axes = ()
            for moves, axes in self.stages:
                block = _exchanged(self._padded(block, done, padding), moves)
                block = row_major(function(row_major(_cropped(block, array.shape, axes)), axes))
                done = axes
            return block

        whole = self._padded(array, self._axes(), padding)
        return self.layout.by_blocks(on_block, whole, self.start.spec, self.end)

    def backward(
        self, function: Separable, spectrum: Array, own: Sequence[int], result: Sequence[int]
    ) -> Array:
        """Go the other way, given the spectrum's `own` shape without padding, and the result's."""

        def on_block(block: Array) -> Array:
            for moves, axes in reversed(self.stages):
                block = row_major(function(row_major(_cropped(block, own, axes)), axes))
                block = _exchanged(
                    self._padded(block, axes), [_Move(name, b, a) for name, a, b in reversed(moves)]
                )
            return block

        whole = self.layout.by_blocks(on_block, spectrum, self.end, self.start.spec)
        return _cropped(whole, result, self._axes())

    def _axes(self) -> Axes:
        return tuple(range(-len(self.multiples), 0))

    def _padded_in_the_end(self) -> Axes:
        return tuple(axis for axis in self._axes() if axis not in self.stages[-1].axes)

    def _is_divided(self, array: Array) -> bool:
        """Tell whether an array has all those axes in full that are ever divided."""
        divided = [axis for axis in self._axes() if self.multiples[axis] > 1]
        return array.ndim >= len(self.multiples) and all(array.shape[a] > 1 for a in divided)

    def _padded(self, array: Array, axes: Iterable[int], mode: str = "constant") -> Array:
        widths = [(0, 0)] * array.ndim
        for axis in axes:
            if -axis <= array.ndim and array.shape[axis] > 1:
                widths[axis] = 0, -array.shape[axis] % self.multiples[axis]
        return numpy_for(array).pad(array, widths, mode) if any(map(any, widths)) else array


def ffts_may_hang(layout: Layout) -> bool:
    """Tell whether simulated devices could leave XLA no thread for the FFTs that they wait for."""
    devices = layout.mesh.local_devices if layout.mesh else []
    if len(devices) < 2 or devices[0].platform != "cpu" or not ffts_share_threads():
        return False
    if layout.spans_processes:  # which must agree, whatever their machines
        return True
    asked = os.environ.get("PJRT_NPROC") or os.environ.get("NPROC") or ""
    threads = int(asked) if asked.isdigit() else usable_cores()
    return threads < _THREADS_A_DEVICE * len(devices)


def _clear(
    layout: Layout, shape: tuple[int, ...], spec: list[Names], cleared: Axes, transformed: Axes
) -> tuple[_Move, ...] | None:
    """Change `spec` to leave the `cleared` axes whole. Return the moves, if there is room."""
    moves = []
    for source in cleared:
        for name in reversed(spec[source]):
            others = [axis for axis in range(-len(shape), 0) if axis not in cleared]
            merits = []
            for axis in others:
                piece, rest = divmod(shape[axis], layout.count((*spec[axis], name)))
                is_even = not rest and axis != transformed[-1]  # which a real transform halves
                merits.append((piece > 0, is_even, axis not in transformed, piece, axis))
            if not merits or not max(merits)[0]:
                return None
            target = max(merits)[-1]
            spec[target] += (name,)
            moves.append(_Move(name, source, target))
        spec[source] = ()
    return tuple(moves)


def _exchanged(block: Array, moves: Iterable[_Move]) -> Array:
    for name, source, target in moves:
        block = jax.lax.all_to_all(
            block, name, target % block.ndim, source % block.ndim, tiled=True
        )
    return block


def _cropped(array: Array, shape: Sequence[int], axes: Axes) -> Array:
    ends = [shape[axis] if axis in axes else None for axis in range(-array.ndim, 0)]
    return array[tuple(map(slice, ends))]
