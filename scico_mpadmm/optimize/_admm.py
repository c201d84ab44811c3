"""The drop-in replacement for SCICO's ADMM."""

import operator
from collections.abc import Sequence
from itertools import product
from typing import Any

import jax
from numpy.typing import DTypeLike
from scico.functional import Functional
from scico.linop import LinearOperator
from scico.optimize.admm import GenericSubproblemSolver, SubproblemSolver

from .._adapt.attached import Attached
from .._adapt.data import layout_of
from .._adapt.variable import Statement, Variable
from .._control import at_once
from .._settings import solvers_settings
from .._sharding import Layout
from .._trees import real_type
from .._types import Vector
from ..rules._names import Penalty
from ._arguments import RhoBounds, RhoList, parse_options, parse_rho
from ._optimizer import AdaptiveADMM

_Term = tuple[Functional, LinearOperator]


class ADMM(AdaptiveADMM):
    r"""ADMM that chooses its own penalty parameters: a drop-in for ``scico.optimize.ADMM``.

    Solve

    .. math::
        \min_x \; f(x) + \sum_{j=1}^J g_j(C_j x)

    by splitting :math:`z_j = C_j x`, with a penalty parameter :math:`\rho_j` for each constraint
    that a rule adjusts between iterations.

    Args:
        f: Functional :math:`f`, usually a loss, or ``None``.
        g_list: Functionals :math:`g_j`.
        C_list: Operators :math:`C_j`.
        rho_list: Starting :math:`\rho_j`: a list, an array, or one number for all. Where it or an
            entry is ``None``, the start is derived from the problem. A plug-and-play denoiser (a
            :math:`g_j` that cannot be evaluated) needs a value, and keeps it.
        alpha: Relaxation parameter; 1 is no relaxation. If it is left out, ``"auto"`` chooses it
            and every other rule takes 1.
        x0: Starting :math:`x`. Zero by default.
        subproblem_solver: Solver of the x-step: any of SCICO's, or your own. If it is left
            out, ``"auto"`` chooses a step from the problem's structure, and every other rule
            takes SCICO's ``GenericSubproblemSolver``. :attr:`plan` tells what was chosen.
        penalty: ``"auto"``, ``"fixed"``, ``"rb"``, ``"bbs"``, ``"mpbbs"``, ``"srb"``, ``"sra"``,
            ``"mpsra"``, a :class:`~scico_mpadmm.rules.Rule`, or a function from an
            :class:`~scico_mpadmm.rules.Iteration` to the next :math:`\rho`.
        tol: Stop when every constraint's relative primal and dual residuals are at most this,
            and the optimality conditions hold. With 0, run ``maxiter`` iterations.
        jit: ``"auto"`` compiles what can be compiled without changing the result. ``True`` takes
            your code to be free of side effects, and insists. ``False`` runs the same plan as plain
            Python, for debugging.
        rho_bounds: Pair of lower and upper bounds on :math:`\rho`, each ``None``, a number, or a
            list with one of those for each constraint.
        pinned: Indices of the constraints whose :math:`\rho_j` stays as given.
        show_rho: Add :math:`\rho` to the iteration statistics.
        substitute: Let ``"auto"`` put a faster x-step or projector in the place of SCICO's.
        anderson: Number of past results that Anderson acceleration combines, under any rule; 0 for
            none. If it is left out, ``"auto"`` uses it where it saves time.
        per_row: Whether the rows within a constraint get penalties of their own, around its
            :math:`\rho_j`, where its prox and the x-step allow. If it is left out, ``"auto"`` uses
            them where they save iterations.
        relative_stats: Record the two :meth:`relative_residuals` in the place of SCICO's objective
            and residuals, which cost an evaluation of each functional and an adjoint.
        **kwargs: SCICO's ``maxiter``, ``iter0``, ``nanstop`` and ``itstat_options``.

    Attributes:
        rho_list (list of float): The :math:`\rho_j` that the next iteration will use.
        converged (bool): Whether the last iteration met `tol`. An array inside ``jax.jit``,
            ``jax.vmap`` and ``jax.grad``.

    Example:
        >>> import jax.numpy as jnp
        >>> from scico import functional, linop, loss
        >>> from scico_mpadmm import ADMM
        >>> f = loss.SquaredL2Loss(y=jnp.array([-3.0, 2.0, 5.0]))
        >>> solver = ADMM(f, [functional.L1Norm()], [linop.Identity((3,))], tol=1e-5)
        >>> print(solver.solve().round(2), solver.converged)  # the data, shrunk by 1
        [-2.  1.  4.] True
    """

    @solvers_settings()
    def __init__(
        self,
        f: Functional | None,
        g_list: list[Functional],
        C_list: list[LinearOperator],
        rho_list: RhoList = None,
        alpha: float | None = None,
        x0: Vector | None = None,
        subproblem_solver: SubproblemSolver | None = None,
        *,
        penalty: Penalty = "auto",
        tol: float = 0.0,
        jit: bool | str = "auto",
        rho_bounds: RhoBounds = None,
        pinned: Sequence[int] = (),
        show_rho: bool = False,
        substitute: bool = True,
        anderson: int | None = None,
        per_row: bool | None = None,
        relative_stats: bool = False,
        **kwargs: Any,
    ) -> None:
        """Make a solver. The class's docstring describes the arguments."""
        self.f = f
        self.g_list = g_list
        self.C_list = C_list
        self.alpha = alpha
        self._check_lists()
        self._terms = list(zip(g_list, C_list, strict=True))
        options = parse_options(
            len(g_list),
            penalty=penalty,
            rho_bounds=rho_bounds,
            pinned=pinned,
            substitute=substitute,
            anderson=anderson,
            row_weights=per_row,
            has_scicos_step=True,
        )
        self._begin(options, tol, jit)
        self._reader.layout = layout_of({"x0": x0, **self._inputs()})
        x = self._first_x(x0)
        self._follow_shards(x)
        self._attach(subproblem_solver)
        images = self._images(x)
        self._start(self._state_problem(x, images, images), rho_list)
        self._let_the_solver_check()
        self.x = x
        self._known_zero = x if x0 is None else None
        self.z_list, self.z_list_old = self.z_init(x)
        self._known_zero = None
        self.u_list = self.u_init(x)
        self._begin_reports(show_rho, relative_stats, kwargs)

    def z_init(self, x0: Vector) -> tuple[list[Vector], list[Vector]]:
        """Return the starting z and the z before it, both :math:`C_j x_0`. Override to change."""
        operators = self._operators().items()
        if x0 is self._known_zero and all(self._reader.is_linear(*item, x0) for item in operators):
            z_list = ADMM.u_init(self, x0)
        else:
            ops = [self._reader.operator(*item, x0) for item in operators]
            z_list = [self._reader.layout.applied(op, x0) for op in ops]
        return z_list, list(z_list)

    def u_init(self, x0: Vector) -> list[Vector]:
        """Return the starting scaled multipliers, which are zero. Override this to change them."""
        return [self._reader.layout.zeros(image.shape, image.dtype) for image in self._images(x0)]

    def _check_lists(self) -> None:
        for name, value in (("g_list", self.g_list), ("C_list", self.C_list)):
            if not isinstance(value, list | tuple):
                raise TypeError(f"{name} must be a list; got {type(value).__name__}.")
        if len(self.C_list) != len(self.g_list) or not self.g_list:
            raise ValueError(
                "g_list and C_list must have the same length, of at least 1; got "
                f"len(g_list)={len(self.g_list)} and len(C_list)={len(self.C_list)}."
            )
        for j, g in enumerate(self.g_list):
            if callable(g) and not (hasattr(g, "prox") or hasattr(g, "has_eval")):
                raise TypeError(
                    f"g_list[{j}] must be a Functional; got {type(g).__name__}. Make a denoiser "
                    "the method prox of a Functional that has has_eval = False and has_prox = True."
                )

    def _follow_terms(self) -> None:
        self._check_lists()
        terms = list(zip(self.g_list, self.C_list, strict=True))
        for name in ("z_list", "u_list"):
            if (count := len(getattr(self, name))) != len(terms):
                raise ValueError(
                    f"len({name})={count} is not len(g_list)={len(terms)}. A term needs an entry "
                    "in each of g_list, C_list, rho_list, z_list and u_list."
                )
        if len(terms) != len(self._terms):
            rho = parse_rho(self.rho_list, len(terms), real_type(self.x))
            origins = _origins(terms, self._terms)
            self._given_options = self._given_options.for_terms(origins)
            self._progress = self._progress.for_terms(origins, rho)
            self.z_list_old = list(self.z_list)
            self._terms = terms

    def _first_x(self, x0: Vector | None) -> Vector:
        first = self.C_list[0]
        if x0 is None:
            x0 = self._reader.layout.zeros(first.input_shape, first.input_dtype)
        for j, C in enumerate(self.C_list):
            if C.input_shape != x0.shape:
                raise ValueError(
                    f"C_list[{j}] takes shape {C.input_shape}, but x has shape {x0.shape} "
                    "(from x0, or else from C_list[0])."
                )
        return _in_working_type(x0, first.input_dtype, self._reader.layout)

    def _attach(self, solver: SubproblemSolver) -> None:
        self._x_solver = Attached(solver or GenericSubproblemSolver(), self, by_default=not solver)

    def _operators(self) -> dict[str, LinearOperator]:
        return {f"C_list[{j}]": C for j, C in enumerate(self.C_list)}

    def _images(self, x: Vector) -> list[Vector]:
        """Return zeros like each :math:`C_j x`, without applying anything."""
        return [self._reader.image_like(*item, x) for item in self._operators().items()]

    def _state_problem(self, x: Vector, z: Sequence[Vector], u: Sequence[Vector]) -> Statement:
        first = Variable(
            reader=self._reader,
            is_x=True,
            value=x,
            f=self.f,
            f_name="f",
            operators=self._operators(),
            images=u,
            solver=self._x_solver,
        )
        splits = [
            Variable(
                reader=self._reader,
                is_x=False,
                value=value,
                f=g,
                f_name=f"g_list[{j}]",
                operators={},
                images=[image],
            )
            for j, (g, value, image) in enumerate(zip(self.g_list, z, u, strict=True))
        ]
        return Statement(first, splits)

    def _inputs(self) -> dict[str, object]:
        return {"f": self.f, "g_list": self.g_list, "C_list": self.C_list}


def _origins(terms: Sequence[_Term], earlier: Sequence[_Term]) -> list[int]:
    """Find each term among the `earlier` ones: by the most objects in common, and then by place."""

    def likeness(pair: tuple[int, int]) -> tuple[int, bool]:
        j, i = pair
        return sum(map(operator.is_, terms[j], earlier[i])), j == i

    origins = [-1] * len(terms)
    pairs = product(range(len(terms)), range(len(earlier)))
    for j, i in sorted(pairs, key=likeness, reverse=True):
        if origins[j] < 0 and i not in origins and any(likeness((j, i))):
            origins[j] = i
    return origins


def _in_working_type(x0: Vector, least: DTypeLike, layout: Layout) -> Vector:
    """Return `x0` as a JAX array, with at least the type that the operators take."""
    dtype = jax.dtypes.result_type(*map(jax.dtypes.canonicalize_dtype, (x0.dtype, least)))
    with at_once():
        return layout.placed(x0 if x0.dtype == dtype else x0.astype(dtype))
