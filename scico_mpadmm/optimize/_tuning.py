"""The options that tune the algorithm, and what "auto" makes of those left out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._checks import integer
from .._tracing.functionals import is_convex, members
from .._trees import numpy_for, size_of
from ._penalties import parse_bounds, parse_pins
from ._setup import Needs, Setup
from ._variable import Statement

_RELAXATION = 1.7
_DEPTH = 10  # past results kept
_WORTH_ACCELERATING = 200  # products in the steps, for each element that would be accelerated
_ACCURATE = 10.0  # an approximate prox's penalty, over the typical one


class Tuned(NamedTuple):
    """What has been chosen for a problem.

    Attributes:
        held: Which penalties stay as they are.
        goal: For each penalty, a value that it rises to, or 0.
        alpha: The relaxation, if the user has given none.
        depth: Past results that Anderson acceleration keeps; 0 for none.
    """

    held: np.ndarray
    goal: Any
    alpha: float
    depth: int


@dataclass
class Tuning:
    """The user's options.

    Attributes:
        sizes: The number of constraints of each operator.
        bounds: The lowest and highest value of each penalty, as two rows.
        pins: Which penalties are pinned.
        substitute: Whether "auto" may put better steps and kernels in the place of SCICO's.
        anderson: The depth of the acceleration, or ``None`` to leave it to the rule.
        by_row: Whether the rows in a constraint have penalties of their own, or ``None`` likewise.
        left_out: Which penalties the user gave no start for.
        plain_update: Whether the user has settled how z and u move, by giving ``alpha``.
        own_step: Whether the user's ``step`` may move them, and so knows of no rows' weights.
    """

    sizes: Sequence[int]
    bounds: np.ndarray
    pins: np.ndarray
    substitute: bool
    anderson: int | None
    by_row: bool | None
    left_out: np.ndarray
    plain_update: bool = False
    own_step: bool = False

    @classmethod
    def parse(
        cls,
        sizes: Sequence[int],
        rho_bounds: Any,
        pinned: Sequence[int],
        substitute: Any,
        anderson: Any,
        by_row: Any,
    ) -> "Tuning":
        """Check the options."""
        if substitute not in (True, False):
            raise ValueError(f"substitute must be True or False; got {substitute!r}.")
        if by_row not in (None, True, False):
            raise ValueError(f"per_row must be True, False or None; got {by_row!r}.")
        if isinstance(anderson, bool):
            anderson = _DEPTH * anderson
        depth = None if anderson is None else integer("anderson", anderson, least=0)
        count = sum(sizes)
        bounds, pins = parse_bounds(rho_bounds, count), parse_pins(pinned, count)
        return cls(sizes, bounds, pins, bool(substitute), depth, by_row, np.zeros(count, bool))

    def denoisers(self, statement: Statement) -> np.ndarray:
        """Return which penalties are part of the model, as they belong to a denoiser."""
        variables = [statement.x, *statement.z]
        return self._by_constraint(
            statement, [v.f is not None and not v.f.has_eval for v in variables]
        )

    def substitutes(self, rule: Any) -> bool:
        """Tell whether better steps and kernels may take the place of SCICO's under `rule`."""
        return self.substitute and bool(getattr(rule, "automatic", False))

    def needs(self, statement: Statement, rule: Any, objective: bool, optimality: bool) -> Needs:
        """Return what the problem must offer."""
        automatic = bool(getattr(rule, "automatic", False))
        substitute = self.substitutes(rule)
        unbounded = (self.bounds[0] == 0) & (self.bounds[1] == np.inf)
        free = unbounded & ~self.pins & ~self.denoisers(statement)
        wish = self.by_row if (substitute or self.by_row) and not self.own_step else False
        by_row = [wish if is_free and not statement.per_row else False for is_free in free]
        kinds = {type(member) for v in (statement.x, *statement.z) for member in members(v.f)}
        return Needs(
            automatic,
            substitute,
            bool(self.denoisers(statement).any()) or not is_convex(kinds),
            by_row[: len(self.sizes)],
            not self.plain_update,
            objective,
            optimality,
        )

    def choose(self, statement: Statement, rule: Any, setup: Setup) -> Tuned:
        """Return the choices for the problem that `setup` has last been given."""
        denoisers = self.denoisers(statement)
        held, goal = self.pins | denoisers, np.zeros(len(self.pins))
        if not getattr(rule, "automatic", False):
            return Tuned(held, goal, 1.0, self.anderson or 0)
        approximate, convex = setup.traits()
        inexact = self._by_constraint(statement, approximate)
        rising = inexact & self.left_out & ~held
        if rising.any():
            typical = setup.scale().typical
            xp = numpy_for(typical)
            accurate = _ACCURATE * typical
            goal = xp.where(rising, xp.minimum(xp.nan_to_num(accurate), self.bounds[1]), 0)
        held = held | (inexact & ~rising)
        # A step that does not fit leads to a point that depends on the penalties.
        misfit = any(planned.misfit for planned in setup.planned)
        held = held | misfit
        plain = misfit or inexact.any() or denoisers.any() or not convex or self.pins.all()
        steps = [planned.sub.step for planned in setup.planned]
        pays = all(step.exact for step in steps)
        pays &= sum(step.work for step in steps) > _WORTH_ACCELERATING * size_of(statement.u)
        pays &= not (plain or self.plain_update or self.own_step)
        depth = _DEPTH * pays if self.anderson is None else self.anderson
        return Tuned(held, goal, 1.0 if plain else _RELAXATION, depth)

    def _by_constraint(self, statement: Statement, flags: Sequence[bool]) -> np.ndarray:
        """Spread a flag for x and for each z over the constraints that they take part in."""
        own = [flag for flag, z in zip(flags[1:], statement.z, strict=True) for _ in z.ops]
        return np.repeat(own, self.sizes) | flags[0]
