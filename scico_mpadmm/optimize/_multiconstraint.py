"""ADMM for the general form, with constraints that involve both variables."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from scico import linop
from scico.functional import Functional
from scico.optimize.admm import SubproblemSolver

from .._control import at_once
from .._settings import solvers_settings
from .._tracing.terms import owned
from .._trees import numpy_for, zeros
from ..rules import Blocks
from ..rules._names import Penalty
from ._constraints import as_constraints
from ._optimizer import AdaptiveADMM
from ._solvers import Attached, StandIn
from ._tuning import Tuning
from ._variable import Statement, Variable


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
        **kwargs: SCICO's ``maxiter``, ``iter0``, ``nanstop`` and ``itstat_options``.

    Attributes:
        g_list (list): The :math:`g_j`, or :math:`g` alone.
        z_list (list): The :math:`z_j`, or :math:`z` alone.
        u_list (list): The scaled multipliers :math:`y_j / \rho_j`, an array for each operator.
    """

    @solvers_settings()
    def __init__(
        self,
        f: Functional | None,
        g: Functional | Sequence[Functional | None] | None,
        A_list: Any,
        B_list: Any,
        c_list: Any = None,
        rho_list: Any = None,
        alpha: float | None = None,
        x0: Any = None,
        z0: Any = None,
        *,
        per_row: bool = False,
        x_solver: SubproblemSolver | None = None,
        z_solver: SubproblemSolver | Sequence[SubproblemSolver | None] | None = None,
        penalty: Penalty = "auto",
        tol: float = 0.0,
        jit: bool | str = "auto",
        rho_bounds: Any = None,
        pinned: Sequence[int] = (),
        show_rho: bool = False,
        substitute: bool = True,
        anderson: int | None = None,
        **kwargs: Any,
    ) -> None:
        self._multiblock = isinstance(g, list | tuple)
        self.f, self.g_list, self.alpha, self._per_row = f, _listed(g), alpha, per_row
        A_list, B_list = _listed(A_list), _listed(B_list)
        count, blocks = len(A_list), len(self.g_list)
        c_list = [None] * count if c_list is None else _listed(c_list)
        starts = [None] * blocks if z0 is None else _listed(z0)
        z_solvers = [None] * blocks if z_solver is None else _listed(z_solver)
        _check_lengths("A_list", count, B_list=B_list, c_list=c_list)
        _check_lengths("g", blocks, z0=starts, z_solver=z_solvers)
        if self._multiblock:
            _check_lengths("A_list", count, g=self.g_list)

        self._begin(penalty, tol, jit, show_rho)
        with at_once():
            self.A_list, self.B_list, self.c_list = as_constraints(
                A_list, B_list, c_list, x0, starts, [f, *self.g_list]
            )
        self.x = _start("x0", x0, "A_list", self.A_list, range(count))
        groups = [[j] for j in range(count)] if self._multiblock else [range(count)]
        pairs = zip(starts, groups, strict=True)
        self.z_list = [_start("z0", z, "B_list", self.B_list, group) for z, group in pairs]
        self.z_list_old = list(self.z_list)
        self.u_list = self.u_init(self.x)
        if per_row and not all(np.ndim(u) == 1 for u in self.u_list):
            raise ValueError("per_row needs operators whose outputs are vectors.")

        sizes = [u.size if per_row else 1 for u in self.u_list]
        tuning = Tuning.parse(sizes, rho_bounds, pinned, substitute, anderson, None)
        self._attach(x_solver)
        self._z_solvers = [solver and Attached(solver, StandIn(None, [])) for solver in z_solvers]
        statement = self._state_problem(self.x, self.z_list, self.u_list)
        self._start_penalties(statement, tuning, rho_list)
        if not self._is_transformed():  # let the solvers check their problems
            weights = Blocks(self.u_list, per_row)._spread(np.array(self.rho_list))
            dealt = [weights, *self._setup.problem.by_z(weights)]
            for attached, own in zip([self._x_solver, *self._z_solvers], dealt, strict=True):
                if attached:
                    attached.owner.pose([], own)
                    attached.current()
        self._finish_init(**kwargs)

    @property
    def z(self) -> Any:
        """The variable :math:`z`, or the list of the :math:`z_j` in the multiblock form."""
        return self.z_list if self._multiblock else self.z_list[0]

    @property
    def C_list(self) -> list[linop.LinearOperator]:
        """SCICO's name for ``A_list``."""
        return self.A_list

    def objective(self, x: Any = None, z_list: Any = None) -> Any:
        """Return :math:`f(x) + g(z)` at the given point, by default the current iterate."""
        if (x is None) != (z_list is None):
            raise ValueError("x and z_list must be given together, or not at all.")
        values = [self.x, *self.z_list] if x is None else [x, *z_list]
        return sum(f(v) for f, v in zip([self.f, *self.g_list], values, strict=True) if f)

    def u_init(self, x0: Any) -> list[Any]:
        """Return the starting scaled multipliers, which are zero. Override this to change them."""
        return jax.tree.map(lambda c: zeros(c.shape, c.dtype), self.c_list)

    def _objective_evaluatable(self) -> bool:
        return all(f.has_eval for f in (self.f, *self.g_list) if f)

    def _attach(self, solver: Any) -> None:
        self._x_solver = solver and Attached(solver, StandIn(self.f, self.A_list))

    def _state_problem(self, x: Any, z: Sequence[Any], u: Sequence[Any]) -> Statement:
        def variable(letter: str, value: Any, f: Any, name: str, ops: Any, solver: Any) -> Variable:
            if solver:
                solver.owner.f, solver.owner.C_list = f, list(ops.values())
            return Variable(letter, value, f, name, ops, solver)

        A_ops = {f"A_list[{j}]": A for j, A in enumerate(self.A_list)}
        B_ops = {f"B_list[{j}]": B for j, B in enumerate(self.B_list)}
        groups = [dict([item]) for item in B_ops.items()] if self._multiblock else [B_ops]
        names = [f"g[{j}]" for j in range(len(groups))] if self._multiblock else ["g"]
        blocks = zip(z, self.g_list, names, groups, self._z_solvers, strict=True)
        first = variable("x", x, self.f, "f", A_ops, self._x_solver)
        c = [owned(c) for c in self.c_list]
        return Statement(first, [variable("z", *block) for block in blocks], c, u, self._per_row)

    def _inputs(self) -> dict[str, Any]:
        g = self.g_list if self._multiblock else self.g_list[0]
        return {"f": self.f, "g": g} | {n: vars(self)[n] for n in ("A_list", "B_list", "c_list")}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _check_lengths(reference: str, length: int, **lists: Sequence[Any]) -> None:
    if not length:
        raise ValueError(f"{reference} must not be empty.")
    for name, value in lists.items():
        if len(value) != length:
            raise ValueError(f"{name} has {len(value)} entries, but {reference} has {length}.")


def _start(name: str, given: Any, ops_name: str, ops: Sequence[Any], group: Sequence[int]) -> Any:
    first = ops[group[0]]
    value = zeros(first.input_shape, first.input_dtype) if given is None else given
    for j in group:
        if ops[j].input_shape != value.shape:
            source = f"{ops_name}[{group[0]}] takes" if given is None else f"{name} has"
            raise ValueError(
                f"{ops_name}[{j}] takes shape {ops[j].input_shape}, but {source} {value.shape}."
            )
    with at_once():
        convert = numpy_for(value).asarray
        return jax.tree.map(lambda v: jax.device_put(convert(v, first.input_dtype)), value)
