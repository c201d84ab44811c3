"""The preconditioned x-step as a subproblem solver."""

from scico import functional, loss
from scico.functional import Functional
from scico.numpy.util import is_nested
from scico.optimize import ADMM
from scico.optimize.admm import SubproblemSolver

from .._adapt import solvers
from .._adapt.attached import Attached
from .._adapt.functionals import is_linear_loss
from .._adapt.reader import Reader
from .._adapt.variable import Variable
from .._checks import integer
from .._planning.iterative import preconditioner
from .._planning.plan import survey_of
from .._planning.survey import Survey
from .._settings import solvers_settings
from .._steps.base import Subproblem, Task
from .._steps.continued_cg import ContinuedCGStep
from .._steps.terms import Term
from .._trees import is_single
from .._types import Vector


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

    # What solve keeps from call to call. Our own optimizers compile the step, and do not call it.
    _reader: Reader | None = None
    _survey: Survey | None = None

    def __init__(self, steps: int = 3) -> None:
        self.steps = integer("steps", steps)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_survey": None}

    def internal_init(self, admm: ADMM) -> None:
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
    def solve(self, x0: Vector) -> Vector:
        """Return the next :math:`x`, starting from `x0`."""
        admm = self.admm
        self._reader = self._reader or Reader()
        self._reader.parts.suspect()
        variable = Variable(
            reader=self._reader,
            is_x=True,
            value=x0,
            f=admm.f,
            f_name="f",
            operators={f"C_list[{j}]": C for j, C in enumerate(admm.C_list)},
            images=admm.u_list,
            solver=Attached(self, admm),
        )
        if not _has_normal_equations(variable):
            raise TypeError(
                "PreconditionedCGSolver requires f.A and each of C_list to be linear, and f.y to "
                "be no larger than the result of f.A."
            )
        self._survey = survey_of(variable, self._survey)
        step = ContinuedCGStep(preconditioner(self._survey, [None] * len(admm.C_list)), self.steps)
        sub = Subproblem(Term(variable.forms), variable.ops, step)
        targets = [z - u for z, u in zip(admm.z_list, admm.u_list, strict=True)]
        task = Task(targets, admm.rho_list, x0)
        return step.bind(sub)(task._replace(memory=step.start(sub, task))).x


@solvers.recognises(PreconditionedCGSolver)
def _method(solver: PreconditionedCGSolver, variable: Variable) -> solvers.Method | None:
    if not (_has_normal_equations(variable) and is_single(variable.value)):
        return None
    return solvers.ByContinuedCG(name=type(solver).__name__, steps=solver.steps)


def _has_normal_equations(variable: Variable) -> bool:
    is_read = variable.forms is not None or isinstance(variable.f, functional.ZeroFunctional)
    return _is_quadratic(variable.f) and is_read and not variable.not_linear


def _is_quadratic(f: Functional) -> bool:
    is_zero = f is None or isinstance(f, functional.ZeroFunctional)
    return is_zero or is_linear_loss(f, loss.SquaredL2Loss)
