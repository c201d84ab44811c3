"""The reconstruction problem, posed to ADMM."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop

from ..optimize import ADMM
from ..optimize._admm import zeros
from ..rules import Auto
from ..rules._names import Penalty, as_rule
from ._radon import Radon
from ._solver import PreconditionedCGSolver

_CG_STEPS = 2
_RELAXATION = 1.6  # with "auto"; the published rules run without, as published


class DataTerm(functional.Functional):
    """The l1 distance, or half the squared l2 distance, from the `known` entries of `y`."""

    has_eval = True
    has_prox = True

    def __init__(self, y: np.ndarray, known: np.ndarray, squared: bool) -> None:
        self.y, self.known = jax.device_put((np.where(known, y, 0), known.astype(y.dtype)))
        self.squared = squared

    def __call__(self, z: Any) -> jax.Array:
        misfit = self.known * jnp.abs(z - self.y)
        return jnp.sum(misfit**2 / 2 if self.squared else misfit)

    def prox(self, v: Any, lam: float = 1.0, **kwargs: Any) -> jax.Array:
        misfit = v - self.y
        pull = misfit * (lam / (1 + lam)) if self.squared else jnp.clip(misfit, -lam, lam)
        return v - self.known * pull


class TotalVariationADMM(ADMM):
    """ADMM for a data term of `A`, total variation and, if wanted, non-negativity.

    It records the relative residuals in place of SCICO's statistics, whose dual residual would
    cost a back projection in each iteration.

    Args:
        A: The projector.
        data: The data term, with values of the order of 1.
        smooth: The data without their outliers.
        weight: Weight of the total variation.
        nonnegative: Whether to add the third constraint.
        pixel_value: The order of the image's values.
        penalty: The penalty rule.
        bar: Progress bar to update.
        **kwargs: Passed on to ADMM.
    """

    def __init__(
        self,
        A: Any,
        data: DataTerm,
        smooth: np.ndarray,
        weight: float,
        nonnegative: bool,
        pixel_value: float,
        penalty: Penalty,
        bar: Any,
        **kwargs: Any,
    ) -> None:
        gradient, identity = _image_operators(tuple(A.input_shape), np.dtype(A.input_dtype))
        g_list = [data, weight * functional.L21Norm(), functional.NonNegativeIndicator()]
        force = weight / pixel_value
        self._start = np.array([1.0, 0.5 * force, 0.1 * force])
        self._bar, self._smooth = bar, smooth
        count = 3 if nonnegative else 2
        super().__init__(
            None,
            g_list[:count],
            [A, gradient, identity][:count],
            subproblem_solver=PreconditionedCGSolver(_CG_STEPS),
            alpha=_RELAXATION if isinstance(as_rule(penalty), Auto) else 1.0,
            penalty=penalty,
            **kwargs,
        )

    def solve_once(self, callback: Any) -> None:
        """Solve, and let go of the x-step, whose reference back would keep the arrays alive."""
        try:
            with self._bar:
                self.solve(callback)
        finally:
            self._x_solver = None

    def z_init(self, x0: Any) -> tuple[list[Any], list[Any]]:
        z_list = [zeros(C.output_shape, C.output_dtype) for C in self.C_list]
        # The first x-step then fits the data without their outliers, which serves as a start.
        z_list[0] = jax.device_put(self._smooth)
        return z_list, list(z_list)

    def _typical_rho(self, x: Any) -> np.ndarray:
        return self._start[: len(self.C_list)]

    def _objective_evaluatable(self) -> bool:
        return False

    def _itstat_extra_fields(self) -> tuple[dict[str, str], list[str]]:
        fields = {"Prml Rsdl": "%9.3e", "Dual Rsdl": "%9.3e"}
        return fields, ["_relative_primal", "_relative_dual"]

    def _report_progress(self) -> None:
        residual = max(self.history()[-1][-2:])
        self._bar.set_postfix_str(f"residual {residual:.1e}, tol {self.tol:g}", refresh=False)
        self._bar.update(self.itnum - self._bar.n)


@lru_cache(maxsize=2)
def projector_for(
    size: int, angles: tuple[float, ...], pixel_size: float, center: float, bins: int
) -> Radon:
    """Return the projector of a geometry, which the slices of a volume share."""
    return Radon((size, size), np.array(angles), dx=pixel_size, y0=-(center + 0.5), det_count=bins)


@lru_cache(maxsize=2)
def _image_operators(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
    gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
    return gradient, linop.Identity(shape, input_dtype=dtype)
