"""ADMM for the general form, with constraints that involve both variables."""

from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from scico import linop
from scico.functional import Functional
from scico.optimize.admm import SubproblemSolver

from .._adapt.attached import Attached, StandIn
from .._adapt.data import layout_of
from .._adapt.variable import Statement, Variable
from .._control import at_once
from .._core.problem import deal
from .._settings import solvers_settings
from .._sharding import Layout
from .._trees import numpy_for, owned
from .._types import Scalar, Vector
from ..rules import Blocks
from ..rules._names import Penalty
from ..rules._record import spread
from ._arguments import RhoBounds, RhoList, parse_options
from ._constraints import Coefficient, as_constraints
from ._optimizer import AdaptiveADMM

T = TypeVar("T")


class MulticonstraintADMM(AdaptiveADMM):
    r"""ADMM with a penalty parameter for each of several general linear constraints.

    Solve

    .. math::
        \min_{x, z} \; f(x) + g(z) \quad \text{subject to} \quad A_j x + B_j z = c_j \;,

    or, when `g` is a list, the multiblock form

    .. math::
        \min_{x, z_j} \; f(x) + \sum_j g_j(z_j) \quad \text{subject to} \quad
        A_j x + B_j z_j = c_j \;.

    Each step is solved by a prox if its operators are multiples of the identity, and as the
    structure allows if its functional is quadratic or, under ``"auto"``, smooth. Anything else
    needs a solver.

    Args:
        f: Functional :math:`f`, or ``None``.
        g: Functional :math:`g` or ``None``, or a list with a :math:`g_j` for each constraint.
        A_list: The :math:`A_j`: SCICO operators, matrices, or numbers for multiples of the
            identity. A single one need not be in a list.
        B_list: The :math:`B_j`, likewise.
        c_list: The :math:`c_j`. Zero by default.
        rho_list: Starting :math:`\rho_j`, as in :class:`ADMM`.
        alpha: Relaxation parameter, as in :class:`ADMM`.
        x0: Starting :math:`x`. Zero by default.
        z0: Starting :math:`z`, or a list of the :math:`z_j`. Zero by default.
        per_row: Make each row of the operators a constraint of its own, with its own penalty.
        x_solver: SCICO subproblem solver for the x-step. It sees ``f``, ``C_list``, ``rho_list``,
            ``z_list`` and ``u_list`` of an ADMM object whose x-step is the same problem.
        z_solver: The same for the z-step, or a list of solvers and ``None`` for the :math:`z_j`.
        penalty: The rule, as in :class:`ADMM`.
        tol: Tolerance, as in :class:`ADMM`.
        jit: Whether to compile, as in :class:`ADMM`.
        rho_bounds: Bounds on :math:`\rho`, as in :class:`ADMM`.
        pinned: Constraints whose :math:`\rho_j` stays as given, as in :class:`ADMM`.
        show_rho: Add :math:`\rho` to the iteration statistics.
        substitute: Whether ``"auto"`` may use faster steps, as in :class:`ADMM`.
        anderson: Depth of Anderson acceleration, as in :class:`ADMM`.
        relative_stats: Record the relative residuals, as in :class:`ADMM`.
        **kwargs: SCICO's ``maxiter``, ``iter0``, ``nanstop`` and ``itstat_options``.

    Attributes:
        g_list (list): The :math:`g_j`, or :math:`g` alone.
        z_list (list): The :math:`z_j`, or :math:`z` alone.
        u_list (list): The scaled multipliers :math:`y_j / \rho_j`, an array for each operator.

    Example:
        >>> import numpy as np
        >>> from scico_mpadmm import MulticonstraintADMM, Quadratic
        >>> f, g = Quadratic(np.eye(2)), Quadratic(3 * np.eye(2))
        >>> solver = MulticonstraintADMM(f, g, 1, 1, np.array([4.0, 8.0]), tol=1e-5)  # x + z = c
        >>> print(solver.solve().round(2), solver.z.round(2))
        [3. 6.] [1. 2.]
    """

    @solvers_settings()
    def __init__(
        self,
        f: Functional | None,
        g: Functional | Sequence[Functional | None] | None,
        A_list: Coefficient | Sequence[Coefficient],
        B_list: Coefficient | Sequence[Coefficient],
        c_list: Coefficient | Sequence[Coefficient] | None = None,
        rho_list: RhoList = None,
        alpha: float | None = None,
        x0: Vector | None = None,
        z0: Vector | Sequence[Vector] | None = None,
        *,
        per_row: bool = False,
        x_solver: SubproblemSolver | None = None,
        z_solver: SubproblemSolver | Sequence[SubproblemSolver | None] | None = None,
        penalty: Penalty = "auto",
        tol: float = 0.0,
        jit: bool | str = "auto",
        rho_bounds: RhoBounds = None,
        pinned: Sequence[int] = (),
        show_rho: bool = False,
        substitute: bool = True,
        anderson: int | None = None,
        relative_stats: bool = False,
        **kwargs: Any,
    ) -> None:
        """Make a solver. The class's docstring describes the arguments."""
        self._multiblock = isinstance(g, list | tuple)
        self._per_row = per_row
        self.f = f
        self.g_list = _listed(g)
        self.alpha = alpha
        As = _listed(A_list)
        Bs = _matching("B_list", B_list, "A_list", len(As), optional=False)
        cs = _matching("c_list", c_list, "A_list", len(As))
        starts = _matching("z0", z0, "g", len(self.g_list))
        z_solvers = _matching("z_solver", z_solver, "g", len(self.g_list))
        if self._multiblock:
            _matching("g", g, "A_list", len(As))

        layout = layout_of({"x0": x0, "z0": starts, "f": f, "g": g, "c_list": cs, "A_list": As})
        with at_once():
            constraints = as_constraints(As, Bs, cs, x0, starts, self._functionals(), layout)
        self.A_list, self.B_list, self.c_list = constraints
        self.x = _start("x0", x0, self._A_operators(), layout)
        self.z_list = [
            _start("z0", *pair, layout) for pair in zip(starts, self._B_operators(), strict=True)
        ]
        self.z_list_old = list(self.z_list)
        self.u_list = self.u_init(self.x)
        if per_row and not all(np.ndim(u) == 1 for u in self.u_list):
            raise ValueError("per_row needs operators whose outputs are vectors.")

        options = parse_options(
            sum(u.size for u in self.u_list) if per_row else len(As),
            penalty=penalty,
            rho_bounds=rho_bounds,
            pinned=pinned,
            substitute=substitute,
            anderson=anderson,
            row_weights=None,
            has_scicos_step=False,
        )
        self._begin(options, tol, jit)
        self._follow_shards(self.x)
        self._attach(x_solver)
        self._z_solvers = [_standing_in(solver) for solver in z_solvers]
        self._start(self._state_problem(self.x, self.z_list, self.u_list), rho_list)
        if not self._holds_placeholders():
            self._let_all_solvers_check()
        self._begin_reports(show_rho, relative_stats, kwargs)

    @property
    def z(self) -> Vector | list[Vector]:
        """The variable :math:`z`, or the list of the :math:`z_j` in the multiblock form."""
        return self.z_list if self._multiblock else self.z_list[0]

    @property
    def C_list(self) -> list[linop.LinearOperator]:
        """SCICO's name for ``A_list``."""
        return self.A_list

    def objective(self, x: Vector | None = None, z_list: Sequence[Vector] | None = None) -> Scalar:
        """Return :math:`f(x) + g(z)` at the given point, by default the current iterate."""
        if (x is None) != (z_list is None):
            raise ValueError("x and z_list must be given together, or not at all.")
        values = [self.x, *self.z_list] if z_list is None else [x, *z_list]
        return sum(f(v) for f, v in zip(self._functionals(), values, strict=True) if f)

    def u_init(self, x0: Vector) -> list[Vector]:
        """Return the starting scaled multipliers, which are zero. Override this to change them."""
        return [Layout.of(c).zeros(c.shape, c.dtype) for c in self.c_list]

    def _right_sides(self) -> Sequence[Vector]:
        return self.c_list

    def _attach(self, solver: SubproblemSolver) -> None:
        self._x_solver = _standing_in(solver)

    def _let_all_solvers_check(self) -> None:
        """Have each given solver raise its own error if it does not suit its subproblem."""
        weights = spread(Blocks(self.u_list, self._per_row), np.array(self.rho_list))
        dealt = [weights, *deal(weights, len(self.g_list))]
        for attached, own in zip([self._x_solver, *self._z_solvers], dealt, strict=True):
            if attached and isinstance(attached.owner, StandIn):
                attached.owner.pose([], own)
                attached.current()

    def _A_operators(self) -> dict[str, linop.LinearOperator]:
        return {f"A_list[{j}]": A for j, A in enumerate(self.A_list)}

    def _B_operators(self) -> list[dict[str, linop.LinearOperator]]:
        """Return the operators of each z."""
        named = [(f"B_list[{j}]", B) for j, B in enumerate(self.B_list)]
        return [dict(own) for own in deal(named, len(self.g_list))]

    def _state_problem(self, x: Vector, z: Sequence[Vector], u: Sequence[Vector]) -> Statement:
        first = Variable(
            reader=self._reader,
            is_x=True,
            value=x,
            f=self.f,
            f_name="f",
            operators=self._A_operators(),
            images=u,
            solver=self._x_solver,
        )
        operators = self._B_operators()
        images = deal(u, len(self.g_list))
        others = [
            Variable(
                reader=self._reader,
                is_x=False,
                value=value,
                f=g,
                f_name=f"g[{i}]" if self._multiblock else "g",
                operators=operators[i],
                images=images[i],
                solver=self._z_solvers[i],
            )
            for i, (g, value) in enumerate(zip(self.g_list, z, strict=True))
        ]
        return Statement(first, others, [owned(c) for c in self.c_list], self._per_row)

    def _inputs(self) -> dict[str, object]:
        g = self.g_list if self._multiblock else self.g_list[0]
        constraints = {"A_list": self.A_list, "B_list": self.B_list, "c_list": self.c_list}
        return {"f": self.f, "g": g, **constraints}


