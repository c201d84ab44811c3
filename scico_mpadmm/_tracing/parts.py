"""The parts of a problem as JAX traced them, and tracing them again when they may have changed."""

import os
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._control import is_traced
from .._settings import users_settings
from .._trees import pytree, same, static
from .reach import Reach
from .template import Substitute, Template, split
from .trial import Trial, rehearse

_CHANGES_ALLOWED = 5  # of one part's template; past that, compiling costs more than it saves
_TEMPLATES_KEPT = 1024
_SIDE_EFFECTS = "has side effects, which compiling would drop"
_templates: dict[Template, Template] = {}  # equal ones are made identical, to compare quickly


@pytree
class Part:
    """A traced function. Its constants are arguments of any program that it is passed to."""

    constants: list[Any]
    template: Template = static()
    structure: Any = static()  # of the result
    inputs: tuple[jax.ShapeDtypeStruct, ...] = static()
    outputs: tuple[jax.ShapeDtypeStruct, ...] = static()

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self.structure, _evaluate(self, jax.tree.leaves(args)))


@jax.jit
def _evaluate(part: Part, leaves: list[Any]) -> list[Any]:
    args = [jnp.asarray(v, like.dtype) for v, like in zip(leaves, part.inputs, strict=True)]
    results = part.template.evaluate(part.constants, *args)
    return [jnp.asarray(v, like.dtype) for v, like in zip(results, part.outputs, strict=True)]


@dataclass(eq=False)
class Plain:
    """A function that runs as plain Python.

    Attributes:
        function: The function.
        obstacle: Why, naming the term.
        meddles: Whether it may change what other parts read.
    """

    function: Callable[..., Any]
    obstacle: str
    meddles: bool = False

    @property
    def on_trial(self) -> bool:
        """Whether its next call may show that it can be traced."""
        return isinstance(self.function, Trial) and self.function.chances > 0

    def __call__(self, *args: Any) -> Any:
        with users_settings():
            return self.function(*args)


class _Request(NamedTuple):
    """The arguments of :meth:`Parts.part`."""

    name: str
    owner: Any
    function: Callable[..., Any]
    examples: tuple[Any, ...]
    differentiable: bool
    counted: bool

    @property
    def call(self) -> Callable[..., Any]:
        return partial(self.function, self.owner)


@dataclass
class _Entry:
    owner: Any
    signature: tuple[Any, ...]  # the function first, and the arguments' types last
    part: Part | Plain
    reach: Reach | None
    trial: Trial | None
    stamp: int  # when it was last found to hold


