"""One function of a problem: as a trace, or else as plain Python."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef

from .._control import Uncompiled, computed
from .._settings import users_settings
from .._sharding import WHOLE, Layout
from .._trees import pytree, static
from .._types import Array, PyTree
from .split import Substitute, split
from .template import Template
from .trial import Trial

_TEMPLATES_KEPT = 1024  # many more than one problem has
_templates: dict[Template, Template] = {}  # equal ones are made identical, to compare quickly


@pytree
class Part:
    """A traced function. Its constants are arguments of any program that it is passed to."""

    constants: list[Array]
    template: Template = static()
    structure: PyTreeDef = static()  # of the result
    inputs: tuple[jax.ShapeDtypeStruct, ...] = static()
    outputs: tuple[jax.ShapeDtypeStruct, ...] = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return jax.tree.unflatten(self.structure, _evaluate(self, jax.tree.leaves(args)))


def _interpret(part: Part, leaves: list[Array]) -> list[jax.Array]:
    args = [jnp.asarray(v, like.dtype) for v, like in zip(leaves, part.inputs, strict=True)]
    results = part.template.evaluate(part.constants, *args)
    return [jnp.asarray(v, like.dtype) for v, like in zip(results, part.outputs, strict=True)]


_evaluate = jax.jit(_interpret)


@dataclass(eq=False)
class Plain(Uncompiled):
    """A function that runs as plain Python.

    Attributes:
        function: The function.
        obstacle: Why, naming the term.
        meddles: Whether it may change what other parts read.
        failure: The class of the error with which tracing it has failed, if it has.
    """

    function: Callable[..., PyTree]
    obstacle: str
    meddles: bool = False
    failure: type[Exception] | None = None

    @property
    def on_trial(self) -> bool:
        """Whether its next call may show that it can be traced."""
        return isinstance(self.function, Trial) and self.function.chances > 0

    def __call__(self, *args: PyTree) -> PyTree:
        with users_settings():
            return self.function(*computed(args))


class Request(NamedTuple):
    """A function that is wanted as a part: ``function(owner, *args)``.

    Attributes:
        name: What the user knows the part by.
        owner: The object that the function reads. It must read nothing else that can change.
        function: The function.
        examples: Arguments like those that it will be given: arrays, or nests of them.
        differentiable: Whether the part must be fit for differentiation.
        counted: Whether the user may rely on its being called once an iteration. If it might have
            side effects, it then runs as plain Python until such a call has shown none.
        layout: That of the arrays.
    """

    name: str
    owner: object
    function: Callable[..., PyTree]
    examples: tuple[PyTree, ...]
    differentiable: bool = False
    counted: bool = False
    layout: Layout = WHOLE

    @property
    def call(self) -> Callable[..., PyTree]:
        """The function of the arguments alone."""
        return partial(self.function, self.owner)

    def has_function_of(self, other: "Request") -> bool:
        """Tell whether both ask for the very same function of the very same owner."""
        return self.function is other.function and _identical(self.owner, other.owner)


def trace(request: Request, substitute: Substitute | None = None) -> Part:
    """Trace a function, whatever else it may do. The constants may be the user's own arrays."""
    leaves, structure = jax.tree.flatten(request.examples)
    result_structures = []

    def flat(*args: jax.Array) -> list[jax.Array]:  # a new function, as JAX remembers old ones
        result = request.call(*jax.tree.unflatten(structure, args))
        results, result_structure = jax.tree.flatten(result)
        result_structures.append(result_structure)
        return results

    inputs = tuple(jax.ShapeDtypeStruct(jnp.shape(v), jnp.result_type(v)) for v in leaves)
    jaxpr = jax.make_jaxpr(flat)(*inputs)
    outputs = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in jaxpr.out_avals)
    template, constants = split(jaxpr, request.differentiable, substitute)
    template = replace(template, layout=request.layout)
    if len(_templates) > _TEMPLATES_KEPT:
        _templates.clear()
    template = _templates.setdefault(template, template)
    return Part(constants, template, result_structures[0], inputs, outputs)


def interpreted(request: Request, *args: PyTree) -> PyTree:
    """Call a function one operation at a time, with its callbacks as plain calls.

    JAX would compile a program for each new function that is called back, as a lambda is.
    """
    part = trace(request._replace(examples=args))
    return jax.tree.unflatten(part.structure, _interpret(part, jax.tree.leaves(args)))


def is_formula(function: object) -> TypeGuard[Part]:
    """Tell whether `function` can be evaluated anywhere: it ends, and runs no Python."""
    return isinstance(function, Part) and function.template.is_formula


def parts_in(tree: PyTree) -> list[Part]:
    """Return all traces in `tree`."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Part))
    return [node for node in nodes if isinstance(node, Part)]


def _identical(a: object, b: object) -> bool:
    """Tell whether two objects, or tuples of objects, are the very same."""
    if type(a) is tuple and type(b) is tuple:
        return len(a) == len(b) and all(map(_identical, a, b))
    return a is b
