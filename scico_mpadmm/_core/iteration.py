"""One ADMM iteration on the general form, in pure stages.

``iterate`` joins the stages. It passes each through `call`, so that a caller who cannot compile the
whole can compile them one by one. Each stage is given only what it uses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .._control import branch, held_constant, is_traced, loop
from .._steps.accuracy import Pace
from .._steps.base import Solution, Solve, Subproblem
from .._steps.terms import Term
from .._trees import norm, pytree, static
from ..rules import Blocks
from . import acceleration
from .problem import Policy, Problem, State, record, weigh
from .rows import rebalance
from .stopping import is_optimal, relative_residuals

_EASE_IN = 8  # iterations
_RISE = 1.07  # of a penalty towards its goal, in each iteration


class Verdict(NamedTuple):
    """What an iteration found.

    Attributes:
        settled: Whether the residuals met the tolerance.
        converged: Whether the optimality conditions then held too.
        finite: Whether the iterates are free of NaN.
        proposal: The rule's answer, before the bounds.
    """

    settled: Any
    converged: Any
    finite: Any
    proposal: Any

    @property
    def usable(self) -> Any:
        """Whether the rule's answer can serve as a penalty."""
        return ((self.proposal > 0) & (self.proposal < jnp.inf)).all()


@pytree
class Wanted:
    """The names of the figures that a program can compute, and whether it is to do so now."""

    names: tuple[str, ...] = static(default=())
    now: Any = True


def directly(stage: Callable[..., Any], *args: Any) -> Any:
    """Run a stage as part of the caller."""
    return stage(*args)


def iterate(
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    old: State,
    solvers: Sequence[Solve] = (),
    call: Callable[..., Any] = directly,
) -> tuple[State, Verdict, dict[str, Any]]:
    """Return the next state, the verdict on it, and the figures for the statistics.

    Args:
        problem: The problem.
        policy: The policy.
        wanted: Which of SCICO's figures to compute.
        old: The state.
        solvers: The bound x-step and z-steps, if the caller has bound them.
        call: Runs a stage on its arguments.
    """
    bare, plan, rest = outline(problem), replace(policy, rule=None), old._replace(memory=None)

    def solve(i: int, sub: Subproblem, *args: Any) -> Solution:
        return solvers[i](*args) if solvers else call(solve_step, for_step(sub), *args)

    targets, weights = call(x_targets, bare, rest)
    rest_images, age = call(resting_images, bare, rest), old.k - old.since
    found = solve(0, problem.x, targets, weights, old.x, old.x_memory, Pace(rest_images, age))
    images = list(found.images) or call(Subproblem.apply, operators(problem).x, found.x)
    targets, history = call(z_targets, bare, plan, rest, images)
    arguments = zip(problem.by_z(targets), problem.by_z(weights), old.z, old.z_memory, strict=True)
    solved = [solve(i + 1, problem.z[i], *args, None) for i, args in enumerate(arguments)]
    z = [solution.x for solution in solved]
    new = old._replace(
        x=found.x,
        z=z,
        z_old=old.z,
        u=call(multipliers, bare, targets, z, old.rows),
        x_memory=found.memory,
        z_memory=[solution.memory for solution in solved],
        history=history,
    )
    new, verdict, figures = conclude(problem, policy, wanted, old, new, images, call)
    return new, verdict, figures | (found.info or {})


def conclude(
    problem: Problem,
    policy: Policy,
    wanted: Wanted,
    old: State,
    new: State,
    images: Sequence[Any],
    call: Callable[..., Any] = directly,
) -> tuple[State, Verdict, dict[str, Any]]:
    """Measure, adapt and judge, after the iterates have moved from `old` to `new`."""
    names = [name for name in ("objective", "dual") if name in wanted.names]

    def figure(name: str) -> Any:
        if name == "dual":
            return call(dual_residual, operators(problem), new._replace(memory=None))
        terms = [Term(sub.f.forms, sub.f.value) for sub in (problem.x, *problem.z)]
        return call(objective, terms, [new.x, *new.z], images[len(new.rows) :])

    def typed(value: Any) -> Any:
        """Give both sides of a compiled branch one shape and type."""
        if not is_traced((wanted.now, value)):
            return value
        return jnp.real(jnp.asarray(value)).reshape(()).astype(new.rho.dtype)

    figures = branch(
        wanted.now if names else True,
        lambda: {name: typed(figure(name)) for name in names},
        lambda: {name: typed(jnp.nan) for name in names},
    )
    new, verdict, more = call(adapt, operators(problem), policy, old, new, images)
    if policy.tol is not None:
        args = for_optimality(problem), replace(policy, rule=None), new._replace(memory=None)
        converged = branch(verdict.settled, lambda: call(is_optimal, *args), lambda: False)
        verdict = verdict._replace(converged=converged)
    return new, verdict, figures | more


def outline(problem: Problem) -> Problem:
    """Keep only the B_j and the c_j."""
    z = [Subproblem(Term(), sub.ops) for sub in problem.z]
    return Problem(Subproblem(Term(), None), z, problem.c, problem.per_row)  # type: ignore[arg-type]


def operators(problem: Problem) -> Problem:
    """Keep only the operators and the c_j."""
    return replace(outline(problem), x=Subproblem(Term(), problem.x.ops))


