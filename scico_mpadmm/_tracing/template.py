"""A computation without its constants, and running it.

Two problems that differ only in their constants have equal templates, and share a program.
"""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive

from .._control import is_outermost
from .._fusion import row_major
from .._sharding import WHOLE, Layout
from .._steps.transforms import fft_on_shards
from .._sums import summed
from .._types import Array, Flag
from . import convolution
from .derivatives import GUARDED

_CALLBACKS = {"pure_callback", "io_callback"}

#: The number under which a value is kept while a template runs.
Register = int
#: The parameters of a primitive, which are whatever JAX has put there.
Parameters = dict[str, Any]
#: For some registers, ``function(register, primitive, *operands)`` that computes it instead.
Replacements = Mapping[Register, Callable[..., jax.Array]]
_Body = Callable[..., list[Array]]


class Block(NamedTuple):
    """A function: the whole computation, or the body of a loop or a branch in it."""

    inputs: tuple[Register, ...]
    instructions: tuple["Instruction", ...]
    outputs: tuple[Register, ...]


@dataclass(frozen=True)
class Instruction:
    """One operation. Its parameters are compared by `key`, which is equal only if they are."""

    primitive: Primitive
    parameters: Parameters = field(compare=False)
    key: Hashable
    operands: tuple[Register, ...]
    results: tuple[Register, ...]
    bodies: tuple[Block, ...]


@dataclass(frozen=True)
class Template:
    """A computation without its constants.

    Attributes:
        block: The instructions.
        arrays: The register of each constant array.
        numbers: The registers of the numbers, which are packed into a vector for each type.
        fixed: The register, type and bytes of each number that is part of the template.
        differentiable: Whether it keeps custom derivatives, and guards the others against NaN.
        substitutes: Whether faster forms may take the place of its operations.
        layout: That of the arrays, whose FFTs are taken without gathering them.
    """

    block: Block
    arrays: tuple[Register, ...]
    numbers: tuple[tuple[Register, ...], ...]
    fixed: tuple[tuple[Register, np.dtype, bytes], ...]
    differentiable: bool
    substitutes: bool
    layout: Layout = WHOLE

    def __hash__(self) -> int:
        return hash((len(self.block.instructions), self.block.outputs, self.arrays, self.numbers))

    @functools.cached_property
    def has_loops(self) -> bool:
        """Whether it has control flow, or a primitive of our own, such as a projector."""
        return any(
            step.bodies or not hasattr(jax.lax, f"{step.primitive.name}_p")
            for step in self.block.instructions
        )

    @functools.cached_property
    def hides_code(self) -> bool:
        """Whether an operation other than a scatter carries a trace that was not taken apart."""
        return any(
            isinstance(leaf, Jaxpr | ClosedJaxpr)
            for step in _instructions(self.block)
            if not step.primitive.name.startswith("scatter")
            for leaf in jax.tree.leaves(list(step.parameters.values()))
        )

    @functools.cached_property
    def calls_back(self) -> bool:
        """Whether it calls Python functions as it runs, as ASTRA's projectors do."""
        return any(name in _CALLBACKS for name in _primitive_names(self.block))

    @functools.cached_property
    def runs_python(self) -> bool:
        """Whether it does so in any way, if only to print."""
        names = _primitive_names(self.block)
        return any(name.startswith("debug_") or "callback" in name for name in names)

    @functools.cached_property
    def is_formula(self) -> bool:
        """Whether it takes a set number of operations, and runs no code besides."""
        return not self.runs_python and "while" not in _primitive_names(self.block)

    def evaluate(
        self, constants: Sequence[Array], *args: Array, replaced: Replacements | None = None
    ) -> list[Array]:
        """Compute the outputs from the constants that came with this or an equal template."""
        registers = {r: np.frombuffer(data, dtype)[0] for r, dtype, data in self.fixed}
        count = len(self.arrays)
        registers.update(zip(self.arrays, constants[:count], strict=True))
        for group, vector in zip(self.numbers, constants[count:], strict=True):
            for i, register in enumerate(group):
                registers[register] = jax.lax.index_in_dim(vector, i, keepdims=False)
        return self._run(self.block, registers, replaced or {}, *args)

    def _run(
        self, block: Block, outer: dict[Register, Array], replaced: Replacements, *args: Array
    ) -> list[Array]:
        registers = outer | dict(zip(block.inputs, args, strict=True))
        for step in block.instructions:
            values = [registers[r] for r in step.operands]
            answer: Sequence[Array]
            if step.bodies:
                bodies = [functools.partial(self._run, body, registers, {}) for body in step.bodies]
                if step.primitive.name == "while":
                    answer = _while(step.parameters, bodies, values, is_pure=not self.calls_back)
                else:
                    answer = _CONTROL_FLOW[step.primitive.name](step.parameters, bodies, values)
            elif step.results and step.results[0] in replaced:
                answer = [replaced[step.results[0]](step.results[0], step.primitive, *values)]
            else:
                answer = self._perform(step, values)
            registers.update(zip(step.results, answer, strict=True))
        return [registers[r] for r in block.outputs]

    def _perform(self, step: Instruction, values: list[Array]) -> Sequence[Array]:
        """Perform one operation, in a safer or a faster form if there is one."""
        primitive, parameters = step.primitive, step.parameters
        if self.differentiable and primitive.name in GUARDED:
            return [GUARDED[primitive.name](*values)]
        if self.substitutes and convolution.is_plain(primitive, parameters, values):
            return [convolution.by_shifts(parameters, *values)]
        if primitive.name == "pure_callback" and is_outermost():
            return _called_directly(parameters, values)
        if _is_sum_of_floats(primitive, values):
            return [summed(values[0], parameters["axes"])]
        if primitive is jax.lax.fft_p and self.layout.mesh is not None:
            return [fft_on_shards(self.layout, values[0], **parameters)]
        if _factorises(primitive):
            return [row_major(v) for v in _bind(step, [row_major(v) for v in values])]
        return _bind(step, values)


