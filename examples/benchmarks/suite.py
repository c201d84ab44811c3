"""The problems on which the penalty rules are compared, of the kinds in SCICO's gallery."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ct

SIDE = 64


@dataclass(frozen=True)
class Problem:
    """Minimise f(x) + sum_j g_j(C_j x) to within `distance` of the minimizer."""

    f: Any
    g_list: list[Any]
    C_list: list[Any]
    solver: Callable[[], Any]
    distance: float = 1e-3

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that state the problem to an ADMM class."""
        parts = {"f": self.f, "g_list": self.g_list, "C_list": self.C_list}
        return parts | {"subproblem_solver": self.solver()}


def shapes(rng: np.random.Generator, side: int = SIDE) -> np.ndarray:
    """Draw overlapping ellipses with values up to 1 on a background of 0."""
    row, column = np.mgrid[:side, :side] / side
    image = np.zeros((side, side))
    for _ in range(8):
        (r, c), (a, b) = rng.uniform(0.3, 0.7, 2), rng.uniform(0.05, 0.22, 2)
        image[((row - r) / a) ** 2 + ((column - c) / b) ** 2 < 1] = rng.uniform(0.3, 1)
    return image


def _gradient(dtype: Any, side: int = SIDE) -> Any:
    return linop.FiniteDifference((side, side), input_dtype=dtype, circular=True)


def _l1_loss(y: Any) -> Any:
    return loss.Loss(y=y, f=functional.L1Norm())


def tv_denoise(rng: np.random.Generator, dtype: Any) -> Problem:
    y = shapes(rng) + 0.1 * rng.normal(size=(SIDE, SIDE))
    f = loss.SquaredL2Loss(y=jnp.asarray(y, dtype))
    return Problem(
        f, [0.15 * functional.L21Norm()], [_gradient(dtype)], admm.CircularConvolveSolver
    )


def _deblur(rng: np.random.Generator, dtype: Any, background: float) -> Problem:
    taps = np.exp(-0.5 * (np.arange(-3, 4) / 1.2) ** 2)
    psf = jnp.asarray(np.outer(taps, taps) / taps.sum() ** 2, dtype)
    A = linop.CircularConvolve(psf, (SIDE, SIDE), input_dtype=dtype)
    y = A(jnp.asarray(shapes(rng) + background, dtype)) + 0.02 * rng.normal(size=(SIDE, SIDE))
    return Problem(
        loss.SquaredL2Loss(y=y.astype(dtype), A=A),
        [0.005 * functional.L21Norm(), functional.NonNegativeIndicator()],
        [_gradient(dtype), linop.Identity((SIDE, SIDE), dtype)],
        admm.CircularConvolveSolver,
    )


def deblur_inactive_bound(rng: np.random.Generator, dtype: Any) -> Problem:
    return _deblur(rng, dtype, 0.5)


def deblur_active_bound(rng: np.random.Generator, dtype: Any) -> Problem:
    return _deblur(rng, dtype, 0.0)


def l1_tv_denoise(rng: np.random.Generator, dtype: Any) -> Problem:
    y = shapes(rng) + 0.02 * rng.normal(size=(SIDE, SIDE))
    y = np.where(rng.random(y.shape) < 0.25, rng.integers(0, 2, y.shape), y)
    return Problem(
        None,
        [_l1_loss(jnp.asarray(y, dtype)), 0.9 * functional.L21Norm()],
        [linop.Identity(y.shape, dtype), _gradient(dtype)],
        admm.CircularConvolveSolver,
    )


def inpaint(rng: np.random.Generator, dtype: Any) -> Problem:
    mask = rng.random((SIDE, SIDE)) < 0.5
    y = mask * (shapes(rng) + 0.03 * rng.normal(size=mask.shape))
    f = loss.SquaredL2Loss(y=jnp.asarray(y, dtype), A=linop.Diagonal(jnp.asarray(mask, dtype)))
    return Problem(
        f, [0.04 * functional.L21Norm()], [_gradient(dtype)], admm.LinearSubproblemSolver
    )


def _regression(rng: np.random.Generator, dtype: Any) -> tuple[Any, float]:
    def draw(*shape: int) -> np.ndarray:
        values = rng.normal(size=(2, *shape))
        return values[0] + 1j * values[1] if np.dtype(dtype).kind == "c" else values[0]

    A, x = draw(64, 128), np.abs(draw(128)) * (rng.random(128) < 0.12)
    y = A @ x + 0.05 * draw(64)
    f = loss.SquaredL2Loss(y=jnp.asarray(y, dtype), A=linop.MatrixOperator(jnp.asarray(A, dtype)))
    return f, 0.01 * float(np.abs(A.conj().T @ y).max())


