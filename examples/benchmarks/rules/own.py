"""The suite's problems that are written with users' own proxes, and given no x-step."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scico import linop, loss

from examples.benchmarks.common import Problem
from examples.benchmarks.rules.imaging import shapes
from examples.benchmarks.rules.proxes import (
    Ball,
    Box,
    Gaussian,
    Groups,
    Nuclear,
    Pinball,
    Poisson,
    Semidefinite,
    Squares,
)

SIDE = 32
SHAPE = SIDE, SIDE


def _problem(*terms: tuple[Any, Any], f: Any = None, distance: float = 1e-3) -> Problem:
    return Problem(f, [g for g, _ in terms], [C for _, C in terms], lambda: None, distance)


def _l1(weight: Any, y: Any = 0.0) -> Pinball:
    return Pinball(y, weight, weight)


def _matrix(values: np.ndarray, dtype: Any) -> Any:
    return linop.MatrixOperator(jnp.asarray(values, dtype))


def _gradient(dtype: Any) -> Any:
    return linop.FiniteDifference(SHAPE, input_dtype=dtype, circular=True)


def _blur(dtype: Any) -> Any:
    taps = np.array([1, 4, 6, 4, 1]) / 16
    return linop.CircularConvolve(
        jnp.asarray(np.outer(taps, taps), dtype), SHAPE, input_dtype=dtype
    )


def _image(rng: np.random.Generator, dtype: Any, background: float = 0.0) -> Any:
    return jnp.asarray(shapes(rng, SIDE) + background, dtype)


def _poisson(rng: np.random.Generator, dtype: Any, photons: float, background: float) -> Problem:
    A = _blur(dtype)
    image = shapes(rng, SIDE) + background
    rates = np.fft.ifft2(np.fft.fft2(image) * np.asarray(A.h_dft, np.complex64)).real
    counts = jnp.asarray(rng.poisson(photons * rates.clip(0)), dtype)
    return _problem(
        (Poisson(counts), A),
        (Groups(0.6 / photons**0.5), _gradient(dtype)),
        (Box(0.0, np.inf), linop.Identity(SHAPE, dtype)),
    )


def poisson_dim(rng: np.random.Generator, dtype: Any) -> Problem:
    """Many counts are zero, so the bound is active."""
    return _poisson(rng, dtype, 15, 0.02)


def poisson_medium(rng: np.random.Generator, dtype: Any) -> Problem:
    return _poisson(rng, dtype, 500, 0.2)


def poisson_bright(rng: np.random.Generator, dtype: Any) -> Problem:
    return _poisson(rng, dtype, 20_000, 0.2)


def noise_ball(rng: np.random.Generator, dtype: Any) -> Problem:
    A = _blur(dtype)
    y = A(_image(rng, dtype)) + 0.02 * rng.normal(size=SHAPE)
    return _problem((Ball(y.astype(dtype), 0.02 * SIDE), A), (Groups(1.0), _gradient(dtype)))


def tgv(rng: np.random.Generator, dtype: Any) -> Problem:
    """Second-order total generalised variation. x holds the image and a field near its gradient."""

    def along(v: Any, axis: int) -> Any:
        return jnp.roll(v, -1, axis) - v

    def first(x: Any) -> Any:
        return jnp.stack([along(x[0], 0), along(x[0], 1)]) - x[1:]

    def second(x: Any) -> Any:
        mixed = (along(x[1], 1) + along(x[2], 0)) / 2**0.5
        return jnp.stack([along(x[1], 0), along(x[2], 1), mixed])

    def operator(function: Any) -> Any:
        return linop.LinearOperator((3, *SHAPE), eval_fn=function, input_dtype=dtype)

    ramp = np.sin(np.linspace(0, np.pi, SIDE))
    y = jnp.asarray(shapes(rng, SIDE) + ramp + 0.05 * rng.normal(size=SHAPE), dtype)
    return _problem(
        (Squares(y), operator(lambda x: x[0])),
        (Groups(0.05), operator(first)),
        (Groups(0.1), operator(second)),
    )


def transport(rng: np.random.Generator, dtype: Any) -> Problem:
    """Move one distribution on points in the plane onto another, at the least cost."""
    count = 14
    sources, sinks = rng.random((2, count, 2))
    cost = jnp.asarray(((sources[:, None] - sinks) ** 2).sum(axis=-1).ravel(), dtype)
    supply, demand = (jnp.asarray(rng.dirichlet(np.full(count, 5)), dtype) for _ in range(2))
    eye, ones = np.eye(count), np.ones((1, count))
    return _problem(
        (Box(0.0, np.inf, cost), linop.Identity((count**2,), dtype)),
        (Box(supply, supply), _matrix(np.kron(eye, ones), dtype)),
        (Box(demand, demand), _matrix(np.kron(ones, eye), dtype)),
    )


def small_weight_inpainting(rng: np.random.Generator, dtype: Any) -> Problem:
    """A little noise makes the minimizer unique, which that of a clean, flat image is not."""
    mask = jnp.asarray(rng.random(SHAPE) < 0.3, dtype)
    y = (_image(rng, dtype) + 0.02 * rng.normal(size=SHAPE)).astype(dtype)
    f = loss.SquaredL2Loss(y=mask * y, A=linop.Diagonal(mask))
    return _problem((Groups(1e-4), _gradient(dtype)), f=f, distance=3e-3)


def dantzig_selector(rng: np.random.Generator, dtype: Any) -> Problem:
    A = rng.normal(size=(50, 100)) / 50**0.5
    y = A @ (rng.normal(size=100) * (rng.random(100) < 0.1)) + 0.02 * rng.normal(size=50)
    correlations = jnp.asarray(A.T @ y, dtype)
    return _problem(
        (_l1(1.0), linop.Identity((100,), dtype)),
        (Box(correlations - 0.05, correlations + 0.05), _matrix(A.T @ A, dtype)),
    )


def graphical_lasso(rng: np.random.Generator, dtype: Any) -> Problem:
    mixing = np.eye(20) + rng.normal(size=(20, 20)) * (rng.random((20, 20)) < 0.06)
    covariance = jnp.asarray(np.cov(mixing @ rng.normal(size=(20, 60))), dtype)
    eye = linop.Identity((20, 20), dtype)
    return _problem((Gaussian(covariance), eye), (_l1(0.1), eye))


def four_terms(rng: np.random.Generator, dtype: Any) -> Problem:
    """Deblur values from 0 to 255 despite outliers, as a flat, sparse and bounded image."""
    A, eye = _blur(dtype), linop.Identity(SHAPE, dtype)
    y = A(300 * _image(rng, dtype)) + 3 * rng.normal(size=SHAPE)
    y = jnp.where(rng.random(SHAPE) < 0.1, 255, y).astype(dtype)
    return _problem(
        (_l1(1.0, y), A), (Groups(0.2), _gradient(dtype)), (_l1(0.03), eye), (Box(0.0, 255.0), eye)
    )


def emission_tomography(rng: np.random.Generator, dtype: Any) -> Problem:
    """Counts through a sparse random system, of a profile that is flat by pieces."""
    A = rng.random((150, 80)) * (rng.random((150, 80)) < 0.15)
    profile = np.repeat(40 * rng.random(8) * (rng.random(8) < 0.7), 10)
    eye = np.eye(80)
    return _problem(
        (Poisson(jnp.asarray(rng.poisson(A @ profile), dtype)), _matrix(A, dtype)),
        (_l1(0.3), _matrix(np.diff(eye, axis=0), dtype)),
        (Box(0.0, np.inf), linop.Identity((80,), dtype)),
    )


def sparse_in_a_ball(rng: np.random.Generator, dtype: Any) -> Problem:
    A = rng.normal(size=(50, 120))
    y = A @ (50 * rng.normal(size=120) * (rng.random(120) < 0.1)) + 5 * rng.normal(size=50)
    ball = Ball(jnp.asarray(y, dtype), 5 * 50**0.5)
    return _problem((_l1(1.0), linop.Identity((120,), dtype)), (ball, _matrix(A, dtype)))


def robust_completion(rng: np.random.Generator, dtype: Any) -> Problem:
    """Fill in ratings from 1 to 5, some of which are wrong."""
    shape = 24, 20
    y = (3 + rng.normal(size=(24, 2)) @ rng.normal(size=(2, 20))).clip(1, 5)
    y = jnp.asarray(np.where(rng.random(shape) < 0.05, 1, y), dtype)
    known, eye = jnp.asarray(rng.random(shape) < 0.7, dtype), linop.Identity(shape, dtype)
    return _problem((_l1(known, y), eye), (Nuclear(3.0), eye), (Box(1.0, 5.0), eye))


def small_weight_spectrum(rng: np.random.Generator, dtype: Any) -> Problem:
    """Find a few cosines from a third of their samples, with hardly any regularisation."""
    cosines = np.cos(np.pi * np.outer(np.arange(128) + 0.5, np.arange(128)) / 128) / 8
    y = jnp.asarray(cosines @ (rng.normal(size=128) * (rng.random(128) < 0.06)), dtype)
    data = Squares(y, jnp.asarray(rng.random(128) < 0.35, dtype))
    return _problem((data, _matrix(cosines, dtype)), (_l1(1e-5), linop.Identity((128,), dtype)))


def nearest_correlation(rng: np.random.Generator, dtype: Any) -> Problem:
    guess, trust = (v + v.T for v in rng.random((2, 20, 20)))
    eye, lower = linop.Identity((20, 20), dtype), jnp.asarray(2 * np.eye(20) - 1, dtype)
    data = Squares(jnp.asarray(guess - 1, dtype), jnp.asarray(100 * trust**2, dtype))
    return _problem((data, eye), (Semidefinite(), eye), (Box(lower, 1.0), eye))
