"""The interface of a rule, and what the rules share."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from ._record import Iteration


@dataclass(frozen=True, kw_only=True)
class Needs:
    """What a :class:`Rule` asks of the optimizer, besides being shown the iterations.

    Attributes:
        starting_point: Whether ``init`` and ``renew`` read the values of the record's Blocks, and
            not only their shapes. Those values cost an application of every operator.
        doubted_iterations: For how many iterations on a problem the start counts as a guess.
        doubted_factor: If in that time the rule lowers a penalty by more than this factor, the
            scaled multipliers are kept, and not the unscaled ones. Those were built up under the
            wrong penalty, and would take longer to undo than the whole run.
    """

    starting_point: bool = True
    doubted_iterations: int = 0
    doubted_factor: float = 1.0


class Rule:
    """Base class of the rules that choose the penalty parameters.

    Override :meth:`update`, and :meth:`init` if the rule needs a memory. A rule without one can
    be a plain function from an :class:`Iteration` to the next penalty parameters.

    Attributes:
        automatic: Whether the rule leaves the rest of the algorithm to the optimizer too, as
            ``"auto"`` does: the x-step, relaxation and acceleration. Such a rule is also told the
            problem's scale.
        needs: The rule's :class:`Needs`. By default an automatic rule doubts the start for three
            iterations, by a factor of 30, and any other does not.

    Example:
        >>> import jax.numpy as jnp
        >>> from scico import functional, linop, loss
        >>> from scico.optimize.admm import LinearSubproblemSolver
        >>> from scico_mpadmm import ADMM, rules
        >>> class Doubling(rules.Rule):
        ...     def update(self, it, memory):
        ...         return 2 * it.rho, memory
        >>> f = loss.SquaredL2Loss(y=jnp.ones(3))
        >>> problem = f, [functional.L1Norm()], [linop.Identity((3,))]
        >>> step = LinearSubproblemSolver()
        >>> solver = ADMM(*problem, [1.0], subproblem_solver=step, penalty=Doubling(), maxiter=3)
        >>> x = solver.solve()
        >>> print(solver.rho_history.ravel())
        [1. 2. 4.]
    """

    automatic: ClassVar[bool] = False
    needs: ClassVar[Needs | None] = None

    def init(self, it: Iteration) -> Any:
        """Return the first memory: arrays or numbers, nested in tuples, dicts or Blocks.

        Args:
            it: The starting point, as an iteration in which nothing moved.
        """
        return ()

    def update(self, it: Iteration, memory: Any) -> tuple[Any, Any]:
        """Return the next penalty parameters and the next memory.

        Args:
            it: The iteration just finished.
            memory: What :meth:`init` or the last update returned.
        """
        raise NotImplementedError(f"{type(self).__name__} must define update(it, memory).")

    def due(self, k: Any, memory: Any) -> Any:
        """Tell whether :meth:`update` needs to see iteration `k`. Skipping it saves its record.

        Args:
            k: Number of the iteration.
            memory: The rule's memory.
        """
        return True

    def renew(self, it: Iteration, memory: Any) -> Any:
        """Return the memory with which to go on after the problem has changed: by default the same.

        Args:
            it: The current point, as an iteration in which nothing moved.
            memory: The memory so far.
        """
        return memory


@dataclass(frozen=True)
class Fixed(Rule):
    """Leave the penalty parameters as they are, which is what SCICO does."""

    def update(self, it: Iteration, memory: Any) -> tuple[jax.Array, Any]:
        return it.rho, memory


def pool(values: jax.Array, pooled: bool) -> jax.Array:
    r"""Sum `values` over the constraints for a single-parameter rule.

    Per-constraint :math:`\rho_j` equal one :math:`\rho` on constraints scaled by
    :math:`\sqrt{\rho_j}`. So a rule weights squared norms of :math:`A_j x` and :math:`B_j z` by
    :math:`\rho_j` and those of :math:`y_j` by :math:`1/\rho_j`, and gets a factor for :math:`\rho`.
    """
    return jnp.sum(values) if pooled else values


def rescale(rho: jax.Array, factor: jax.Array) -> jax.Array:
    """Multiply `rho` by `factor`, within a range that leaves room to square it.

    An undefined factor leaves `rho` as it is, and a common factor stays common.
    """
    limit = float(jnp.finfo(rho.dtype).max) ** 0.4
    low, high = jnp.minimum(1 / limit / rho, 1), jnp.maximum(limit / rho, 1)
    if jnp.ndim(factor) == 0:
        low, high = low.max(), high.min()
    factor = jnp.clip(factor, jnp.maximum(low, limit**-2), jnp.minimum(high, limit**2))
    return rho * jnp.where(jnp.isnan(factor), 1, factor).astype(rho.dtype)
