"""The paper's CT problem: a Siemens star from few views, with salt-and-pepper noise."""

from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scico import functional, linop

from .. import ct
from ..optimize import MulticonstraintADMM

TV_WEIGHT = 6.0


class StarProblem:
    r"""The reconstruction problem, in the paper's multiblock form.

    .. math::
        \min_{x, z_1, z_2} \; \| z_1 \|_1 + \delta \| z_2 \|_{2,1} \quad \text{subject to} \quad
        A x - z_1 = d \;, \quad \nabla x - z_2 = 0 \;.

    Args:
        size: Side of the image in pixels.
        views: Number of views, spread over a half turn.
        seed: Seed of the noise, which replaces a quarter of the measurements.
    """

    def __init__(self, size: int = 256, views: int = 20, seed: int = 0) -> None:
        self.phantom = ct.siemens_star(size)
        self.angles = np.linspace(0, np.pi, views, endpoint=False)
        self.A, self.gradient = self.operators(np.float32)
        self.sinogram = ct.salt_and_pepper(self.A(jax.device_put(self.phantom)), seed=seed)
        self._terms = [functional.L1Norm(), TV_WEIGHT * functional.L21Norm()]

    def operators(self, dtype: DTypeLike) -> tuple[ct.Radon, linop.LinearOperator]:
        """Return the projector and the gradient for images of type `dtype`."""
        shape = self.phantom.shape
        gradient = linop.FiniteDifference(shape, input_dtype=dtype, append=0)
        return ct.Radon(shape, self.angles, input_dtype=dtype), gradient

    def objective(self, x: ArrayLike) -> float:
        """Return the objective at the image `x`, summed in double precision."""
        image = jax.device_put(np.asarray(x, np.float32))
        misfit = np.asarray(self.A(image), float) - np.asarray(self.sinogram)
        slopes = np.linalg.norm(np.asarray(self.gradient(image), float), axis=0)
        return float(np.abs(misfit).sum() + TV_WEIGHT * slopes.sum())

    def solver(self, penalty: str, rho: Any, maxiter: int, steps: int) -> MulticonstraintADMM:
        """Return a solver that starts from `rho`, and takes `steps` CG steps in each x-step."""
        return MulticonstraintADMM(
            None,
            self._terms,
            [self.A, self.gradient],
            [-1, -1],
            [self.sinogram, None],
            rho,
            x_solver=ct.PreconditionedCGSolver(steps),
            penalty=penalty,
            maxiter=maxiter,
            # SCICO's usual statistics would add a back projection to each iteration.
            itstat_options={"fields": {"Iter": "%d"}, "itstat_func": lambda admm: (admm.itnum,)},
        )
