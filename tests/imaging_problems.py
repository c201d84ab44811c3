"""Problems of a realistic size, on which the choice of the penalty parameters matters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import small_problems as sp
from scico import functional, linop, loss
from scico.optimize import admm

SHAPE = 64, 64


class Problem(NamedTuple):
    f: object
    g_list: list
    C_list: list
    solver_class: type = admm.CircularConvolveSolver

    def arguments(self):
        """The arguments of an ADMM class, with an x-step of its own."""
        return sp.pose(self.f, self.g_list, self.C_list, self.solver_class())


def in_units(problem, data, units):
    """The same problem for data, and so x, times `data`, and with each C times its unit."""
    f, growth = None, 1.0
    if problem.f is not None:  # it is quadratic, so the norms have a factor to make up
        f, growth = loss.SquaredL2Loss(y=data * problem.f.y, A=problem.f.A), data
    g_list, C_list = [], []
    for g, C, unit in zip(problem.g_list, problem.C_list, units, strict=True):
        if isinstance(g, loss.Loss):
            g_list.append(loss.Loss(y=data * unit * g.y, f=g.f, scale=growth / unit))
        else:
            g_list.append(growth / unit * g)
        C_list.append(unit * C)
    return Problem(f, g_list, C_list, problem.solver_class)


def blobs(rng, side):
    """Eight ellipses of values from 0.3 to 1, laid over each other on a background of 0."""
    points = np.moveaxis(np.indices((side, side)), 0, -1) / side
    image = np.zeros((side, side), np.float32)
    for _ in range(8):
        middle, radii = rng.uniform(0.3, 0.7, 2), rng.uniform(0.05, 0.22, 2)
        image[np.linalg.norm((points - middle) / radii, axis=-1) < 1] = rng.uniform(0.3, 1)
    return image


def _image_and_noise(rng, level):
    return blobs(rng, SHAPE[0]), rng.normal(0, level, SHAPE).astype(np.float32)


def _gradient():
    return linop.FiniteDifference(SHAPE, circular=True)


def tv_denoise():
    image, noise = _image_and_noise(np.random.default_rng(0), 0.1)
    f = loss.SquaredL2Loss(y=jnp.asarray(image + noise))
    return Problem(f, [0.15 * functional.L21Norm()], [_gradient()])


def l1_tv_denoise():
    rng = np.random.default_rng(0)
    image, noise = _image_and_noise(rng, 0.02)
    outliers = rng.random(SHAPE) < 0.25
    y = jnp.where(outliers, rng.integers(0, 2, SHAPE), image + noise)
    g_list = [loss.Loss(y=y, f=functional.L1Norm()), 0.9 * functional.L21Norm()]
    return Problem(None, g_list, [linop.Identity(SHAPE), _gradient()])


def nonnegative_deblur(background=0.0):
    """On a bright `background` the bound is never active."""
    image, noise = _image_and_noise(np.random.default_rng(0), 0.02)
    psf = np.exp(-np.sum((np.indices((7, 7)) - 3) ** 2, axis=0) / (2 * 1.2**2))
    A = linop.CircularConvolve(jnp.asarray(psf / psf.sum(), np.float32), SHAPE)
    f = loss.SquaredL2Loss(y=A(image + background) + noise, A=A)
    g_list = [0.005 * functional.L21Norm(), functional.NonNegativeIndicator()]
    return Problem(f, g_list, [_gradient(), linop.Identity(SHAPE)])


def nonnegative_lasso():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(2, 64, 128))[0]
    x = np.abs(rng.normal(size=(2, 128))[0]) * (rng.random(128) < 0.12)
    y = A @ x + rng.normal(0, 0.05, 64)
    weight = 0.01 * float(np.abs(y @ A).max())
    A, y = jnp.asarray(A, np.float32), jnp.asarray(y, np.float32)
    f = loss.SquaredL2Loss(y=y, A=linop.MatrixOperator(A))
    g_list = [weight * functional.L1Norm(), functional.NonNegativeIndicator()]
    return Problem(f, g_list, [linop.Identity((128,))] * 2, admm.MatrixSubproblemSolver)
