"""The record of an iteration that a rule is shown."""

from collections.abc import Sequence
from dataclasses import fields

import jax

from .._steps.base import operators_only
from .._steps.terms import Linear
from .._trees import pytree
from .._types import Array, Vector
from ..rules import Blocks, Iteration
from .policy import Policy
from .problem import Problem
from .state import Rows, State, weigh

jax.tree_util.register_dataclass(Iteration, [field.name for field in fields(Iteration)], [])


class MissingOperators(Exception):
    """The adjoint was called in a program that was not given the operators."""


@pytree
class Adjoint:
    """The ``adjoint`` of an iteration's record."""

    ops: Sequence[Linear]
    rows: Rows

    def __call__(self, values: Blocks) -> Vector:
        if not self.ops:
            raise MissingOperators("it applies an operator that is not compiled")
        scaled = weigh(Blocks(values), self.rows, 0.5)
        return operators_only(self.ops).adjoint(list(scaled))


def record(
    problem: Problem, policy: Policy, old: State, new: State, images: Sequence[Vector]
) -> Iteration:
    """Describe the iteration from `old` to `new`, given the images of the new x.

    Weighted rows are plain ADMM on rows scaled by the roots of their weights, and are shown so.
    """
    Ax = problem.Ax(images)
    Bz = problem.Bz(new.z)
    rows = new.rows
    return Iteration(
        k=old.k,
        rho=new.rho,
        Ax=weigh(Ax, rows, 0.5),
        Bz=weigh(Bz, rows, 0.5),
        Bz_old=weigh(problem.Bz(old.z), rows, 0.5),
        y=multipliers_shown(new),
        y_old=multipliers_shown(old),
        residual=weigh(problem.minus_c(Ax + Bz), rows, 0.5),
        x=new.x,
        x_old=old.x,
        adjoint=Adjoint(problem.x.ops, rows),
        **_for_automatic_rules(policy),
    )


def multipliers_shown(state: State) -> Blocks:
    """Return the unscaled multipliers, as a record has them."""
    return weigh(state.u * state.rho, state.rows, -0.5)


def standstill(problem: Problem, policy: Policy, state: State) -> Iteration:
    """Describe `state` as an iteration in which nothing moved."""
    return record(problem, policy, state, state, problem.x.apply(state.x))


def outline(problem: Problem, policy: Policy, state: State) -> Iteration:
    """Return a record whose Blocks are right in shape and type only, which costs nothing."""
    return Iteration(
        k=state.k,
        rho=state.rho,
        Ax=state.u,
        Bz=state.u,
        Bz_old=state.u,
        y=state.u,
        y_old=state.u,
        residual=state.u,
        x=state.x,
        x_old=state.x,
        adjoint=Adjoint(problem.x.ops, state.rows),
        **_for_automatic_rules(policy),
    )


def _for_automatic_rules(policy: Policy) -> dict[str, Array]:
    scale = policy.scale
    if scale is None:
        return {}
    return {"typical": scale.typical, "held": policy.held, "gains": scale.constraint_gains}