def for_step(sub: Subproblem) -> Subproblem:
    """Drop the value, which no step uses."""
    return Subproblem(replace(sub.f, value=None, even_prox=None), sub.ops, sub.step)


def for_optimality(problem: Problem) -> Problem:
    """Drop the steps, and the functionals of those that are a plain prox, which need no check."""

    def trim(sub: Subproblem) -> Subproblem:
        if sub.step.by_prox:
            return Subproblem(Term(prox=sub.f.even_prox), sub.ops)
        return Subproblem(replace(sub.f, value=None), sub.ops)

    return replace(problem, x=trim(problem.x), z=[*map(trim, problem.z)])


def x_targets(problem: Problem, state: State) -> tuple[list[Any], list[Any]]:
    """Return what the x-step should make of each A_j x, and the weights of that."""
    targets = -problem.minus_c(problem.Bz(state.z)) - weigh(state.u, state.rows, -1)
    return list(targets), state.weights()


def resting_images(problem: Problem, state: State) -> list[Any]:
    """Return the A_j x with which the iteration would stand still."""
    return list(-problem.minus_c(problem.Bz(state.z)))


def solve_step(sub: Subproblem, *args: Any) -> Solution:
    """Solve a subproblem once."""
    return sub.step.bind(sub)(*args)


def z_targets(problem: Problem, policy: Policy, state: State, images: Sequence[Any]) -> Any:
    """Return what the z-step should make of each B_j z, and the acceleration's history.

    The iteration is a map from these targets to the next ones, which is what is accelerated.
    """
    alpha = policy.alpha
    if policy.ease_in:
        alpha = 1 + (alpha - 1) * jnp.minimum(state.k.astype(state.rho.dtype) / _EASE_IN, 1)
    Ax, Bz = problem.minus_c(problem.blocks(images[: len(state.rows)])), problem.Bz(state.z)
    targets = -(Ax * alpha + Bz * (alpha - 1) + weigh(state.u, state.rows, -1))
    if state.history is None:
        return list(targets), None
    move = (Ax + Bz) * -alpha
    return acceleration.extrapolate(list(targets), list(move), state.weights(), state.history)


def multipliers(problem: Problem, targets: Sequence[Any], z: Sequence[Any], rows: Any) -> Blocks:
    """Return the scaled multipliers that go with a new z."""
    return weigh(problem.Bz(z) - problem.blocks(targets), rows, 1)


def objective(terms: Sequence[Term], points: Sequence[Any], images: Sequence[Any]) -> Any:
    """Add up the functionals at x and z, given any images of x under the forms of the first."""
    return sum(
        (f(v) for f, v in zip(terms[1:], points[1:], strict=True)), terms[0](points[0], images)
    )


def primal_residual(problem: Problem, state: State, images: Sequence[Any]) -> jax.Array:
    """Return SCICO's primal residual."""
    Bz = problem.Bz(state.z)
    residual = problem.minus_c(problem.blocks(images[: len(list(Bz))]) + Bz)
    return jnp.sqrt(jnp.sum(state.rho * residual.dot(residual)))


def dual_residual(problem: Problem, state: State) -> jax.Array:
    """Return SCICO's dual residual."""
    moved = (problem.Bz(state.z) - problem.Bz(state.z_old)) * state.rho
    return norm(problem.x.adjoint(list(moved)))


def adapt(
    problem: Problem, policy: Policy, old: State, new: State, images: Sequence[Any]
) -> tuple[State, Verdict, dict[str, Any]]:
    """Test the residuals, and change the penalties as the rule says."""
    figures, settled = {"primal": primal_residual(problem, new, images)}, jnp.asarray(False)
    if policy.tol is not None:
        residuals = relative_residuals(problem, policy, new, images)
        settled = (
            (residuals.max() <= policy.tol) & (policy.tol > 0) & (new.rho >= policy.goal).all()
        )
        figures |= {"relative_primal": residuals[0], "relative_dual": residuals[1]}

    def ask(carry: Any) -> Any:
        it = record(*held_constant((problem, policy, old, new, images)))
        proposal, memory = policy.rule.update(it, carry[2])
        return False, proposal, memory, rebalance(policy, it, carry[3], old.k - old.since)

    # A loop that runs at most once: unlike a branch, it copies no memory when it is skipped.
    due = policy.rule.due(old.k, old.memory)
    carry = held_constant((due, new.rho, old.memory, new.rows))
    _, proposal, memory, rows = ask(carry) if due is True else loop(lambda c: c[0], ask, carry)
    verdict = Verdict(settled, settled, ~jnp.isnan(figures["primal"]), proposal)
    rho = jnp.where(policy.goal > 0, jnp.minimum(_RISE * new.rho, policy.goal), proposal)
    rho = jnp.clip(rho, *policy.bounds)
    rho = jnp.where(verdict.usable & (rho != new.rho), held_constant(rho), new.rho)
    misled = policy.doubts_start and (old.k - old.since <= 2) & jnp.any(rho < new.rho / 30)
    new = new.with_rho(rho, keep_u=misled)
    return new._replace(k=old.k + 1, memory=memory, rows=rows), verdict, figures