class Parts:
    """The parts of one solver's problem.

    Args:
        jit: ``"auto"`` traces what has no side effects, ``True`` everything, and ``False`` nothing.

    Attributes:
        differentiable: Whether parts must be fit for differentiation.
        can_unroll: Whether parts can run as plain Python even inside JAX's transformations.
        doubts_adjoints: Whether an operator's own adjoint must be tested before it is used.
        substitute: Offers faster equivalents for operations in a trace.
    """

    def __init__(self, jit: bool | str) -> None:
        self.jit = jit
        self.differentiable = False
        self.can_unroll = False
        self.doubts_adjoints = False
        self.substitute: Substitute | None = None
        self._entries: dict[str, _Entry] = {}
        self._substituted: set[str] = set()
        self._changes: Counter[str] = Counter()
        self._stamp = self._retry_before = 0

    def suspect(self) -> None:
        """Note that the user's code has run, so that any part may have changed."""
        self._stamp += 1

    def retry(self) -> None:
        """Give the plain parts another chance, as the user may have mended them."""
        self._retry_before = self._stamp = self._stamp + 1

    def kinds(self, part: Any) -> set[type]:
        """Return the classes of SCICO's objects that `part` can reach."""
        return next(
            (e.reach.kinds for e in self._entries.values() if e.part is part and e.reach), set()
        )

    def reach_placeholders(self) -> bool:
        """Tell whether the code of any part can reach one of JAX's placeholders."""
        return any(entry.reach and entry.reach.has_placeholders for entry in self._entries.values())

    def substituted(self) -> list[str]:
        """Name the parts in which a faster operation has been substituted."""
        return [name for name in self._entries if name in self._substituted]

    def untraced(self, part: Any, obstacle: str) -> Any:
        """Return the function that `part` is the trace of."""
        entry = next((e for e in self._entries.values() if e.part is part), None)
        if entry is None or isinstance(part, Plain):
            return part
        return Plain(partial(entry.signature[0], entry.owner), obstacle)

    def part(
        self,
        name: str,
        owner: Any,
        function: Callable[..., Any],
        *examples: Any,
        differentiable: bool = False,
        counted: bool = False,
    ) -> Part | Plain:
        """Return ``function(owner, *args)`` as a function of arguments like the `examples`.

        Args:
            name: What the user knows the part by.
            owner: The object that the function reads. It must read nothing else that can change.
            function: The function.
            *examples: Arrays, or nests of them.
            differentiable: Make this part fit for differentiation, even if the others are not.
            counted: Whether the user may rely on its being called once an iteration. If it might
                have side effects, it then runs as plain Python until such a call has shown none.
        """
        differentiable |= self.differentiable
        signature: tuple[Any, ...] = function, differentiable, self.substitute
        old = self._entries.get(name)
        if old and not (old.signature[:-1] == signature and _identical(old.owner, owner)):
            old = None
        if old and old.stamp == self._stamp:
            return old.part
        leaves, structure = jax.tree.flatten(examples)
        types = [(jnp.shape(leaf), getattr(leaf, "dtype", None)) for leaf in leaves]
        signature = *signature, (structure, types)
        request = _Request(name, owner, function, examples, differentiable, counted)
        old = old if old and old.signature == signature else None
        if old and self._holds(old, request):
            old.stamp = self._stamp
            return old.part

        part: Part | Plain = Plain(request.call, "jit=False was given", meddles=True)
        reach, trial = None, None
        if self.jit:
            part, reach, trial = self._vetted(request, first=old is None)
        if old and isinstance(old.part, Plain) and isinstance(part, Plain):
            vars(old.part).update(vars(part))  # so that the problem does not seem to have changed
            part = old.part
        elif old and same(part, old.part):
            part = old.part
        elif isinstance(part, Part) and (last := self._entries.get(name)):
            self._changes[name] += getattr(last.part, "template", None) != part.template
            if self._changes[name] > _CHANGES_ALLOWED and self.jit == "auto":
                reason = f"{name} keeps changing in ways that need a new compilation"
                part = Plain(request.call, reason)
        self._entries[name] = _Entry(owner, signature, part, reach, trial, self._stamp)
        return part

    def last(self, name: str, owner: Any) -> Part | Plain | None:
        """Return a part as it last was, for a use in which a change cannot affect the result."""
        entry = self._entries.get(name)
        return entry.part if entry and entry.owner is owner else None

    def _holds(self, entry: _Entry, request: _Request) -> bool:
        if isinstance(entry.part, Plain):
            decided = entry.part.function is entry.trial and not entry.part.on_trial
            return entry.stamp >= self._retry_before and not decided
        assert entry.reach is not None
        if entry.reach.snapshot.changed():
            return False
        if entry.reach.sealed:
            return True
        # The code can reach what it could when it was vetted, so it need not be vetted again.
        try:
            return same(_trace(request, self.substitute), entry.part)
        except Exception:
            return False

    def _vetted(self, request: _Request, first: bool) -> tuple[Part | Plain, Reach, Trial | None]:
        """Trace a part, unless its code does something that a trace would leave out."""
        reach = Reach(request.function, request.owner)
        wary = self.jit == "auto"
        can_wait = wary and (self.can_unroll or not self.differentiable)

        def plain(reason: str, function: Callable[..., Any] = request.call) -> Plain:
            obstacle = f"{request.name} runs as plain Python: {reach.culprit or 'it'} {reason}"
            return Plain(function, obstacle, meddles=bool(reach.culprit))

        if wary and reach.veto:
            return plain(reach.veto), reach, None
        if can_wait and reach.culprit and reach.messenger:
            return plain(f"uses {reach.messenger}, which has side effects"), reach, None

        trial = None
        if reach.may_write:
            trial = self._trial(request)
            if trial.chances and can_wait and request.counted:
                return plain("may have side effects, which a call will show", trial), reach, trial
            trial.decide(request.examples)
            if wary and not trial.passed:
                return plain(_SIDE_EFFECTS), reach, trial
        elif reach.sets_itself_up:
            rehearse(request.call, request.examples)
        if trial or reach.sets_itself_up:
            reach = Reach(request.function, request.owner)

        try:
            part = self._traced(request)
            if wary and reach.snapshot.changed():
                return plain(_SIDE_EFFECTS), reach, trial
            if wary and first and reach.culprit and _differ(part, self._traced(request)):
                return plain("does something else in each call"), reach, trial
        except Exception as error:
            detail = str(error).strip().partition("\n")[0]
            obstacle = f"{request.name} cannot be traced ({type(error).__name__}: {detail})"
            return Plain(request.call, obstacle, meddles=bool(reach.culprit)), reach, trial
        if wary and not self.differentiable and part.template.calls_back and _has_one_core():
            obstacle = f"{request.name} calls back to Python, which on one core can hang a program"
            return Plain(request.call, obstacle), reach, trial
        return _with_own_constants(part), reach, trial

    def _trial(self, request: _Request) -> Trial:
        """Return the trial of this function, which parts with other arguments may share."""
        for entry in self._entries.values():
            ours = entry.signature[0] is request.function and _identical(entry.owner, request.owner)
            trial = entry.trial if ours else None
            # Another trial is worth having only if it takes no calls of its own.
            retried = request.counted and entry.stamp < self._retry_before
            if trial and (trial.passed or (trial.failed and not retried)):
                return trial
        return Trial(request.function, request.owner)

    def _traced(self, request: _Request) -> Part:
        def substitute(equation: Any, values: Any) -> Any:
            if function := self.substitute and self.substitute(equation, values):
                self._substituted.add(request.name)
            return function

        self._substituted.discard(request.name)
        try:
            return _trace(request, substitute)
        except jax.errors.ConcretizationTypeError:
            # The value asked for may be a constant's, such as a shape held in JAX arrays.
            with jax.ensure_compile_time_eval():
                return _trace(request, substitute)


