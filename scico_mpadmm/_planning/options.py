"""All that the user has said about how to solve, as against what."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._types import Array, Scalar
from ..rules import Fixed, Rule
from ..rules._names import is_automatic

#: For each constraint, the place that it had before others were added or removed, or -1 if none.
Origins = Sequence[int]


def carried_over(values: Array, origins: Origins, for_new: ArrayLike) -> np.ndarray:
    """Move a value for each constraint, along the last axis, to the constraint's new place."""
    return np.where(np.less(origins, 0), for_new, np.asarray(values)[..., origins])


class Purpose(enum.Enum):
    """What a plan is made for, which says whether it needs the problem's scale."""

    START = enum.auto()  # to set the first penalties
    ITERATE = enum.auto()
    DIFFERENTIATE = enum.auto()  # to iterate, and differentiate the minimizer


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The options of a solver at one moment.

    Attributes:
        rule: The penalty rule.
        bounds: The lowest and highest value of each penalty, as two rows.
        pins: Which penalties are pinned.
        left_out: Which penalties the user gave no start for.
        substitute: Whether "auto" may put better steps and kernels in the place of SCICO's.
        anderson: The depth of the acceleration, or ``None`` to leave it to the rule.
        row_weights: Whether the rows within a constraint have weights, or ``None`` likewise. This
            is the ``per_row`` of ``ADMM``. That of the general form is part of the problem.
        alpha: The relaxation, or ``None`` likewise.
        tol: The tolerance, or 0 for none.
        own_step: Whether the user's ``step`` may move z and u, and so knows of no rows' weights.
        has_scicos_step: Whether the problem is in SCICO's form, so that SCICO's ``step`` fits it.
        figures: The names of the figures that the statistics show.
        purpose: What the plan is for.
    """

    rule: Rule
    bounds: np.ndarray
    pins: np.ndarray
    left_out: np.ndarray
    substitute: bool = True
    anderson: int | None = None
    row_weights: bool | None = None
    alpha: Scalar | None = None
    tol: float = 0.0
    own_step: bool = False
    has_scicos_step: bool = False
    figures: tuple[str, ...] = ()
    purpose: Purpose = Purpose.ITERATE

    def for_terms(self, origins: Origins) -> "Options":
        """Return the options for other constraints. A new one has the widest of the bounds."""
        lower, upper = self.bounds
        return replace(
            self,
            bounds=carried_over(self.bounds, origins, [[lower.min()], [upper.max()]]),
            pins=carried_over(self.pins, origins, False),
        )

    @property
    def automatic(self) -> bool:
        """Whether the rule leaves the rest of the algorithm to us."""
        return is_automatic(self.rule)

    @property
    def substitutes(self) -> bool:
        """Whether better steps and kernels take the place of SCICO's."""
        return self.substitute and self.automatic

    @property
    def unbounded(self) -> np.ndarray:
        """Which penalties have no bounds."""
        lower, upper = self.bounds
        return (lower == 0) & (upper == np.inf)

    @property
    def fixed(self) -> bool:
        """Whether the penalties are treated as SCICO treats them."""
        return isinstance(self.rule, Fixed)

    @property
    def unrolls(self) -> bool:
        """Whether a derivative is that of the iterations themselves, and not of the minimizer."""
        return self.fixed and not self.tol

    @property
    def is_scicos_algorithm(self) -> bool:
        """Whether SCICO's own ``step`` could do the work."""
        return self.unrolls and self.has_scicos_step

    @property
    def watches_residuals(self) -> bool:
        """Whether each iteration computes the relative residuals."""
        return self.tol > 0 or "relative_primal" in self.figures

    @property
    def iterates_with_scale(self) -> bool:
        """Whether the iteration uses the problem's scale."""
        return self.automatic or self.watches_residuals

    @property
    def needs_scale(self) -> bool:
        """Whether the plan must have the problem's scale."""
        if self.purpose is Purpose.START:
            return bool(self.left_out.any())
        return self.iterates_with_scale or self.purpose is Purpose.DIFFERENTIATE
