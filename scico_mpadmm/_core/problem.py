"""The problem, the policy by which it is solved, and the state of the iteration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._steps.base import Subproblem
from .._trees import numpy_for, pytree, static
from ..rules import Blocks, Iteration


@pytree
class Problem:
    """Minimise f(x) + g(z) subject to A_j x + B_j z = c_j.

    Attributes:
        x: `f` and the A_j.
        z: `g` and the B_j: one subproblem with all operators, or one for each.
        c: The right-hand sides, or ``None`` for zero.
        per_row: Whether each row is a constraint of its own.
    """

    x: Subproblem
    z: Sequence[Subproblem]
    c: Sequence[Any] | None
    per_row: bool = static(default=False)

    def blocks(self, arrays: Sequence[Any]) -> Blocks:
        """Wrap an array for each operator."""
        return Blocks(arrays, self.per_row)

    def Bz(self, z: Sequence[Any]) -> Blocks:
        """Return B_j z."""
        return self.blocks([v for sub, zi in zip(self.z, z, strict=True) for v in sub.apply(zi)])

    def minus_c(self, v: Blocks) -> Blocks:
        """Return v_j - c_j."""
        return v if self.c is None else v - self.blocks(self.c)

    def by_z(self, values: Sequence[Any]) -> list[Sequence[Any]]:
        """Deal a value for each operator out to the z-subproblems."""
        return [values] if len(self.z) == 1 else [[value] for value in values]


@pytree
class Scale:
    """The sizes that make a problem's quantities comparable, whatever its units.

    Attributes:
        typical: A penalty of the right order for each constraint, or NaN.
        gains: The typical singular value of each A_j, with its rows evened out.
        rows: The weights that even them out, or ``None``.
        curvature: The curvature of the objective in x that `typical` stands for, or NaN.
    """

    typical: Any
    gains: Any
    rows: Sequence[Any]
    curvature: Any


class FreeRows(NamedTuple):
    """How the weights of one operator's rows adapt.

    Attributes:
        axes: Those along which rows share a weight, as the prox treats them as a group.
        step: The largest factor of one change.
        span: The largest factor of all changes together.
    """

    axes: tuple[int, ...]
    step: float
    span: float


@pytree
class Policy:
    """How the iteration is tuned, and when it stops.

    Attributes:
        rule: Has the methods ``due`` and ``update`` of a rule.
        bounds: The lowest and highest value of each penalty, as two rows.
        goal: For each penalty a value that it rises to in place of following the rule, or 0.
        alpha: Relaxation parameter.
        tol: Tolerance on the relative residuals, or ``None`` not to compute them.
        scale: The problem's scale, if the rule or the tolerance needs it.
        doubts_start: Whether the multipliers are dropped along with a first penalty that the rule
            finds far too high. They would take longer to undo than the whole run.
        ease_in: Whether relaxation comes in over the first iterations.
        free_rows: For each operator, how its rows' weights adapt, or ``None``.
    """

    rule: Any
    bounds: Any
    goal: Any
    alpha: Any
    tol: Any
    scale: Scale | None
    doubts_start: bool = static(default=False)
    ease_in: bool = static(default=False)
    free_rows: tuple[FreeRows | None, ...] = static(default=())

    @property
    def held(self) -> Any:
        """Which penalties the rule has no say in."""
        return (self.bounds[0] == self.bounds[1]) | (self.goal > 0)

    def typical(self, state: State) -> Any:
        """Return the typical penalties. Where the problem gives none, only their ratios are known.

        They are then those that make all constraints equally stiff, at the present level.
        """
        if self.scale is None or state.u._per_row or len(self.scale.gains) < 2:
            return self.scale and self.scale.typical
        xp, squares = numpy_for(state.rho, self.scale), self.scale.gains**2
        level = xp.exp(xp.log(state.rho * squares).mean())
        return xp.where(xp.isnan(self.scale.typical), level / squares, self.scale.typical)


class State(NamedTuple):
    """All that one iteration hands to the next.

    Attributes:
        x: The iterate x.
        z: The iterate z, or each z_j.
        z_old: The z before it.
        u: The multipliers over `rho`.
        rho: The penalty of each constraint.
        rows: For each operator, the factor of each row's penalty, or ``None`` for 1.
        k: The number of the next iteration.
        since: The number of the first iteration on the problem as it now is.
        memory: The rule's memory.
        x_memory: That of the x-step.
        z_memory: Those of the z-steps.
        history: That of the acceleration, or ``None``.
    """

    x: Any
    z: list[Any]
    z_old: list[Any]
    u: Blocks
    rho: Any
    rows: list[Any]
    k: Any
    since: Any
    memory: Any
    x_memory: Any
    z_memory: list[Any]
    history: Any

    def weights(self) -> list[Any]:
        """Return each operator's penalty: a number, or one for each row."""
        pairs = zip(self.u._spread(self.rho), self.rows, strict=True)
        return [rho if rows is None else rows * rho for rho, rows in pairs]

    def with_rho(self, rho: Any, keep_u: Any = False) -> State:
        """Change the penalty, leaving the unscaled multipliers as they are unless `keep_u`."""
        factor = jnp.where((rho == self.rho) | keep_u, 1, self.rho / rho)
        return self._replace(rho=rho, u=self.u * factor)


def weigh(values: Blocks, rows: Sequence[Any], power: float) -> Blocks:
    """Multiply each array by a power of its rows' weights, where it has any."""

    def factor(w: Any) -> Any:
        return {1: w, -1: 1 / w, 0.5: jnp.sqrt(w), -0.5: jax.lax.rsqrt(w)}[power]

    pairs = zip(values, rows, strict=True)
    return values._like(v if w is None else v * jax.tree.map(factor, w) for v, w in pairs)


def record(
    problem: Problem, policy: Policy, old: State, new: State, images: Sequence[Any]
) -> Iteration:
    """Describe the iteration from `old` to `new`, given the A_j x of `new`.

    Weighted rows are plain ADMM on rows scaled by the roots of their weights, and are shown so.
    """
    Ax, Bz, rows = problem.blocks(images[: len(new.rows)]), problem.Bz(new.z), new.rows
    return Iteration(
        k=old.k,
        rho=new.rho,
        Ax=weigh(Ax, rows, 0.5),
        Bz=weigh(Bz, rows, 0.5),
        Bz_old=weigh(problem.Bz(old.z), rows, 0.5),
        y=weigh(new.u * new.rho, rows, -0.5),
        y_old=weigh(old.u * old.rho, rows, -0.5),
        residual=weigh(problem.minus_c(Ax + Bz), rows, 0.5),
        x=new.x,
        x_old=old.x,
        adjoint=Adjoint(problem.x.ops, rows),
        typical=policy.typical(new),
        held=policy.held,
    )


class MissingOperators(Exception):
    """The adjoint was called in a program that was not given the operators."""


@pytree
class Adjoint:
    """The ``adjoint`` of an iteration's record."""

    ops: Any
    rows: Sequence[Any]

    def __call__(self, values: Blocks) -> Any:
        if self.ops is None:
            raise MissingOperators("it applies an operator that is not compiled")
        scaled = weigh(Blocks(values), self.rows, 0.5)
        return Subproblem(None, self.ops).adjoint(list(scaled))  # type: ignore[arg-type]
