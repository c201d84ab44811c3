r"""How accurate an iterative step must be.

ADMM is a map from the z-step's targets to the next ones. In the metric of the penalties it moves
them by m = ‖Ax + Bz − c‖ and, for some γ > 0, takes at least γ m² off their squared distance d²
from any solution. A step whose error is e, in the metric of its own Hessian, shifts the result by
at most a constant times e, since that Hessian includes the penalties. So with e ≤ σ m + ε,

    d⁺ ≤ √(d² − γ m²) + σ m + ε ≤ (1 + σ²/γ) d − γ m² / (4 d) + ε,

up to constants. If Σσ² and Σε are finite, d converges and m falls to zero, and then the iterates
converge to a solution. This is a relative-error criterion, as are those of Eckstein and Yao (2018).

The steps estimate e from their residual. That can be too low by a factor which depends on the
problem alone, and no constant factor makes either sum infinite. It does set the speed, so the
estimate assumes the worst that is usual: that only the weakest term opposes the error.
"""

import enum
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._sums import difference, inner
from .._trees import ratio, total
from .._types import Count, Flag, Vector, Weight
from .terms import is_number

#: The relative residual of a step that must meet a fixed tolerance, if the user has given none. It
#: is that of the prox of ``SquaredL2Loss``, and about where SciPy's L-BFGS-B ends.
STRICT_TOL = 1e-5
#: Of an iterative step in one call, if the user has given no limit, as in SCICO's solvers.
MOST_STEPS = 100
_SHARE = 0.3  # of the move that the error may be, at first
_PATIENCE = 200  # iterations after which the bounds begin to tighten
_FADE = 1.1  # the power by which they do: any above 1 makes their sum finite
_ROUND_OFF = 4  # errors of the right-hand side, below which a residual is noise


class Status(enum.IntEnum):
    """How a step ended. The first three numbers are those of SciPy's L-BFGS-B."""

    SOLVED = 0
    OUT_OF_STEPS = 1
    NO_DESCENT = 2
    BLOCKED = 3
    NOT_FINITE = 4


class Pace(NamedTuple):
    """What a step is told of the iteration that it is part of.

    Attributes:
        rest: The image of x under each operator with which the iteration would stand still.
        age: The number of iterations on the problem as it now is.
        convex: Whether the problem counts as convex. If not, a step keeps to a fixed tolerance.
    """

    rest: Sequence[Vector]
    age: Count
    convex: Flag = True

    def allowed_error(self, images: Sequence[Vector], weights: Sequence[Weight]) -> jax.Array:
        """Return the square of σ m, for an x with these images."""
        squared = total([*map(_squared_distance, images, self.rest, weights)])
        return jnp.where(self.convex, _SHARE**2 * self.fading(squared.dtype) * squared, 0)

    def squared_extent(self, weights: Sequence[Weight], stiffnesses: jax.Array) -> jax.Array:
        """Return the square of the least that any operator sees of x, given their curvatures."""
        energies = jnp.stack([inner(v * w, v) for v, w in zip(self.rest, weights, strict=True)])
        return ratio(energies, stiffnesses[: len(energies)]).min()

    def fading(self, real: DTypeLike) -> jax.Array:
        """Return a factor that starts at 1, and whose sum over all iterations is finite."""
        return (1 + jnp.asarray(self.age, real) / _PATIENCE) ** -_FADE


def _squared_distance(a: Vector, b: Vector, weight: Weight) -> jax.Array:
    if not is_number(weight):
        return inner((a - b) * weight, a - b)
    way = difference(a, b)
    return weight * inner(way, way)


def compliance(stiffnesses: jax.Array) -> jax.Array:
    """Return the squared error that a squared residual of 1 stands for, given the curvatures."""
    return 1 / jnp.where(stiffnesses > 0, stiffnesses, jnp.inf).min()


def round_off(real: DTypeLike) -> float:
    """Return the relative residual below which no step can make progress."""
    return _ROUND_OFF * float(jnp.finfo(real).eps)
