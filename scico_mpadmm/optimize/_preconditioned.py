"""The preconditioned x-step as a subproblem solver."""

from typing import Any

from scico import functional, linop, loss
from scico.numpy.util import is_nested
from scico.optimize.admm import SubproblemSolver

from .._checks import integer
from .._settings import solvers_settings
from .._steps.choose import preconditioner
from .._steps.continued_cg import ContinuedCGStep
from .._tracing.parts import Parts
from ._solvers import Attached
from ._variable import Traced, Variable


class PreconditionedCGSolver(SubproblemSolver):
    r"""Subproblem solver for projectors, gradients and other nearly shift-invariant operators.

    Take a set number of conjugate gradient steps on

    .. math::
        \Big( A^H W A + \sum_j \rho_j C_j^H C_j \Big) x = A^H W y + \sum_j \rho_j C_j^H (z_j - u_j)

    from the last :math:`x`, with a Fourier preconditioner that follows the :math:`\rho_j`. There
    is no tolerance for the warm start to meet, so it cannot stall. :math:`f` must be ``None`` or a
    ``SquaredL2Loss``. It works with SCICO's ADMM as well.

    Args:
        steps: Steps in each ADMM iteration. Each applies every operator and its adjoint once.
    """

    def __init__(self, steps: int = 3) -> None:
        self.steps = integer("steps", steps)

    @staticmethod
    def _suits(f: Any, shape: Any) -> bool:
        """Tell whether this solver can solve for an x of this `shape` with the functional `f`."""
        return _is_quadratic(f) and not is_nested(shape)

    def internal_init(self, admm: Any) -> None:
        """Attach to an ADMM object, and check that its problem is of the right kind."""
        if not _is_quadratic(admm.f):
            raise TypeError(
                "PreconditionedCGSolver requires f to be None or a SquaredL2Loss with a linear "
                f"operator; got {type(admm.f).__name__}."
            )
        if is_nested(admm.C_list[0].input_shape):
            raise TypeError("PreconditionedCGSolver requires x to be an array, not a BlockArray.")
        super().internal_init(admm)

    @solvers_settings()
    def solve(self, x0: Any) -> Any:
        """Return the next :math:`x`, starting from `x0`."""
        admm, last = self.admm, vars(self).get("_traced")
        ops = {f"C_list[{j}]": C for j, C in enumerate(admm.C_list)}
        parts = last.parts if last else Parts("auto")
        parts.suspect()
        variable = Variable("x", x0, admm.f, "f", ops, Attached(self, admm))
        side = self._traced = Traced(parts, variable, admm.u_list, last)
        sub = side.subproblem(
            ContinuedCGStep(preconditioner(side.survey, [None] * len(ops)), self.steps)
        )
        targets = [z - u for z, u in zip(admm.z_list, admm.u_list, strict=True)]
        memory = sub.step.start(sub, x0, targets, admm.rho_list)
        return sub.step.bind(sub)(targets, admm.rho_list, x0, memory, None).x

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traced"}


def _is_quadratic(f: Any) -> bool:
    if f is None or isinstance(f, functional.ZeroFunctional):
        return True
    return isinstance(f, loss.SquaredL2Loss) and isinstance(f.A, linop.LinearOperator)
