"""Penalty rules as arguments of a compiled program."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import rules
from .._control import branch, is_traced
from .._core.problem import Adjoint, MissingOperators, Policy, Problem, State, record
from .._trees import pytree, static
from ..rules import Iteration, Rule
from ..rules._names import rule_name
from .engine import obstacle
from .functionals import keeps_up
from .parts import Parts, Plain

_NUMERIC = int, float, complex, np.ndarray, np.generic, jax.Array

jax.tree_util.register_dataclass(Iteration, [field.name for field in fields(Iteration)], [])


@pytree
class Shipped:
    """One of our rules. It is immutable and pure, so it stands for itself."""

    rule: Rule = static()

    def due(self, k: Any, memory: Any) -> Any:
        return self.rule.due(k, memory)

    def update(self, it: Iteration, memory: Any) -> tuple[Any, Any]:
        return _ask(self.rule, _as_told(self.rule, it), memory)


@pytree
class Foreign:
    """Any other rule, as a part of the problem."""

    part: Callable[..., Any]
    uses_operators: bool = static()

    def due(self, k: Any, memory: Any) -> Any:
        return True

    def update(self, it: Iteration, memory: Any) -> tuple[Any, Any]:
        return self.part(it if self.uses_operators else _without_operators(it), memory)


def attach(
    parts: Parts,
    rule: Any,
    problem: Problem,
    policy: Policy,
    state: State,
    new: bool,
    changed: bool,
) -> tuple[Policy, State]:
    """Put a rule into the policy, and its memory into the state.

    Args:
        parts: The solver's parts.
        rule: The rule.
        problem: The problem.
        policy: The policy without a rule.
        state: The state.
        new: Whether the memory is another rule's.
        changed: Whether the problem has changed since the memory was last used.
    """
    method = "init" if new else "renew" if changed else None
    if method and getattr(type(rule), method, None) not in (None, getattr(Rule, method)):
        # Auto looks at no array, and building them would cost more than many a solve.
        build = _outline if type(rule) is rules.Auto else _standstill
        it = _as_told(rule, build(problem, policy, state))
        state = state._replace(memory=rule.init(it) if new else rule.renew(it, state.memory))
    elif new:
        state = state._replace(memory=())
    if _is_shipped(rule):
        return replace(policy, rule=Shipped(rule)), state
    return replace(
        policy, rule=_foreign(parts, rule, _outline(problem, policy, state), state.memory)
    ), state


def _is_shipped(rule: Any) -> bool:
    """Tell whether `rule` is one of ours, with plain numbers as its parameters."""
    ours = getattr(rules, type(rule).__name__, None) is type(rule) and type(rule) is not Rule
    return ours and all(isinstance(value, int | float) for value in vars(rule).values())


def _foreign(parts: Parts, rule: Any, it: Iteration, memory: Any) -> Foreign:
    """Return the user's `rule`, traced if that is possible, given arguments like these."""
    name = f"the rule {rule_name(rule)}"
    if not all(isinstance(leaf, _NUMERIC) for leaf in jax.tree.leaves(memory)):
        return Foreign(Plain(partial(_consult, rule), f"{name} keeps more than arrays", True), True)
    part = parts.part(name, rule, _consult, _without_operators(it), memory, counted=True)
    if MissingOperators.__name__ not in obstacle(part):
        return Foreign(part, bool(obstacle(part)))
    if not obstacle(it.adjoint):
        part = parts.part(f"{name}, with the operators,", rule, _consult, it, memory, counted=True)
    return Foreign(part, True)


def _standstill(problem: Problem, policy: Policy, state: State) -> Iteration:
    return record(problem, policy, state, state, problem.x.apply(state.x))


def _outline(problem: Problem, policy: Policy, state: State) -> Iteration:
    """Return a record whose arrays are right in shape and type only."""
    arrays = dict.fromkeys(("Ax", "Bz", "Bz_old", "y", "y_old", "residual"), state.u)
    adjoint, typical = Adjoint(problem.x.ops, state.rows), policy.typical(state)
    return Iteration(
        k=state.k, rho=state.rho, x=state.x, x_old=state.x, adjoint=adjoint, typical=typical,
        held=policy.held, **arrays,
    )  # fmt: skip


def _as_told(rule: Any, it: Iteration) -> Iteration:
    return it if getattr(rule, "automatic", False) else replace(it, typical=None, held=None)


def _without_operators(it: Iteration) -> Iteration:
    return replace(it, adjoint=Adjoint(None, it.adjoint.rows))  # type: ignore[attr-defined]


def _consult(rule: Any, it: Iteration, memory: Any) -> tuple[Any, Any]:
    # A subclass that has its own update is shown every iteration, unless it has its own due too.
    due = rule.due(it.k, memory) if keeps_up(rule, "due", "update") else True
    rho, new = branch(due, lambda: _ask(rule, _as_told(rule, it), memory), lambda: (it.rho, memory))
    if is_traced(it.rho) and _layout(new) != _layout(memory):
        raise TypeError("its memory changes in shape or type")
    return rho, new


def _layout(memory: Any) -> Any:
    leaves, structure = jax.tree.flatten(memory)
    return structure, [(jnp.shape(leaf), jnp.result_type(leaf).kind) for leaf in leaves]


def _ask(rule: Rule, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
    answer = rule.update(it, memory)
    blame = f"penalty: the rule {rule_name(rule)} must return"
    if not (isinstance(answer, tuple) and len(answer) == 2):
        raise ValueError(f"{blame} a pair (rho, memory) from update; got {answer!r}.")
    try:
        rho = jnp.asarray(answer[0])
    except (TypeError, ValueError):
        rho = None
    if rho is None or rho.dtype.kind not in "iuf" or rho.shape not in ((), it.rho.shape):
        raise ValueError(
            f"{blame} one real number, or {it.rho.size} as a vector; got {answer[0]!r}."
        )
    return jnp.broadcast_to(rho, it.rho.shape).astype(it.rho.dtype), answer[1]
