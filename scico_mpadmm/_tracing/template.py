"""Splitting a JAX trace into a template, which says what is computed, and its constants.

Arrays and floating-point numbers are taken out at every depth, also from inner ``jax.jit`` calls
and control flow. Two problems that differ only in those have equal templates, and share a program.
Whatever cannot be taken out counts by its value, so equal templates always compute the same.
"""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from .._control import is_traced
from .derivatives import GUARDED
from .layout import factorises, row_major

_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
_CALLS_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr"}
_CALLBACKS = {"pure_callback", "io_callback"}
_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}

#: ``substitute(equation, values)`` is given the operands' values, ``None`` where not constant. It
#: may return a function that computes the same from the operands that are not.
Substitute = Callable[[Any, Sequence[Any]], Callable[..., Any] | None]
#: For some registers, ``function(register, primitive, *operands)`` that computes it instead.
Replacements = Mapping[int, Callable[..., Any]]


class _Block(NamedTuple):
    inputs: tuple[int, ...]  # registers, as all these numbers are
    instructions: tuple["_Instruction", ...]
    outputs: tuple[int, ...]


class _Instruction(NamedTuple):
    primitive: Any
    settings: "_Settings"
    operands: tuple[int, ...]
    results: tuple[int, ...]
    bodies: tuple[_Block, ...]


class _Settings:
    """The parameters of a primitive, compared by value."""

    def __init__(self, values: dict[str, Any]) -> None:
        self.values, self._key = values, _key(values)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Settings) and self._key == other._key


@dataclass(frozen=True)
class Template:
    """A computation without its constants.

    Attributes:
        block: The instructions.
        arrays: The register of each constant array.
        numbers: The registers of the numbers, which are packed into a vector for each type.
        fixed: The register, type and bytes of each number that is part of the template.
        differentiable: Whether it keeps custom derivatives, and guards the others against NaN.
    """

    block: _Block
    arrays: tuple[int, ...]
    numbers: tuple[tuple[int, ...], ...]
    fixed: tuple[tuple[int, np.dtype, bytes], ...]
    differentiable: bool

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
    def calls_back(self) -> bool:
        """Whether it calls Python functions as it runs, as ASTRA's projectors do."""
        return any(name in _CALLBACKS for name in _primitive_names(self.block))

    def evaluate(
        self, constants: Sequence[Any], *args: Any, replaced: Replacements | None = None
    ) -> list[Any]:
        """Compute the outputs from the constants that came with this or an equal template."""
        registers = {r: np.frombuffer(data, dtype)[0] for r, dtype, data in self.fixed}
        registers.update(zip(self.arrays, constants, strict=False))
        for group, vector in zip(self.numbers, constants[len(self.arrays) :], strict=True):
            for i, register in enumerate(group):
                registers[register] = jax.lax.index_in_dim(vector, i, keepdims=False)
        return self._run(self.block, registers, args, replaced or {})

    def _run(
        self, block: _Block, outer: dict[int, Any], args: Sequence[Any], replaced: Replacements
    ) -> list[Any]:
        registers = outer | dict(zip(block.inputs, args, strict=True))
        for primitive, settings, operands, results, bodies in block.instructions:
            values = [registers[r] for r in operands]
            if bodies:
                calls = [lambda *a, body=body: self._run(body, registers, a, {}) for body in bodies]
                answer = _control_flow(primitive.name, settings.values, calls, values)
            elif results and results[0] in replaced:
                answer = [replaced[results[0]](results[0], primitive, *values)]
            elif self.differentiable and primitive.name in GUARDED:
                answer = [GUARDED[primitive.name](*values)]
            elif factorises(primitive):
                values = [*map(row_major, values)]
                answer = [*map(row_major, _bind(primitive, settings.values, values))]
            else:
                answer = _bind(primitive, settings.values, values)
            registers.update(zip(results, answer, strict=True))
        return [registers[r] for r in block.outputs]


def _primitive_names(block: _Block) -> Iterator[str]:
    for step in block.instructions:
        yield step.primitive.name
        for body in step.bodies:
            yield from _primitive_names(body)


def split(
    trace: ClosedJaxpr, differentiable: bool, substitute: Substitute | None
) -> tuple[Template, list[Any]]:
    """Return the template of `trace`, and its constants, which may be the user's own arrays."""
    builder = _Builder(differentiable, substitute)
    block = builder.block(trace)
    groups = builder.numbers.items()
    template = Template(
        block,
        tuple(builder.arrays),
        tuple(tuple(group) for _, group in groups),
        tuple(builder.fixed),
        differentiable,
    )
    vectors = [np.array(list(group.values()), dtype) for dtype, group in groups]
    return template, [*builder.arrays.values(), *vectors]


@dataclass
class _Constant:
    value: Any
    is_number: bool
    register: int | None = None


