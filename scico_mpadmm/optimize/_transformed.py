"""Solving inside ``jax.jit``, ``jax.vmap`` and ``jax.grad``, where the host sees no values."""

import copy
import warnings
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
import scico.optimize

from .._adapt.attached import Attached
from .._control import is_outermost, is_traced, obstacle
from .._core import implicit, loop
from .._core.engine import Job
from .._core.problem import Problem
from .._core.state import State
from .._methods import overridden
from .._planning.options import Options, Purpose
from .._settings import solvers_settings
from .._steps.generic import SciPyStep
from .._tracing.part import Plain
from .._types import Count, Vector
from ._attributes import Attributes, copy_of
from ._reading import Reading

_WHERE = "inside jax.jit, jax.vmap or jax.grad"


class Transformable(Attributes):
    """Adds iterating as part of a program that JAX is tracing."""

    @solvers_settings()
    def _is_transformed(self) -> bool:
        """Tell whether the solver is used inside a transformation that bears on it."""
        if is_outermost():
            return False
        return self._holds_placeholders() or Transformable._reaches_placeholders(self._twin())

    def _refuse_if_transformed(self, what: str) -> None:
        """Raise an error if something that needs the host is asked for inside a transformation."""
        if self._is_transformed():
            raise ValueError(
                f"{what} needs the values of the iterates, so it cannot be used {_WHERE}."
            )

    def _solve_transformed(self, count: int) -> Vector:
        """Iterate `count` times or to the tolerance, as one traced program, and return x."""
        for name, given in (("nanstop", self.nanstop), ("display", self.itstat_object.display)):
            if given:
                message = f"{name} is skipped {_WHERE}, as it needs the iterates."
                warnings.warn(message, stacklevel=3)
        if self._birthplace.is_here():
            return self._solve_in_place(count)
        warnings.warn(
            f"This solver was made outside the transformation, so solve() returns x and leaves "
            f"the solver's attributes as they were. To read them, make it {_WHERE}.",
            stacklevel=3,
        )
        return Transformable._solve_in_place(self._twin(), count)

    def _step_transformed(self) -> None:
        """Perform one iteration."""
        if not self._birthplace.is_here():
            raise ValueError(
                f"step() would leave JAX's placeholders in a solver that outlives them. Make the "
                f"solver {_WHERE} too."
            )
        self._trace_iterations(1, Purpose.ITERATE)

    def _twin(self) -> Self:
        """Return a copy that can take placeholders, as it does not outlive the transformation."""
        twin = copy.copy(self)
        twin.__dict__.update({name: copy_of(value) for name, value in vars(self).items()})
        twin.__dict__.update(_reader=copy.copy(self._reader), _progress=self._progress.copied())
        return twin

    def _reaches_placeholders(self) -> bool:
        job = self._read().with_rule().job(self._jit)
        return is_traced(job) or self._reader.parts.reach_placeholders()

    def _solve_in_place(self, count: int) -> Vector:
        options = self._options(self._progress.left_out, (), Purpose.ITERATE)
        if overridden(self, "step"):
            _require_scicos_algorithm(options, "step is the user's own")
            for _ in range(count):
                self.step()
            self.itnum += count
        else:
            purpose = Purpose.ITERATE if options.unrolls else Purpose.DIFFERENTIATE
            self.itnum += self._trace_iterations(count, purpose)  # type: ignore[assignment]
        return self.minimizer()

    @solvers_settings()
    def _trace_iterations(self, count: int, purpose: Purpose) -> Count:
        """Iterate, and return how many times."""
        self._reader.enter_transformation()
        self.converged = jnp.asarray(False)
        reading, remaining = self._after_trials(count, purpose)
        job = reading.job(self._jit)
        options = reading.plan.options
        if obstacle(job.problem, job.policy):
            self._unroll_scicos_steps(job, options, remaining)
            return count
        if purpose is Purpose.DIFFERENTIATE:
            scale = reading.plan.scale
            new, self.converged = implicit.solve(job.problem, job.policy, scale, job.state, count)
        else:
            new = loop.unrolled(job.problem, job.policy, job.state, remaining)
        self._move_to(new)
        self._progress = replace(self._progress, obstacle="")
        if purpose is Purpose.DIFFERENTIATE and options.tol:
            return new.k - job.state.k
        return count

    def _after_trials(self, count: int, purpose: Purpose) -> tuple[Reading, int]:
        """Iterate singly for as long as a prox is on trial. Return how many iterations are left."""
        reading = self._accept(self._read((), purpose))
        while count and _awaits_a_call(reading.plan.problem):
            job = reading.job(self._jit)
            state = loop.once(job.problem, job.policy, job.state)
            self._publish(state)
            self._progress = self._progress.at(state)
            self._reader.parts.suspect()
            reading = self._accept(self._read((), purpose))
            count -= 1
        return reading, count

    def _move_to(self, state: State) -> None:
        self._publish(state)
        self.rho_list = list(state.rho)
        self._progress = replace(self._progress.at(state), rho=state.rho)

    def _unroll_scicos_steps(self, job: Job, options: Options, count: int) -> None:
        """Run SCICO's own iteration, which calls the user's code just as SCICO would."""
        if isinstance(job.problem.x.step, SciPyStep):
            raise ValueError(
                f"GenericSubproblemSolver calls SciPy, which cannot be done {_WHERE}. Leave "
                'subproblem_solver out with penalty="auto", or give another.'
            )
        _require_scicos_algorithm(options, obstacle(job.problem, job.policy))
        attached = self._x_solver
        assert attached is not None
        self._x_solver = Attached(copy.copy(attached.solver), self)
        try:
            self._x_solver.solver.internal_init(self)
            for _ in range(count):
                scico.optimize.ADMM.step(self)
        finally:
            self._x_solver = attached


def _awaits_a_call(problem: Problem) -> bool:
    """Tell whether a z-step's prox must be seen to have no side effects before it is traced."""
    on_trial = any(isinstance(sub.f.prox, Plain) and sub.f.prox.on_trial for sub in problem.z)
    return on_trial and not obstacle(problem.x)


def _require_scicos_algorithm(options: Options, reason: str) -> None:
    if not options.is_scicos_algorithm:
        raise ValueError(
            f'{reason}. {_WHERE.capitalize()} that is possible only for ADMM with penalty="fixed" '
            "and no tol. If the code has no side effects, jit=True says so."
        )
