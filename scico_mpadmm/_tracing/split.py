"""Splitting a JAX trace into a template, which says what is computed, and its constants.

Arrays and floating-point numbers are taken out at every depth, also from inner ``jax.jit`` calls
and control flow. Whatever cannot be taken out counts by its value, so equal templates always
compute the same.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .._control import is_traced
from .._trees import is_sharded
from .._types import Array, PyTree
from .template import Block, Instruction, Parameters, Register, Template

# By the names of JAX's primitives:
_CALLS = {"jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2"}
_CALLS_WITH_RULES = {"custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr"}
_BODIES = {"cond": ("branches",), "while": ("cond_jaxpr", "body_jaxpr"), "scan": ("jaxpr",)}

#: ``substitute(equation, values)`` is given the operands' values, ``None`` where not constant. It
#: may return a function that computes the same from the operands that are not.
Substitute = Callable[[JaxprEqn, Sequence[Array | None]], Callable[..., PyTree] | None]


def split(
    trace: ClosedJaxpr, differentiable: bool, substitute: Substitute | None
) -> tuple[Template, list[Array]]:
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
        substitutes=substitute is not None,
    )
    vectors = [np.array(list(group.values()), dtype) for dtype, group in groups]
    return template, [*builder.arrays.values(), *vectors]


@dataclass
class _Constant:
    value: Array
    is_number: bool
    register: Register | None = None


_Operand = Register | _Constant


class _Builder:
    """Rewrites a trace with its calls inlined, and collects its constants."""

    def __init__(self, differentiable: bool, substitute: Substitute | None) -> None:
        self.arrays: dict[Register, Array] = {}
        self.numbers: dict[np.dtype, dict[Register, Array]] = {}
        self.fixed: list[tuple[Register, np.dtype, bytes]] = []
        self._inlined = _CALLS if differentiable else _CALLS | _CALLS_WITH_RULES
        self._substitute = substitute
        self._count = 0

    def block(self, trace: ClosedJaxpr) -> Block:
        inputs = self._registers(len(trace.jaxpr.invars))
        instructions: list[Instruction] = []
        outputs = self._inline(trace, inputs, instructions)
        return Block(inputs, tuple(instructions), tuple(map(self._place, outputs)))

    def _inline(
        self, trace: ClosedJaxpr, args: Sequence[_Operand], out: list[Instruction]
    ) -> Sequence[_Operand]:
        """Append the instructions of `trace` to `out`, and return its results."""
        jaxpr = trace.jaxpr
        known = dict(zip(jaxpr.invars, args, strict=True))
        for variable, value in zip(jaxpr.constvars, trace.consts, strict=True):
            if not isinstance(value, jax.Array):
                value = np.asarray(value, _dtype(variable))
            known[variable] = _Constant(value, is_number=False)

        def read(atom: Var | Literal) -> _Operand:
            if isinstance(atom, Literal):
                value = np.asarray(atom.val, _dtype(atom))
                return _Constant(value, is_number=value.ndim == 0)
            return known[atom]

        for equation in _needed(jaxpr):
            results = self._add(equation, [read(atom) for atom in equation.invars], out)
            known.update(zip(equation.outvars, results, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def _add(
        self, equation: JaxprEqn, operands: list[_Operand], out: list[Instruction]
    ) -> Sequence[_Operand]:
        name = equation.primitive.name
        parameters = dict(equation.params)
        values = [_known_value(operand) for operand in operands]
        if self._substitute and (function := self._substitute(equation, values)):
            free = [i for i, value in enumerate(values) if value is None]
            trace = jax.make_jaxpr(function)(*(equation.invars[i].aval for i in free))
            return self._inline(trace, [operands[i] for i in free], out)
        if name in self._inlined:
            return self._inline(_callee(parameters), operands, out)

        bodies = self._take_bodies(name, parameters)
        becomes_float = np.dtype(parameters.get("new_dtype", int)).kind in "fc"
        registers = []
        for i, operand in enumerate(operands):
            is_exponent = name == "pow" and i == 1
            registers.append(self._place(operand, is_exponent, becomes_float))
        results = self._registers(len(equation.outvars))
        key = _key(parameters)
        out.append(Instruction(equation.primitive, parameters, key, (*registers,), results, bodies))
        return results

    def _take_bodies(self, name: str, parameters: Parameters) -> tuple[Block, ...]:
        """Remove the bodies of a loop or a branch from its parameters, and return them."""
        if name == "scan" and "num_carry" not in parameters:  # a form that a template cannot run
            return ()
        bodies: list[Block] = []
        for traces in map(parameters.pop, _BODIES.get(name, ())):
            bodies += map(self.block, traces if isinstance(traces, tuple) else [traces])
        return tuple(bodies)

    def _place(
        self, operand: _Operand, is_exponent: bool = False, becomes_float: bool = False
    ) -> Register:
        """Return the register of an operand, filing it among the constants if it is one."""
        if not isinstance(operand, _Constant):
            return operand
        if operand.register is not None:
            return operand.register
        (register,) = self._registers(1)
        value = operand.value
        if not operand.is_number:
            self.arrays[register] = value
            operand.register = register
            return register
        # An exponent or a zero decides which instructions are best. An integer may be a weight.
        is_weight = becomes_float or value.dtype.kind in "fc"
        if is_weight and not is_exponent and value != 0:
            self.numbers.setdefault(value.dtype, {})[register] = value
        else:
            self.fixed.append((register, value.dtype, value.tobytes()))
        return register

    def _registers(self, count: int) -> tuple[Register, ...]:
        self._count += count
        return tuple(range(self._count - count, self._count))


def _dtype(atom: Var | Literal) -> np.dtype:
    return atom.aval.dtype  # type: ignore[attr-defined]


def _known_value(operand: _Operand) -> Array | None:
    if isinstance(operand, _Constant) and not is_traced(operand.value):
        return operand.value
    return None


def _callee(parameters: Parameters) -> ClosedJaxpr:
    (inner,) = (value for value in parameters.values() if isinstance(value, Jaxpr | ClosedJaxpr))
    return inner if isinstance(inner, ClosedJaxpr) else ClosedJaxpr(inner, ())


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the equations that have an effect, or that the results depend on."""
    live = set(map(id, jaxpr.outvars))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, obj: object) -> None:
        self.obj = obj

    def __hash__(self) -> int:
        return id(self.obj)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.obj is other.obj


def _key(value: object) -> Hashable:
    """Reduce a primitive's parameter to something that is equal only for equal parameters."""
    if isinstance(value, ClosedJaxpr):
        return _key(split(value, True, None)), _key(value.in_avals)
    if isinstance(value, Jaxpr) and not value.constvars:
        return _key(ClosedJaxpr(value, ()))
    if isinstance(value, dict):
        return _key(list(value.items()))
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, jax.Array) and is_sharded(value):
        return _Identity(value)
    try:
        if isinstance(value, np.ndarray | jax.Array):
            return value.dtype, value.shape, hashlib.sha1(np.asarray(value).tobytes()).digest()
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value
