"""The transforms that are chosen, and that the steps which use them solve SCICO's equations."""

import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM
from scico_mpadmm._steps.transforms import Transform


def posed(f, C_list):
    g_list = [0.3 * functional.L1Norm() for _ in C_list]
    step = admm.LinearSubproblemSolver({"tol": 1e-7})
    return sp.pose(f, g_list, C_list, step) | {"rho_list": [2.0] * len(C_list), "maxiter": 3}


def x_step(solver):
    return solver._progress.plan.problem.x.step


DIFFERENCES = [
    ((9, 8), np.float32, [{"append": 0}], Transform((-2, -1), True)),
    ((6, 7), np.complex64, [{}], Transform((-2, -1), True)),
    ((5, 3, 4), np.float32, [{"axes": 0}], Transform((-3,), True)),
    ((5, 3, 4), np.float32, [{"axes": 0}, {"axes": 2, "append": 0}], Transform((-3, -1), True)),
    ((1, 6), np.float32, [{"append": 0}], Transform((-1,), True)),
    ((5, 6, 4), np.float32, [{"axes": (0, 1), "circular": True}], Transform((-3, -2))),
    ((5, 6), np.complex64, [{"axes": 0, "circular": True}], Transform((-2,))),
]


def denoising(shape, dtype, edges):
    C_list = [linop.FiniteDifference(shape, dtype, **settings) for settings in edges]
    return posed(loss.SquaredL2Loss(sp.draw(0, shape, dtype), scale=0.7), C_list)


@pytest.mark.parametrize(("shape", "dtype", "edges", "transform"), DIFFERENCES)
def test_differences_get_a_transform_along_their_own_axes(shape, dtype, edges, transform):
    ours = ADMM(**denoising(shape, dtype, edges), pinned=range(len(edges)))
    assert x_step(ours).transform == transform


@pytest.mark.parametrize(("shape", "dtype", "edges"), quick([case[:3] for case in DIFFERENCES], 3))
def test_the_step_with_that_transform_is_exact(shape, dtype, edges):
    ours = ADMM(**denoising(shape, dtype, edges), pinned=range(len(edges)))
    stock = scico.optimize.ADMM(**denoising(shape, dtype, edges))
    assert sp.distance(ours.solve(), stock.solve()) < 1e-5


SHAPE = 18, 20
Y = sp.draw(0, SHAPE)
EDGED = linop.FiniteDifference(SHAPE, append=0)
AROUND = linop.FiniteDifference(SHAPE, circular=True)
WEIGHTS = linop.Diagonal(1 + sp.draw(1, (2, *SHAPE)) ** 2)


# A mask, a blur, a singular loss, both kinds of edge, and weights.
BESIDE_OTHERS = [
    (loss.SquaredL2Loss(Y, linop.Diagonal(jnp.float32(Y > 0))), [EDGED], True),
    (loss.SquaredL2Loss(Y, linop.Convolve(jnp.tri(3), SHAPE, mode="same")), [EDGED], True),
    (loss.SquaredL2Loss(EDGED(Y), EDGED), [EDGED], True),
    (loss.SquaredL2Loss(Y), [EDGED, AROUND], False),
    (loss.SquaredL2Loss(EDGED(Y), EDGED, W=WEIGHTS), [linop.Identity(SHAPE)], False),
]


@pytest.mark.parametrize(("f", "C_list", "cosine"), BESIDE_OTHERS)
def test_beside_other_terms_the_transform_only_preconditions(f, C_list, cosine):
    assert x_step(ADMM(**posed(f, C_list))).preconditioner.transform.cosine == cosine


@pytest.mark.parametrize(("f", "C_list"), quick([case[:2] for case in BESIDE_OTHERS], 0))
def test_the_preconditioned_step_converges(f, C_list):
    solver = ADMM(**posed(f, C_list) | {"maxiter": 300}, tol=1e-4)
    solver.solve()
    assert solver.converged  # which checks the optimality conditions with the real operators


def test_a_sum_along_one_axis_is_preconditioned_along_that_alone():
    shape = 2, 30, 12
    f = loss.SquaredL2Loss(sp.draw(0, shape[1:]), linop.Sum(axis=0, input_shape=shape))
    solver = ADMM(**posed(f, [linop.Slice(0, shape), linop.Slice(1, shape)]))
    assert x_step(solver).preconditioner.transform.axes == (-3,)
