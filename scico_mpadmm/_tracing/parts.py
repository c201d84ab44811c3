"""The parts of a problem as JAX traced them, and tracing them again when they may have changed."""

from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from .._control import is_traced
from .._trees import pytree, same, static
from .template import Substitute, Template, split
from .watch import Veto, Watch

_CHANGES_ALLOWED = 5  # of one part's template; past that, compiling costs more than it saves
_TEMPLATES_KEPT = 1024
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

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


@dataclass
class _Entry:
    owner: Any
    signature: tuple[Any, ...]  # the function first, and the arguments' types last
    part: Part | Plain
    watch: Watch | None
    stamp: int  # when it was last found to hold


class Parts:
    """The parts of one solver's problem.

    Args:
        jit: ``"auto"`` traces what the watch allows, ``True`` everything, and ``False`` nothing.

    Attributes:
        differentiable: Whether parts must be fit for differentiation.
        substitute: Offers faster equivalents for operations in a trace.
    """

    def __init__(self, jit: bool | str) -> None:
        self.jit, self.differentiable = jit, False
        self.substitute: Substitute | None = None
        self._entries: dict[str, _Entry] = {}
        self._substituted: set[str] = set()
        self._changes: Counter[str] = Counter()
        self._stamp = self._retry_before = 0

    def suspect(self) -> None:
        """Note that the user's code has run, so that any part may have changed."""
        self._stamp += 1

    def retry(self) -> None:
        """Give the plain parts another chance: they may only have been setting themselves up."""
        self._retry_before = self._stamp = self._stamp + 1

    def kinds(self, part: Any) -> set[type]:
        """Return the classes of SCICO's objects that took part in the trace of `part`."""
        return next(
            (e.watch.kinds for e in self._entries.values() if e.part is part and e.watch), set()
        )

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
    ) -> Part | Plain:
        """Return ``function(owner, *args)`` as a function of arguments like the `examples`.

        Args:
            name: What the user knows the part by.
            owner: The object that the function reads. It must read nothing else that can change.
            function: The function.
            *examples: Arrays, or nests of them.
            differentiable: Make this part fit for differentiation, even if the others are not.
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
        signature, call = (*signature, (structure, types)), partial(function, owner)
        old = old if old and old.signature == signature else None
        if old and self._holds(old, partial(_trace, call, examples, differentiable)):
            old.stamp = self._stamp
            return old.part
        part: Part | Plain
        if not self.jit:
            part, watch = Plain(call, "jit=False was given", True), None
        else:
            part, watch = self._vetted(name, call, examples, differentiable, first=old is None)
        if old and (type(part) is type(old.part) is Plain or same(part, old.part)):
            part = old.part
        elif isinstance(part, Part) and (last := self._entries.get(name)):
            self._changes[name] += getattr(last.part, "template", None) != part.template
            if self._changes[name] > _CHANGES_ALLOWED and self.jit == "auto":
                part = Plain(call, f"{name} keeps changing in ways that need a new compilation")
        self._entries[name] = _Entry(owner, signature, part, watch, self._stamp)
        return part

    def last(self, name: str, owner: Any) -> Part | Plain | None:
        """Return a part as it last was, for a use in which a change cannot affect the result."""
        entry = self._entries.get(name)
        return entry.part if entry and entry.owner is owner else None

    def _holds(self, entry: _Entry, trace: Callable[..., Part]) -> bool:
        if isinstance(entry.part, Plain):
            return entry.stamp >= self._retry_before
        assert entry.watch is not None
        if entry.watch.snapshot.changed():
            return False
        if entry.watch.sealed:
            return True
        # The code can reach what it could when it was vetted, so it need not be watched again.
        try:
            return same(trace(self.substitute), entry.part)
        except Exception:
            return False
        finally:
            entry.watch.snapshot.restore()

    def _vetted(
        self, name: str, call: Callable[..., Any], examples: Any, differentiable: bool, first: bool
    ) -> tuple[Part | Plain, Watch]:
        watches: list[Watch] = []

        def substitute(equation: Any, values: Any) -> Any:
            if function := self.substitute and self.substitute(equation, values):
                self._substituted.add(name)
            return function

        self._substituted.discard(name)

        def attempt(folding: bool = False) -> Part:
            watches.append(watch := Watch(trusting=self.jit is True))
            try:
                with jax.ensure_compile_time_eval() if folding else nullcontext():
                    part = _trace(call, examples, differentiable, substitute, watch)
                if watch.has_side_effects():
                    raise Veto(
                        f"{watch.culprit or 'it'} has side effects, which compiling would drop"
                    )
                return part
            except jax.errors.ConcretizationTypeError:
                if folding:
                    raise
            finally:
                watch.snapshot.restore()  # also whatever has set itself up with our placeholders
            # The value asked for may be a constant's, such as a shape held in JAX arrays.
            return attempt(folding=True)

        try:
            part = attempt()
            if first and watches[0].culprit and self.jit == "auto" and _differ(part, attempt()):
                raise Veto(f"{watches[0].culprit} does something else in each call")
        except BaseException as error:
            if isinstance(error, Veto):
                reason = f"{name} runs as plain Python: {error}"
            elif isinstance(error, Exception):
                detail = str(error).strip().partition("\n")[0]
                reason = f"{name} cannot be traced ({type(error).__name__}: {detail})"
            else:
                raise
            return Plain(call, reason, bool(watches[-1].culprit)), watches[-1]
        return part, watches[-1]


def _trace(
    call: Callable[..., Any],
    examples: Any,
    differentiable: bool,
    substitute: Substitute | None,
    watch: Watch | None = None,
) -> Part:
    leaves, structure = jax.tree.flatten(examples)
    structures = []

    def traced(*args: Any) -> list[Any]:  # a new function, since JAX remembers those it has traced
        arguments = jax.tree.unflatten(structure, args)
        with watch.watching() if watch else nullcontext():
            result = call(*arguments)
        results, result_structure = jax.tree.flatten(result)
        structures.append(result_structure)
        return results

    inputs = tuple(jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) for v in leaves)
    trace = jax.make_jaxpr(traced)(*inputs)
    template, constants = split(trace, differentiable, substitute)
    if len(_templates) > _TEMPLATES_KEPT:
        _templates.clear()
    outputs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in trace.out_avals)
    return Part(
        constants, _templates.setdefault(template, template), structures[0], inputs, outputs
    )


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