def _listed(value: T | Sequence[T]) -> list[T]:
    if isinstance(value, list | tuple):
        return list(value)
    return [value]  # type: ignore[list-item]


def _matching(
    name: str, value: T | Sequence[T], reference: str, length: int, optional: bool = True
) -> list[T]:
    """Return an argument as a list that is as long as the `reference`."""
    if not length:
        raise ValueError(f"{reference} must not be empty.")
    entries = _listed(value)
    if value is None and optional:
        return entries * length
    if len(entries) != length:
        raise ValueError(f"{name} has {len(entries)} entries, but {reference} has {length}.")
    return entries


def _standing_in(solver: SubproblemSolver) -> Attached | None:
    return Attached(solver, StandIn()) if solver else None


def _start(
    name: str, given: Vector | None, operators: dict[str, linop.LinearOperator], layout: Layout
) -> Vector:
    """Return the start of the variable that these operators take."""
    first_name, first = next(iter(operators.items()))
    if given is None:
        value = layout.zeros(first.input_shape, first.input_dtype)
        source = f"{first_name} takes"
    else:
        value = given
        source = f"{name} has"
    for op_name, op in operators.items():
        if op.input_shape != value.shape:
            raise ValueError(f"{op_name} takes shape {op.input_shape}, but {source} {value.shape}.")
    with at_once():
        convert = numpy_for(value).asarray
        return jax.tree.map(lambda v: layout.placed(convert(v, first.input_dtype)), value)