def _instructions(block: Block) -> Iterator[Instruction]:
    for step in block.instructions:
        yield step
        for body in step.bodies:
            yield from _instructions(body)


def _primitive_names(block: Block) -> list[str]:
    return [step.primitive.name for step in _instructions(block)]


def _is_sum_of_floats(primitive: Primitive, values: Sequence[Array]) -> bool:
    return primitive is jax.lax.reduce_sum_p and jnp.issubdtype(values[0].dtype, np.inexact)


def _factorises(primitive: Primitive) -> bool:
    """Tell whether a primitive may call LAPACK."""
    return hasattr(jax.lax.linalg, f"{primitive.name}_p") or "linear_solve" in primitive.name


def _called_directly(parameters: Parameters, values: Sequence[Array]) -> list[Array]:
    results = parameters["callback"](*map(jnp.asarray, values))
    pairs = zip(results, parameters["result_avals"], strict=True)
    return [jnp.asarray(np.array(result, like.dtype)) for result, like in pairs]


def _bind(step: Instruction, values: Sequence[Array]) -> Sequence[Array]:
    bound = step.primitive.get_bind_params(step.parameters)
    functions, parameters = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    answer = step.primitive.bind(*functions, *values, **parameters)
    return answer if step.primitive.multiple_results else [answer]


def _cond(parameters: Parameters, bodies: Sequence[_Body], values: list[Array]) -> list[Array]:
    index, *operands = values
    return jax.lax.switch(index, bodies, *operands)


def _while(
    parameters: Parameters, bodies: Sequence[_Body], values: list[Array], is_pure: bool
) -> list[Array]:
    """Run a loop. One that `is_pure` also ends once it changes nothing, as it never would again.

    That is what becomes of a loop to a tolerance that round-off forbids.
    """
    test_end = parameters["cond_nconsts"]
    body_end = test_end + parameters["body_nconsts"]
    test = functools.partial(bodies[0], *values[:test_end])
    body = functools.partial(bodies[1], *values[test_end:body_end])
    start = values[body_end:]
    counts_rounds = any(jnp.issubdtype(jnp.result_type(v), np.integer) for v in start)
    if counts_rounds or not is_pure:
        return jax.lax.while_loop(lambda carry: test(*carry)[0], lambda carry: body(*carry), start)

    def advance(state: tuple[list[Array], Flag]) -> tuple[list[Array], Flag]:
        new = body(*state[0])
        changes = [jnp.any(a != b) for a, b in zip(new, state[0], strict=True)]
        return new, jnp.any(jnp.array(changes))

    first: tuple[list[Array], Flag] = start, True
    return jax.lax.while_loop(lambda state: state[1] & test(*state[0])[0], advance, first)[0]


def _scan(parameters: Parameters, bodies: Sequence[_Body], values: list[Array]) -> list[Array]:
    constants = values[: parameters["num_consts"]]
    rest = values[len(constants) :]
    carried = parameters["num_carry"]

    def body(carry: list[Array], inputs: list[Array]) -> tuple[list[Array], list[Array]]:
        outputs = bodies[0](*constants, *carry, *inputs)
        return outputs[:carried], outputs[carried:]

    options = {key: parameters[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(body, rest[:carried], rest[carried:], **options)
    return [*carry, *stacked]


_CONTROL_FLOW = {"cond": _cond, "scan": _scan}