class _Builder:
    """Rewrites a trace with its calls inlined. An operand is a register or a ``_Constant``."""

    def __init__(self, differentiable: bool, substitute: Substitute | None) -> None:
        self.calls = _CALLS if differentiable else _CALLS | _CALLS_WITH_RULES
        self.substitute = substitute
        self.arrays: dict[int, Any] = {}
        self.numbers: dict[np.dtype, dict[int, Any]] = {}
        self.fixed: list[tuple[int, np.dtype, bytes]] = []
        self.count = 0

    def block(self, trace: ClosedJaxpr) -> _Block:
        inputs = self._registers(len(trace.jaxpr.invars))
        instructions: list[_Instruction] = []
        outputs = self._inline(trace, inputs, instructions)
        return _Block(inputs, tuple(instructions), tuple(map(self._place, outputs)))

    def _inline(self, trace: Any, args: Sequence[Any], out: list[_Instruction]) -> list[Any]:
        jaxpr, constants = getattr(trace, "jaxpr", trace), getattr(trace, "consts", ())
        known = dict(zip(jaxpr.invars, args, strict=True))
        for variable, value in zip(jaxpr.constvars, constants, strict=True):
            if not isinstance(value, jax.Array):
                value = np.asarray(value, variable.aval.dtype)
            known[variable] = _Constant(value, False)

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                like: Any = atom.aval
                return _Constant(np.asarray(atom.val, like.dtype), not like.shape)
            return known[atom]

        for equation in _needed(jaxpr):
            results = self._add(equation, [read(atom) for atom in equation.invars], out)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(self, equation: Any, operands: list[Any], out: list[_Instruction]) -> Sequence[Any]:
        name, settings = equation.primitive.name, dict(equation.params)
        values = [v.value if isinstance(v, _Constant) else None for v in operands]
        values = [None if is_traced(value) else value for value in values]
        if self.substitute and (function := self.substitute(equation, values)):
            free = [i for i, value in enumerate(values) if value is None]
            trace = jax.make_jaxpr(function)(*(equation.invars[i].aval for i in free))
            return self._inline(trace, [operands[i] for i in free], out)
        if name in self.calls:
            (inner,) = (v for v in settings.values() if isinstance(v, Jaxpr | ClosedJaxpr))
            return self._inline(inner, operands, out)
        bodies: list[_Block] = []
        if name in _BODIES and (name != "scan" or "num_carry" in settings):
            for traces in map(settings.pop, _BODIES[name]):
                bodies += map(self.block, traces if isinstance(traces, tuple) else [traces])
        # An exponent decides which instructions are best, and an integer may be a weight.
        to_float = np.dtype(settings.get("new_dtype", int)).kind in "fc"
        registers = [
            self._place(v, keep=name == "pow" and i == 1, free=to_float)
            for i, v in enumerate(operands)
        ]
        results = self._registers(len(equation.outvars))
        step = equation.primitive, _Settings(settings), tuple(registers), results, tuple(bodies)
        out.append(_Instruction(*step))
        return results

    def _place(self, operand: Any, keep: bool = False, free: bool = False) -> int:
        if not isinstance(operand, _Constant):
            return operand
        if operand.register is not None:
            return operand.register
        (register,), value = self._registers(1), operand.value
        if not operand.is_number:
            self.arrays[register], operand.register = value, register
        elif not keep and (free or value.dtype.kind in "fc") and value != 0:
            self.numbers.setdefault(value.dtype, {})[register] = value
        else:
            self.fixed.append((register, value.dtype, value.tobytes()))
        return register

    def _registers(self, count: int) -> tuple[int, ...]:
        self.count += count
        return tuple(range(self.count - count, self.count))


def _needed(jaxpr: Jaxpr) -> list[Any]:
    """Return the equations that have an effect, or that the results depend on."""
    live, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _bind(primitive: Any, settings: dict[str, Any], values: Sequence[Any]) -> Sequence[Any]:
    bound = primitive.get_bind_params(settings)
    functions, settings = bound if isinstance(bound, tuple) else ((), bound)  # by JAX's version
    answer = primitive.bind(*functions, *values, **settings)
    return answer if primitive.multiple_results else [answer]


def _control_flow(name: str, settings: dict[str, Any], bodies: list[Any], values: list[Any]) -> Any:
    if name == "cond":
        return jax.lax.switch(values[0], bodies, *values[1:])
    if name == "while":
        a, b = settings["cond_nconsts"], settings["cond_nconsts"] + settings["body_nconsts"]
        return jax.lax.while_loop(
            lambda carry: bodies[0](*values[:a], *carry)[0],
            lambda carry: bodies[1](*values[a:b], *carry),
            values[b:],
        )
    a, carried = settings["num_consts"], settings["num_carry"]

    def body(carry: list[Any], inputs: list[Any]) -> tuple[list[Any], list[Any]]:
        outputs = bodies[0](*values[:a], *carry, *inputs)
        return outputs[:carried], outputs[carried:]

    options = {key: settings[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = jax.lax.scan(body, values[a : a + carried], values[a + carried :], **options)
    return [*carry, *stacked]


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, obj: Any) -> None:
        self.obj = obj

    def __hash__(self) -> int:
        return id(self.obj)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.obj is other.obj


def _key(value: Any) -> Any:
    """Reduce a primitive's parameter to something that is equal only for equal parameters."""
    if isinstance(value, ClosedJaxpr):
        return _key(split(value, True, None)), _key(value.in_avals)
    if isinstance(value, Jaxpr) and not value.constvars:
        return _key(ClosedJaxpr(value, ()))
    if isinstance(value, dict):
        return _key(list(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    try:
        if isinstance(value, np.ndarray | jax.Array):
            return value.dtype, value.shape, hashlib.sha1(np.asarray(value).tobytes()).digest()
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value