def nonnegative_lasso(rng: np.random.Generator, dtype: Any) -> Problem:
    f, weight = _regression(rng, dtype)
    g_list = [weight * functional.L1Norm(), functional.NonNegativeIndicator()]
    return Problem(f, g_list, [linop.Identity((128,), dtype)] * 2, admm.MatrixSubproblemSolver)


def complex_lasso(rng: np.random.Generator, dtype: Any) -> Problem:
    dtype = np.result_type(dtype, np.complex64)
    f, weight = _regression(rng, dtype)
    C = linop.Identity((128,), dtype)
    return Problem(f, [weight * functional.L1Norm()], [C], admm.MatrixSubproblemSolver)


def sparse_coding(rng: np.random.Generator, dtype: Any) -> Problem:
    shape = 4, 48, 48
    filters = rng.normal(size=(4, 5, 5))
    filters /= np.linalg.norm(filters, axis=(1, 2), keepdims=True)
    convolve = linop.CircularConvolve(jnp.asarray(filters, dtype), shape, 2, input_dtype=dtype)
    A = linop.Sum(shape, axis=0, input_dtype=dtype) @ convolve
    code = rng.normal(size=shape) * (rng.random(shape) < 0.02)
    y = A(jnp.asarray(code, dtype)) + 0.02 * rng.normal(size=shape[1:])
    return Problem(
        loss.SquaredL2Loss(y=y.astype(dtype), A=A),
        [0.05 * functional.L1Norm()],
        [linop.Identity(shape, dtype)],
        lambda: admm.FBlockCircularConvolveSolver(ndims=2),
    )


def robust_pca(rng: np.random.Generator, dtype: Any) -> Problem:
    shape = 2, 40, 30
    y = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 30)) + 0.05 * rng.normal(size=shape[1:])
    y += 5 * rng.normal(size=y.shape) * (rng.random(y.shape) < 0.1)
    return Problem(
        loss.SquaredL2Loss(y=jnp.asarray(y, dtype), A=linop.Sum(shape, axis=0, input_dtype=dtype)),
        [0.6 * functional.NuclearNorm(), 0.1 * functional.L1Norm()],
        [linop.Slice(i, shape, input_dtype=dtype) for i in range(2)],
        admm.LinearSubproblemSolver,
    )


def sparse_view_ct(rng: np.random.Generator, dtype: Any) -> Problem:
    A = ct.Radon((SIDE, SIDE), np.linspace(0, np.pi, 16, endpoint=False), input_dtype=dtype)
    y = ct.salt_and_pepper(A(jnp.asarray(shapes(rng), dtype)), 0.15, seed=int(rng.integers(99)))
    return Problem(
        None,
        [_l1_loss(jnp.asarray(y)), 4.0 * functional.L21Norm()],
        [A, linop.FiniteDifference((SIDE, SIDE), input_dtype=dtype, append=0)],
        ct.PreconditionedCGSolver,
        distance=1e-2,
    )


def in_units(problem: Problem, data: float, constraints: list[float]) -> Problem:
    """Restate a problem with the data, and so x, times `data` and each C_j times its factor."""
    f, weight = problem.f, 1.0
    if f is not None:  # f grows with the square of the data, so the norms must too
        f, weight = loss.SquaredL2Loss(y=data * f.y, A=f.A), data
    g_list = [
        loss.Loss(y=data * unit * g.y, f=g.f, scale=weight / unit)
        if isinstance(g, loss.Loss)
        else (weight / unit) * g
        for g, unit in zip(problem.g_list, constraints, strict=True)
    ]
    C_list = [unit * C for C, unit in zip(problem.C_list, constraints, strict=True)]
    return replace(problem, f=f, g_list=g_list, C_list=C_list)


_KINDS = (
    *(tv_denoise, deblur_inactive_bound, deblur_active_bound, l1_tv_denoise, inpaint),
    *(nonnegative_lasso, complex_lasso, sparse_coding, robust_pca, sparse_view_ct),
)
#: The copies in other units: the original, the factor of the data, those of the constraints.
COPIES = {
    "deblur_in_other_units": ("deblur_active_bound", 1e3, [1e-3, 1e3]),
    "l1_tv_in_other_units": ("l1_tv_denoise", 1e-3, [1e3, 1.0]),
    "lasso_in_other_units": ("nonnegative_lasso", 1e-3, [1e3, 1e-3]),
}
NAMES = [kind.__name__ for kind in _KINDS] + list(COPIES)


def build(name: str, seed: int = 0, dtype: Any = np.float32) -> Problem:
    """Return the problem `name`, with data drawn from `seed`."""
    if name in COPIES:
        original, data, constraints = COPIES[name]
        return in_units(build(original, seed, dtype), data, constraints)
    return _KINDS[NAMES.index(name)](np.random.default_rng(seed), dtype)
