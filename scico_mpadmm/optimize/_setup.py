"""All that is derived from a problem, and renewing it in one place when the problem changes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from .._control import at_once, held_constant, is_traced
from .._core import scale as scales
from .._core.iteration import for_step
from .._core.problem import FreeRows, Problem, Scale
from .._steps.base import Subproblem
from .._steps.terms import Dense
from .._tracing import terms
from .._tracing.engine import obstacle
from .._tracing.functionals import has_prox, is_approximate, is_convex, members
from .._tracing.parts import Parts
from .._tracing.substitutes import substitute
from .._trees import same, size_of
from ._plan import plan
from ._structure import Freedom, Planned, suits_prox
from ._variable import Statement, Traced

_FREELY, _GENTLY = (
    (3.0, 30.0),
    (1.5, 4.0),
)  # the factors of one change of a row's weight, and of all
_THOROUGH = 8  # CG steps
_NARROW = 256  # columns


class Needs(NamedTuple):
    """What the options ask of the derived problem.

    Attributes:
        automatic: The rule leaves the algorithm to us.
        substitute: Better steps and kernels may take the place of SCICO's.
        strict: The problem may not be convex, so each step must meet a fixed tolerance.
        by_row: For each operator, whether its rows may have penalties of their own; ``None`` for
            where that pays.
        adapt_rows: Whether, where that is left to us, they may adapt and not only be evened out.
        objective: The functionals' values are wanted.
        optimality: Their gradients or proxes are, to confirm convergence.
    """

    automatic: bool
    substitute: bool
    strict: bool
    by_row: Sequence[bool | None]
    adapt_rows: bool
    objective: bool
    optimality: bool


class Setup:
    """Derives a problem's compiled form, steps and scale, and keeps them while they hold.

    Attributes:
        parts: The traced parts.
        problem: The problem as of the last :meth:`refresh`.
        planned: The steps of x and of each z.
        rows: The weights that each operator's rows start with, or ``None``.
        free_rows: How each operator's rows' weights adapt, or ``None``.
        meddles: Whether code runs in the iteration that may change the problem.
        version: Counts the changes of the problem.
        layout: Counts those after which the steps' memories and the rows' weights do not hold.
    """

    problem: Problem
    planned: list[Planned]
    rows: list[Any]
    free_rows: tuple[FreeRows | None, ...]
    meddles: bool

    def __init__(self, jit: bool | str) -> None:
        self.parts = Parts(jit)
        self.version = self.layout = 0
        self._sides: list[Traced] = []
        self._seen: Any = None
        self._derived: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle keeps the counts alone, and derives the rest again."""
        return Setup, (self.parts.jit,), {"version": self.version, "layout": self.layout}

    def allow_substitutes(self, allowed: bool) -> None:
        """Say whether faster operations may take the place of SCICO's in the parts."""
        self.parts.substitute = substitute if allowed else None

    def refresh(self, statement: Statement, needs: Needs) -> Problem:
        """Return the problem as it is now, and count what has changed since the last call."""
        self.allow_substitutes(needs.substitute)
        x_solver = statement.x.solver
        self.parts.doubts_adjoints = needs.substitute and bool(x_solver and x_solver.by_default)
        sides = self._trace(statement)
        if not self.parts.differentiable and is_traced([side.subproblem() for side in sides]):
            self.parts.differentiable = True
            sides = self._trace(statement)
        self._plan(statement, needs, sides)
        subs = [self._complete(*pair, needs) for pair in zip(sides, self.planned, strict=True)]
        problem = Problem(subs[0], subs[1:], statement.c, statement.per_row)
        if not self.parts.differentiable and is_traced((problem, statement.x.value)):
            self.parts.differentiable = True
            return self.refresh(statement, needs)

        shape: tuple[Any, ...] = (
            jax.tree.structure([(p.sub.step, p.sub.ops) for p in self.planned]),
            self.free_rows,
        )
        shape += tuple(rows is None for rows in self.rows), [side.survey for side in sides]
        content = [(for_step(p.sub).f, p.sub.ops) for p in self.planned], statement.c
        if self._seen and self._seen[0] != shape:
            self.layout += 1
        if self._seen and (self._seen[0] != shape or not same(self._seen[1], content)):
            self.version += 1
            self._derived = {}
        self._seen, self._sides = (shape, content), sides
        if meddler := next((v for v in jax.tree.leaves(problem) if getattr(v, "meddles", 0)), None):
            problem = replace(
                problem, z=[self._untraced(sub, meddler.obstacle) for sub in problem.z]
            )
        self.problem, self.meddles = problem, meddler is not None
        return problem

    def scale(self) -> Scale:
        """Return the problem's scale."""
        if "scale" not in self._derived:
            with at_once(), np.errstate(all="ignore"):
                first = self._sides[0]
                curvature = scales.mean_curvature(first.side(flat=False))
                flat = not is_traced(curvature) and not curvature > 0
                sides = [side.side(flat) for side in self._sides]
                found = scales.measure(self.problem, sides, first.variable.value, self.rows)
                self._derived["scale"] = held_constant(found)
        return self._derived["scale"]

    def traits(self) -> tuple[list[bool], bool]:
        """Return which of x and the z have an approximate prox, and whether all may be convex."""
        if "traits" not in self._derived:
            kinds = [
                {*map(type, members(side.variable.f)), *self.parts.kinds(planned.sub.f.prox)}
                for side, planned in zip(self._sides, self.planned, strict=True)
            ]
            self._derived["traits"] = [*map(is_approximate, kinds)], all(map(is_convex, kinds))
        return self._derived["traits"]

    def _trace(self, statement: Statement) -> list[Traced]:
        u = list(statement.u)
        images = [u, *([u] if len(statement.z) == 1 else [[v] for v in u])]
        variables = [statement.x, *statement.z]
        last = self._sides if len(self._sides) == len(variables) else [None] * len(variables)
        return [Traced(self.parts, *args) for args in zip(variables, images, last, strict=True)]

    def _plan(self, statement: Statement, needs: Needs, sides: list[Traced]) -> None:
        """Choose the steps, with weights for the rows wherever both steps can take them."""
        (x, *z), count = sides, len(statement.u)
        owners = z * count if len(z) == 1 else z
        rows: list[Any] = [None] * count
        axes: list[Any] = [None] * count
        for j, wish in enumerate(needs.by_row):
            if wish is False or owners[j].variable.solver:
                continue
            even, adapts = x.survey.rows(j), wish or (needs.adapt_rows and _may_pay(x, j))
            if (even is not None or adapts) and suits_prox(owners[j]):
                groups = owners[j].part(terms.row_groups)
                rows[j], axes[j] = even if groups == () else None, groups if adapts else None

        def freedom(rows: Sequence[Any], adaptable: Sequence[bool]) -> Freedom:
            options = needs.automatic, needs.substitute, needs.strict, statement.per_row
            return Freedom(*options, rows, adaptable)

        first = plan(x, freedom(rows, [a is not None for a in axes]))
        self.rows = [weights if first.even_rows else None for weights in rows]

        def free(j: int) -> FreeRows | None:
            if axes[j] is None or not first.even_rows:
                return None
            if first.any_rows:
                return FreeRows(axes[j], *_FREELY)
            # Uneven weights make the x-step harder, which only a thorough one can bear.
            thorough = (getattr(first.sub.step, "steps", None) or 0) >= _THOROUGH
            insisted = needs.by_row[j] and not first.sub.step.exact
            return FreeRows(axes[j], *_GENTLY) if thorough or insisted else None

        self.free_rows = tuple(map(free, range(count)))
        weighted = [
            w is not None or bool(f) for w, f in zip(self.rows, self.free_rows, strict=True)
        ]
        dealt = [weighted] if len(z) == 1 else [[w] for w in weighted]
        others = [plan(s, freedom([None] * len(w), w)) for s, w in zip(z, dealt, strict=True)]
        self.planned = [first, *others]

    def _complete(self, side: Traced, planned: Planned, needs: Needs) -> Subproblem:
        """Add the functions that the statistics and the stopping test need."""
        f, term = side.variable.f, planned.sub.f
        if side.faithful:
            return planned.sub
        if needs.objective:
            term = replace(term, value=side.part(terms.value))
        if needs.optimality and term.prox is None and term.slope is None:
            if has_prox(f) and f.has_eval:
                term = replace(term, prox=side.part(terms.prox))
            elif f.has_eval and not obstacle(slope := side.part(terms.slope)):
                term = replace(term, slope=slope)
        return replace(planned.sub, f=term)

    def _untraced(self, sub: Subproblem, reason: str) -> Subproblem:
        """Call a functional itself, since code that runs in the iteration may change it."""
        functions = {n: self.parts.untraced(getattr(sub.f, n), reason) for n in ("value", "prox")}
        return replace(sub, f=replace(sub.f, **functions))


def _may_pay(x: Traced, j: int) -> bool:
    """Tell whether new weights for an operator's rows cost no more than new factors do."""
    columns = x.survey.size
    return (
        not isinstance(x.ops[j], Dense) or columns <= _NARROW or size_of(x.images[j]) <= 2 * columns
    )
