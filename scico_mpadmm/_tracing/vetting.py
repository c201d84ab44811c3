"""Deciding whether a trace can stand for a function, and making it if so."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from .._control import is_traced
from .._machine import usable_cores
from .._sharding import WHOLE, Layout
from .._trees import same
from .._types import Array, PyTree
from .part import Part, Plain, Request, interpreted, trace
from .reach import Reach
from .split import Substitute
from .trial import Trial, rehearse, rehearse_in_outline

_SIDE_EFFECTS = "has side effects, which compiling would drop"


class Mode(NamedTuple):
    """How the parts of one problem are traced.

    Attributes:
        trusting: Whether the user has promised that their code is free of side effects.
        transformed: Whether the parts are used inside one of JAX's transformations.
        can_unroll: Whether they can run as plain Python even there.
        substitute: Offers faster equivalents for operations in a trace.
        rebuilders: The library classes whose instances build and keep things for each new shape.
        self_contained: The attributes that a first call builds without using its arguments.
        layout: That of the arrays which the parts are tried on.
    """

    trusting: bool = False
    transformed: bool = False
    can_unroll: bool = False
    substitute: Substitute | None = None
    rebuilders: tuple[type, ...] = ()
    self_contained: frozenset[str] = frozenset()
    layout: Layout = WHOLE

    @property
    def can_wait(self) -> bool:
        """Whether a part may run as plain Python until more is known of it."""
        return not self.trusting and (self.can_unroll or not self.transformed)


class Vetted(NamedTuple):
    """A part, with what was found out on the way.

    Attributes:
        part: The part.
        reach: All that its code can reach.
        trial: The trial of that code, if it has any means of writing.
        substituted: Whether a faster operation is in the trace.
    """

    part: Part | Plain
    reach: Reach
    trial: Trial | None = None
    substituted: bool = False


def vet(request: Request, mode: Mode, earlier: Trial | None, first: bool) -> Vetted:
    """Trace a function, unless its code does something that a trace would leave out.

    Args:
        request: The function.
        mode: How to trace it.
        earlier: A trial of the same function, whose outcome still counts.
        first: Whether it has not been vetted before.
    """
    reach = Reach(request.function, request.owner)
    if reason := _objection(reach, mode):
        return Vetted(_plain(request, reach, reason), reach)

    trial = None
    if reach.may_write:
        trial = earlier or Trial(request.function, request.owner)
        if trial.chances and mode.can_wait and request.counted:
            waiting = _plain(request, reach, "may have side effects, which a call will show")
            return Vetted(replace(waiting, function=trial), reach, trial)
        trial.decide(request.examples, mode.layout)
        if not (mode.trusting or trial.passed):
            return Vetted(_plain(request, reach, _SIDE_EFFECTS), reach, trial)
        reach = Reach(request.function, request.owner)  # with whatever those calls have built
    elif reach.yet_to_build - mode.self_contained or not reach.kinds.isdisjoint(mode.rebuilders):
        rehearse(request.call, request.examples, mode.layout)
        reach = Reach(request.function, request.owner)
    elif reach.yet_to_build:
        rehearse_in_outline(request.call, request.examples)
        reach = Reach(request.function, request.owner)
    return _traced(request, mode, reach, first)._replace(trial=trial)


def _objection(reach: Reach, mode: Mode) -> str:
    """Say what rules a trace out before the function has been called at all."""
    if not mode.trusting and reach.veto:
        return reach.veto
    if mode.can_wait and reach.culprit and reach.messenger:
        return f"uses {reach.messenger}, which has side effects"
    if mode.can_wait and reach.may_write and mode.layout.spans_processes:
        return "may have side effects, on which the processes could disagree"
    if mode.can_wait and reach.unknown:
        return f"uses {reach.unknown}, which this release cannot check for side effects"
    return ""


def _traced(request: Request, mode: Mode, reach: Reach, first: bool) -> Vetted:
    """Trace a function, and give the trace up if making it shows that it cannot be relied on."""
    try:
        part, substituted = _trace_patiently(request, mode.substitute)
        if not mode.trusting and reach.snapshot.changed():
            return Vetted(_plain(request, reach, _SIDE_EFFECTS), reach)
        doubtful = first and reach.culprit and not mode.trusting
        if doubtful and _differ(part, _trace_patiently(request, mode.substitute)[0]):
            return Vetted(_plain(request, reach, "does something else in each call"), reach)
    except Exception as error:
        detail = str(error).strip().partition("\n")[0]
        obstacle = f"{request.name} cannot be traced ({type(error).__name__}: {detail})"
        return Vetted(Plain(request.call, obstacle, bool(reach.culprit), type(error)), reach)
    # On one core a program would wait for itself, and one call an iteration is not worth a new one.
    is_better_plain = part.template.calls_back and (request.counted or _may_have_one_core(mode))
    if is_better_plain and not (mode.trusting or mode.transformed):
        function = partial(interpreted, request._replace(examples=()))
        return Vetted(Plain(function, f"{request.name} calls back to Python"), reach)
    # A part that is kept needs constants which the user cannot change under it.
    constants = [v if isinstance(v, jax.Array) else np.array(v) for v in part.constants]
    return Vetted(replace(part, constants=constants), reach, substituted=substituted)


def _trace_patiently(request: Request, substitute: Substitute | None) -> tuple[Part, bool]:
    """Return a trace, and whether any operation in it has been substituted."""
    substitutes = []

    def noted(equation: JaxprEqn, values: Sequence[Array | None]) -> Callable[..., PyTree] | None:
        assert substitute is not None
        function = substitute(equation, values)
        substitutes.append(function)
        return function

    try:
        part = trace(request, substitute and noted)
    except jax.errors.ConcretizationTypeError:
        # The value asked for may be a constant's, such as a shape held in JAX arrays.
        with jax.ensure_compile_time_eval():
            part = trace(request, substitute and noted)
    return part, any(substitutes)


def _plain(request: Request, reach: Reach, reason: str) -> Plain:
    obstacle = f"{request.name} runs as plain Python: {reach.culprit or 'it'} {reason}"
    return Plain(request.call, obstacle, meddles=bool(reach.culprit))


def _may_have_one_core(mode: Mode) -> bool:
    """Tell whether XLA has one thread, which would wait for itself to hand a callback an array."""
    return (usable_cores() == 1 or mode.layout.spans_processes) and jax.default_backend() == "cpu"


def _differ(a: Part, b: Part) -> bool:
    """Tell whether two traces differ in anything that can be compared."""
    if is_traced(a):
        return False
    if a.template.differentiable:  # whose custom derivatives are new objects in each trace
        return not same(a.constants, b.constants)
    return not same(a, b)
