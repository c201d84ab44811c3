"""Problems whose arrays can be divided among devices, and ways to see what each device is given."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from unittest import mock

import jax
import numpy as np
import scipy.ndimage
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled
from numpy.typing import DTypeLike
from scico import functional, linop, loss
from scico.optimize.admm import LinearSubproblemSolver

from scico_mpadmm._core import program

Shape = tuple[int, ...]
#: The entries of a ``PartitionSpec``, or ``None`` for one device.
Spec = tuple[str | tuple[str, ...] | None, ...] | None
Arguments = dict[str, object]

_COLLECTIVES = "all-gather|all-to-all|all-reduce|collective-permute"


def sharding(*spec: str | tuple[str, ...] | None) -> NamedSharding:
    """Divide all devices into as many axes as the spec names: one, or else two."""
    names = sorted(jax.tree.leaves(spec))
    devices = np.array(jax.devices()).reshape([2] * (len(names) - 1) + [-1])
    return NamedSharding(Mesh(devices, names), PartitionSpec(*spec))


def put(array: np.ndarray, spec: Spec) -> jax.Array:
    if spec is None:
        return jax.device_put(array)
    return jax.make_array_from_callback(array.shape, sharding(*spec), lambda index: array[index])


def noisy_ball(shape: Shape, blur: float = 0.0) -> np.ndarray:
    radius = np.sqrt(sum(v**2 for v in np.ix_(*(np.linspace(-1, 1.2, n) for n in shape))))
    ball = scipy.ndimage.gaussian_filter(np.float32(radius < 0.7), blur)
    return ball + 0.05 * np.random.default_rng(0).standard_normal(shape, np.float32)


def kernel(ndim: int) -> np.ndarray:
    taps = np.prod(np.meshgrid(*[[1, 2, 1.5]] * ndim), axis=0)
    return np.float32(taps / taps.sum())


def with_tv(
    f: loss.Loss, weight: float, shape: Shape, dtype: DTypeLike = np.float32, **edges: object
) -> Arguments:
    D = linop.FiniteDifference(shape, dtype, **edges)
    norm = functional.L21Norm() if edges else functional.L1Norm()
    solver = LinearSubproblemSolver()
    return {"f": f, "g_list": [weight * norm], "C_list": [D], "subproblem_solver": solver}


def denoising(shape: Shape, spec: Spec) -> Arguments:
    return with_tv(loss.SquaredL2Loss(put(noisy_ball(shape), spec)), 0.1, shape, append=0)


def periodic_deconvolution(shape: Shape, spec: Spec) -> Arguments:
    A = linop.CircularConvolve(kernel(len(shape)), shape)
    f = loss.SquaredL2Loss(put(noisy_ball(shape, 1), spec), A)
    return with_tv(f, 0.03, shape, circular=True)


def bounded_deconvolution(shape: Shape, spec: Spec) -> Arguments:
    A = linop.Convolve(kernel(len(shape)), shape, mode="same")
    f = loss.SquaredL2Loss(put(noisy_ball(shape, 1), spec), A)
    problem = with_tv(f, 0.03, shape, append=0)
    problem["g_list"].append(functional.NonNegativeIndicator())
    problem["C_list"].append(linop.Identity(shape))
    return problem


MAIN = denoising, periodic_deconvolution, bounded_deconvolution


@contextmanager
def compiled_loops() -> Iterator[Callable[[], list[Compiled]]]:
    """Yield a function that returns the compiled form of each loop that has been called."""
    lowered, compiled = {}, program.compiled

    def watched(options: object) -> Callable[..., object]:
        def run(*arguments: object) -> object:
            leaves = jax.tree.leaves(arguments[:2])
            kind = tuple((np.shape(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
            if kind not in lowered:
                lowered[kind] = compiled(options).lower(*arguments)
            return compiled(options)(*arguments)

        return run

    with mock.patch.object(program, "compiled", watched):
        yield lambda: [loop.compile() for loop in lowered.values()]


def memory(loop: Compiled) -> int:
    """Return the bytes that a compiled program needs on each device, by XLA's own analysis."""
    usage = loop.memory_analysis()
    fresh = usage.temp_size_in_bytes + usage.output_size_in_bytes - usage.alias_size_in_bytes
    return usage.argument_size_in_bytes + fresh


def collectives(text: str) -> Iterator[tuple[str, int]]:
    """Yield the name of each exchange in a program, and the bytes that a device has from it."""
    for types, name in re.findall(rf"= (\S+|\(.*?\)) ({_COLLECTIVES})(?:-start)?\(", text):
        size = 0
        for bits, shape in re.findall(r"[a-z](\d*)\[([\d,]*)\]", types):
            size += int(bits or 8) // 8 * math.prod(int(n) for n in shape.split(",") if n)
        yield name, size


@contextmanager
def host_reads() -> Iterator[list[int]]:
    """Collect the size of each sharded array that is put together on the host."""
    sizes, kind = [], type(jax.device_put(0))
    value = kind._value

    def watched(array: jax.Array) -> np.ndarray:
        if len(array.sharding.device_set) > 1:
            sizes.append(array.size)
        return value.fget(array)

    with mock.patch.object(kind, "_value", property(watched)):
        yield sizes
