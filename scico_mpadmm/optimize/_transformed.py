"""Solving inside ``jax.jit``, ``jax.vmap`` and ``jax.grad``, where the host sees no values."""

import copy
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import scico.optimize

from .._control import is_outermost, is_traced
from .._core import implicit, loop
from .._core.problem import Problem
from .._settings import solvers_settings
from .._steps.generic import SciPyStep
from .._tracing.engine import obstacle
from .._tracing.parts import Plain
from ..rules import Fixed
from . import _statistics
from ._attributes import Attributes
from ._solvers import Attached

_WHERE = "inside jax.jit, jax.vmap or jax.grad"


@solvers_settings()
def applies(solver: Attributes) -> bool:
    """Tell whether the solver is used inside a transformation that bears on it."""
    if is_outermost():
        return False
    if solver._is_transformed():
        return True
    twin = _stand_in(solver)
    return is_traced(twin._gather()) or twin._setup.parts.reach_placeholders()


def refuse(solver: Attributes, what: str) -> None:
    """Raise an error if something that needs the host is asked for inside a transformation."""
    if applies(solver):
        raise ValueError(f"{what} needs the values of the iterates, so it cannot be used {_WHERE}.")


def solve(solver: Attributes, count: int, callback: Callable[..., Any] | None) -> Any:
    """Iterate `count` times or to the tolerance, as one traced program, and return x."""
    if callback:
        refuse(solver, "callback")
    for name, given in (("nanstop", solver.nanstop), ("display", solver.itstat_object.display)):
        if given:
            warnings.warn(f"{name} is skipped {_WHERE}, as it needs the iterates.", stacklevel=3)
    if not solver._birthplace.is_here():
        warnings.warn(
            f"This solver was made outside the transformation, so solve() returns x and leaves "
            f"the solver's attributes as they were. To read them, make it {_WHERE}.",
            stacklevel=3,
        )
        solver = _stand_in(solver)
    if _statistics.overridden(solver, "step"):
        _require_plain_admm(solver, "step is the user's own")
        for _ in range(count):
            solver.step()
        solver.itnum += count
    else:
        solver.itnum += _advance(solver, count, solving=True)
    return solver.minimizer()


def step(solver: Attributes) -> None:
    """Perform one iteration."""
    if not solver._birthplace.is_here():
        raise ValueError(
            f"step() would leave JAX's placeholders in a solver that outlives them. Make the "
            f"solver {_WHERE} too."
        )
    _advance(solver, 1, solving=False)


@solvers_settings()
def _advance(solver: Attributes, count: int, solving: bool) -> Any:
    """Iterate, and return how many times."""
    solver._setup.parts.differentiable = True
    problem, policy, state = solver._gather(wanted=())
    solver.converged = jnp.asarray(False)
    remaining = count
    while remaining and _awaits_a_call(problem):
        solver._publish(loop.once(problem, policy, state))
        solver._setup.parts.suspect()
        problem, policy, state = solver._gather(wanted=())
        remaining -= 1
    if reason := obstacle(problem, policy):
        if isinstance(problem.x.step, SciPyStep):
            raise ValueError(
                f"GenericSubproblemSolver calls SciPy, which cannot be done {_WHERE}. Leave "
                'subproblem_solver out with penalty="auto", or give another.'
            )
        _require_plain_admm(solver, reason)
        _scicos_steps(solver, remaining)
        return count
    if not solving or (isinstance(solver.penalty, Fixed) and not solver.tol):
        new = loop.unrolled(problem, policy, state, remaining)
    else:
        new, solver.converged = implicit.solve(problem, policy, solver._setup.scale(), state, count)
    solver._publish(new)
    solver.rho_list, solver._last_rho = list(new.rho), new.rho
    solver._engine.compiled, solver._engine.reason = True, "the whole solve is one traced program"
    return new.k - state.k if solver.tol and solving else count


def _awaits_a_call(problem: Problem) -> bool:
    """Tell whether a z-step's prox must be seen to have no side effects before it is traced."""
    on_trial = any(isinstance(sub.f.prox, Plain) and sub.f.prox.on_trial for sub in problem.z)
    return on_trial and not obstacle(problem.x)


def _require_plain_admm(solver: Any, reason: str) -> None:
    if not solver._is_scicos_algorithm():
        raise ValueError(
            f'{reason}. {_WHERE.capitalize()} that is possible only for ADMM with penalty="fixed" '
            "and no tol. If the code has no side effects, jit=True says so."
        )


def _scicos_steps(solver: Any, count: int) -> None:
    """Unroll SCICO's own iteration, which calls the user's code just as SCICO would."""
    attached = solver._x_solver
    solver._x_solver = Attached(copy.copy(attached.solver), solver)
    try:
        solver._x_solver.solver.internal_init(solver)
        for _ in range(count):
            scico.optimize.ADMM.step(solver)
    finally:
        solver._x_solver = attached


def _stand_in(solver: Attributes) -> Any:
    """Return a copy that can be given placeholders without their outliving the transformation."""
    twin = copy.copy(solver)
    twin.__dict__.update({name: list(v) for name, v in vars(solver).items() if type(v) is list})
    twin._setup, twin._engine = copy.deepcopy(solver._setup), copy.copy(solver._engine)
    return twin
