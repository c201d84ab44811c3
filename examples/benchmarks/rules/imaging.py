"""The suite's problems of the kinds in SCICO's gallery."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scico import functional, linop, loss
from scico.optimize import admm

from examples.benchmarks.common import Problem
from scico_mpadmm import ct

SIDE = 64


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


def super_resolution(rng: np.random.Generator, dtype: Any) -> Problem:
    def shrink(x: Any) -> Any:
        return x.reshape(SIDE // 2, 2, SIDE // 2, 2).mean(axis=(1, 3))

    A = linop.LinearOperator((SIDE, SIDE), eval_fn=shrink, input_dtype=dtype)
    y = shrink(shapes(rng)) + 0.02 * rng.normal(size=A.output_shape)
    f = loss.SquaredL2Loss(y=jnp.asarray(y, dtype), A=A)
    g_list = [0.01 * functional.L21Norm()]
    return Problem(f, g_list, [_gradient(dtype)], admm.LinearSubproblemSolver, distance=3e-3)


def matrix_completion(rng: np.random.Generator, dtype: Any) -> Problem:
    y = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 25)) + 0.05 * rng.normal(size=(30, 25))
    known = rng.random(y.shape) < 0.5
    A = linop.Diagonal(jnp.asarray(known, dtype))
    f, C = loss.SquaredL2Loss(y=jnp.asarray(known * y, dtype), A=A), linop.Identity(y.shape, dtype)
    return Problem(f, [0.5 * functional.NuclearNorm()], [C], admm.LinearSubproblemSolver)