def _trace(request: _Request, substitute: Substitute | None) -> Part:
    leaves, structure = jax.tree.flatten(request.examples)
    structures = []

    def traced(*args: Any) -> list[Any]:  # a new function, since JAX remembers those it has traced
        result = request.call(*jax.tree.unflatten(structure, args))
        results, result_structure = jax.tree.flatten(result)
        structures.append(result_structure)
        return results

    inputs = tuple(jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) for v in leaves)
    trace = jax.make_jaxpr(traced)(*inputs)
    template, constants = split(trace, request.differentiable, substitute)
    if len(_templates) > _TEMPLATES_KEPT:
        _templates.clear()
    outputs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in trace.out_avals)
    return Part(
        constants, _templates.setdefault(template, template), structures[0], inputs, outputs
    )


def _with_own_constants(part: Part) -> Part:
    """Give a part that is to be kept constants which the user cannot change under it."""
    constants = [v if isinstance(v, jax.Array) else np.array(v) for v in part.constants]
    return replace(part, constants=constants)


def _has_one_core() -> bool:
    """Tell whether XLA has one thread, which would wait for itself to hand a callback an array."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores == 1 and jax.default_backend() == "cpu"


def _differ(a: Part, b: Part) -> bool:
    """Tell whether two traces differ in anything that can be compared."""
    if is_traced(a):
        return False
    # Custom derivatives are new objects in each trace.
    return not (same(a.constants, b.constants) if a.template.differentiable else same(a, b))


def _identical(a: Any, b: Any) -> bool:
    """Tell whether two objects, or tuples of objects, are the very same."""
    if type(a) is tuple and type(b) is tuple:
        return len(a) == len(b) and all(map(_identical, a, b))
    return a is b
