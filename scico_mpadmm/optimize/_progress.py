"""All that a solver carries from one call to the next, besides its public attributes."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import numpy as np

from .._control import is_traced
from .._core.engine import Batch
from .._core.state import State
from .._planning.fingerprint import Fingerprint
from .._planning.options import Origins, carried_over
from .._planning.plan import Plan
from .._types import Array
from ..rules import Rule


@dataclass(frozen=True, eq=False, kw_only=True)
class Progress:
    """Where a solver stands. It is never changed, so going back to it is one assignment.

    Attributes:
        plan: The last plan. A copy has none, since it reads its objects anew.
        fingerprint: The problem that the memories in `state` were made for.
        alpha: The relaxation that was chosen for it.
        left_out: Which penalties the user gave no start for.
        rho: The penalties that the scaled multipliers go with, in double precision.
        given: Those that the user last gave, or else those of the start.
        state: The last state, by whose iterates it is seen whether the user has assigned any.
        rule: The rule whose memory is in `state`.
        stale: Whether that state is known to be another problem's, as a checkpoint's may be.
        rho_rows: The penalties that each iteration used, in a few pieces.
        obstacle: Why the last iteration was not one compiled program, or ``""``.
        finite: Whether its iterates were.
        blocked: Whether its x-step was stuck at the edge of a domain.
        trouble: What has gone wrong in this solve, for the warning of a missed tolerance.
    """

    plan: Plan | None
    fingerprint: Fingerprint
    alpha: float
    left_out: np.ndarray
    rho: Array
    given: Array
    state: State | None = None
    rule: Rule | None = None
    stale: bool = False
    rho_rows: tuple[np.ndarray, ...] = ()
    obstacle: str = "no iteration has run yet"
    finite: bool = True
    blocked: bool = False
    trouble: str = ""

    def __getstate__(self) -> dict[str, object]:
        return vars(self.copied())

    @property
    def iterations(self) -> int:
        """The number of iterations whose penalties are on record."""
        return sum(map(len, self.rho_rows))

    @property
    def relaxation(self) -> float:
        """The relaxation that was chosen, unless the audit has since ruled it out."""
        audit = self.state and self.state.audit
        if audit and not is_traced(audit) and np.asarray(audit.findings).any():
            return 1.0
        return self.alpha

    def rho_history(self) -> np.ndarray:
        """Return those penalties, a row for each iteration."""
        return np.concatenate([np.empty((0, len(self.rho))), *self.rho_rows])

    def copied(self) -> Progress:
        """Return the progress for a copy of the solver."""
        return replace(self, plan=None, fingerprint=self.fingerprint.copied())

    def untroubled(self) -> Progress:
        """Return the progress with nothing on record as having gone wrong."""
        return replace(self, finite=True, blocked=False, trouble="")

    def at(self, state: State) -> Progress:
        """Return the progress with another state."""
        # A BlockArray can be changed in place, so those that the user holds are not the ones kept.
        x, z, u = jax.tree.map(lambda leaf: leaf, (state.x, state.z, state.u))
        return replace(self, state=state._replace(x=x, z=z, u=u))

    def for_terms(self, origins: Origins, rho: Array) -> Progress:
        """Return the progress for other constraints, with which all memories start afresh."""
        return replace(
            self,
            plan=None,
            state=None,
            rule=None,
            left_out=carried_over(self.left_out, origins, False),
            rho=carried_over(self.rho, origins, rho),
            given=carried_over(self.given, origins, rho),
            rho_rows=tuple(carried_over(rows, origins, np.nan) for rows in self.rho_rows),
        )

    def after(self, batch: Batch) -> Progress:
        """Return the progress after these iterations."""

        def with_given_digits(rho: Array) -> np.ndarray:
            """Let a penalty that the rule has left alone keep the digits that the user gave it."""
            rho = result = np.asarray(rho)
            for exact in (self.given, self.rho):
                result = np.where(rho == exact.astype(rho.dtype), exact, result)
            return result

        return replace(
            self.at(batch.state),
            rho=with_given_digits(batch.state.rho),
            rho_rows=_appended(self.rho_rows, with_given_digits(batch.rho)),
            obstacle=batch.obstacle,
            finite=bool(batch.verdict.finite),
        )


def _appended(pieces: tuple[np.ndarray, ...], new: np.ndarray) -> tuple[np.ndarray, ...]:
    """Append, and join the last pieces until each is over twice the next, so that they stay few."""
    while pieces and len(pieces[-1]) <= 2 * len(new):
        new = np.concatenate([pieces[-1], new])
        pieces = pieces[:-1]
    return *pieces, new
