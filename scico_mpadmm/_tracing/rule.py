"""Penalty rules as arguments of a compiled program, with their answers checked."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp

from .._control import branch, is_traced, obstacle
from .._core import record
from .._core.policy import Consultable, Policy
from .._core.problem import Problem
from .._core.record import Adjoint, MissingOperators
from .._core.state import State
from .._methods import keeps_up
from .._trees import is_numeric, pytree, static
from .._types import Count, Flag, PyTree
from ..rules import Auto, Blocks, Iteration, Rule
from ..rules._auto import when_due
from ..rules._names import is_automatic, is_shipped, rule_name
from .part import Part, Plain, Request
from .parts import Parts


@pytree
class Shipped:
    """One of our rules. It is immutable and pure, so it stands for itself."""

    rule: Rule = static()

    def sketches(self, memory: PyTree) -> Blocks | None:
        return None

    def due(self, k: Count, memory: PyTree) -> Flag:
        return self.rule.due(k, memory)

    def update(self, it: Iteration, memory: PyTree) -> tuple[jax.Array, PyTree]:
        return _ask(self.rule, it, memory)


@pytree
class ShippedAuto(Shipped):
    """``Auto``, which is spared a second test of whether it is due, and makes do with sketches."""

    rule: Auto = static()

    def sketches(self, memory: PyTree) -> Blocks | None:
        return memory.y

    def update(self, it: Iteration, memory: PyTree) -> tuple[jax.Array, PyTree]:
        rho, following = when_due(self.rule, it, memory)
        return rho.astype(it.rho.dtype), following


@pytree
class Foreign:
    """Any other rule, as a part of the problem."""

    part: Part | Plain
    uses_operators: bool = static()

    def sketches(self, memory: PyTree) -> Blocks | None:
        return None

    def due(self, k: Count, memory: PyTree) -> Flag:
        return True

    def update(self, it: Iteration, memory: PyTree) -> tuple[jax.Array, PyTree]:
        return self.part(it if self.uses_operators else _without_operators(it), memory)


def first_memory(rule: Rule, problem: Problem, policy: Policy, state: State) -> PyTree:
    """Return the memory with which `rule` starts from `state`."""
    if not _defines(rule, "init"):
        return ()
    return rule.init(_starting_point(rule, problem, policy, state))


def renewed_memory(rule: Rule, problem: Problem, policy: Policy, state: State) -> PyTree:
    """Return the memory with which `rule` goes on after the problem has changed."""
    if not _defines(rule, "renew"):
        return state.memory
    return rule.renew(_starting_point(rule, problem, policy, state), state.memory)


def consultable(
    parts: Parts, rule: Rule, problem: Problem, policy: Policy, state: State
) -> Consultable:
    """Return `rule` in the form that the iteration takes: traced, if that is possible."""
    if type(rule) is Auto:
        return ShippedAuto(rule)
    if is_shipped(rule):
        return Shipped(rule)
    name = f"the rule {rule_name(rule)}"
    if not all(map(is_numeric, jax.tree.leaves(state.memory))):
        plain = Plain(partial(_consult, rule), f"{name} keeps more than arrays", meddles=True)
        return Foreign(plain, uses_operators=True)

    def part_for(label: str, it: Iteration) -> Part | Plain:
        return parts.part(Request(label, rule, _consult, (it, state.memory), counted=True))

    # Without the operators the rule can be compiled even if they cannot, and few rules use them.
    it = record.outline(problem, policy, state)
    part = part_for(name, _without_operators(it))
    if isinstance(part, Part):
        return Foreign(part, uses_operators=False)
    if part.failure is MissingOperators and not obstacle(it.adjoint):
        part = part_for(f"{name}, with the operators,", it)
    return Foreign(part, uses_operators=True)


def _defines(rule: Rule, method: str) -> bool:
    """Tell whether the class of `rule` has `method`, and not only the default that does nothing."""
    return getattr(type(rule), method, None) not in (None, getattr(Rule, method))


def _starting_point(rule: Rule, problem: Problem, policy: Policy, state: State) -> Iteration:
    describe = record.standstill if policy.needs.starting_point else record.outline
    return _as_told(rule, describe(problem, policy, state))


def _as_told(rule: Rule, it: Iteration) -> Iteration:
    if is_automatic(rule):
        return it
    return replace(it, typical=None, held=None, gains=None)


def _without_operators(it: Iteration) -> Iteration:
    assert isinstance(it.adjoint, Adjoint)
    return replace(it, adjoint=replace(it.adjoint, ops=()))


def _consult(rule: Rule, it: Iteration, memory: PyTree) -> tuple[jax.Array, PyTree]:
    # A subclass that has its own update is shown every iteration, unless it has its own due too.
    due = rule.due(it.k, memory) if keeps_up(rule, "due", "update") else True
    rho, following = branch(due, lambda: _ask(rule, it, memory), lambda: (it.rho, memory))
    if is_traced(it.rho) and _layout(following) != _layout(memory):
        raise TypeError("its memory changes in shape or type")
    return rho, following


def _layout(memory: PyTree) -> object:
    leaves, structure = jax.tree.flatten(memory)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf).kind) for leaf in leaves]


def _ask(rule: Rule, it: Iteration, memory: PyTree) -> tuple[jax.Array, PyTree]:
    answer = rule.update(_as_told(rule, it), memory)
    blame = f"penalty: the rule {rule_name(rule)} must return"
    if not (isinstance(answer, tuple) and len(answer) == 2):
        raise ValueError(f"{blame} a pair (rho, memory) from update; got {answer!r}.")
    proposal, following = answer
    try:
        rho = jnp.asarray(proposal)
    except (TypeError, ValueError):
        rho = None
    if rho is None or rho.dtype.kind not in "iuf" or rho.shape not in ((), it.rho.shape):
        raise ValueError(
            f"{blame} one real number, or {it.rho.size} as a vector; got {proposal!r}."
        )
    return jnp.broadcast_to(rho, it.rho.shape).astype(it.rho.dtype), following
