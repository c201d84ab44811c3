"""The reconstruction problem, posed to ADMM."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scico import functional, linop

from ..optimize import ADMM
from ..optimize._admm import zeros
from ._radon import Radon
from ._solver import PreconditionedCGSolver

import os
E = lambda k, d: float(os.environ.get(k, d))


class DataTerm(functional.Functional):
    """The l1 distance, or half the squared l2 distance, from the entries of `y` that are `known`."""

    has_eval = True
    has_prox = True

    def __init__(self, y: np.ndarray, known: np.ndarray, squared: bool) -> None:
        self.y, self.known = jax.device_put((np.where(known, y, 0), known.astype(y.dtype)))
        self.squared = squared
        super().__init__()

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
        weight: Weight of the total variation.
        nonnegative: Whether to add the third constraint.
        pixel_value: The order of the image's values.
        **kwargs: Passed on to ADMM.
    """

    def __init__(
        self, A: Any, data: DataTerm, weight: float, nonnegative: bool, pixel_value: float, **kwargs: Any
    ) -> None:
        gradient, identity = _image_operators(tuple(A.input_shape), np.dtype(A.input_dtype))
        g_list = [data, weight * functional.L21Norm(), functional.NonNegativeIndicator()]
        force = weight / pixel_value
        self._start = np.array([1.0 if data.squared else E("R0", 5), E("R1", 2) * force, 0.1 * force])
        count = 3 if nonnegative else 2
        self.on_progress: Any = None
        super().__init__(
            None,
            g_list[:count],
            [A, gradient, identity][:count],
            subproblem_solver=PreconditionedCGSolver(int(E("STEPS", 3))),
            alpha=E("ALPHA", 1),
            **kwargs,
        )

    def z_init(self, x0: Any) -> tuple[list[Any], list[Any]]:
        z_list = [zeros(C.output_shape, C.output_dtype) for C in self.C_list]
        if E("Z0", 0):
            from scipy.ndimage import median_filter
            z_list[0] = jax.device_put(median_filter(np.asarray(self.g_list[0].y), (1, int(E("Z0", 0)))))
        return z_list, list(z_list)

    def _typical_rho(self, x: Any) -> np.ndarray:
        return self._start[: len(self.C_list)]

    def _objective_evaluatable(self) -> bool:
        return False

    def _itstat_extra_fields(self) -> tuple[dict[str, str], list[str]]:
        fields = {"Prml Rsdl": "%9.3e", "Dual Rsdl": "%9.3e"}
        return fields, ["_relative_primal", "_relative_dual"]

    def _report_progress(self) -> None:
        if self.on_progress:
            self.on_progress()


@lru_cache(maxsize=2)
def projector_for(
    size: int, angles: tuple[float, ...], pixel_size: float, center: float, bins: int
) -> Radon:
    """Return the projector of a geometry. The slices of a volume share it, and its preconditioner."""
    return Radon((size, size), np.array(angles), dx=pixel_size, y0=-(center + 0.5), det_count=bins)


@lru_cache(maxsize=2)
def _image_operators(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, Any]:
    gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
    return gradient, linop.Identity(shape, input_dtype=dtype)
