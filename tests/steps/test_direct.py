"""The exact steps, against NumPy's solution of the same normal equations."""

import dense
import numpy as np
import pytest
import small_problems as sp

from scico_mpadmm._steps.base import RowSupport
from scico_mpadmm._steps.direct import BlockCircularStep, DiagonalStep, SpectralStep
from scico_mpadmm._steps.invariant import Circulant, Differences
from scico_mpadmm._steps.matrix import MatrixStep, gram
from scico_mpadmm._steps.prox import ProxStep
from scico_mpadmm._steps.terms import Dense, Diagonal, LeastSquares
from scico_mpadmm._steps.transforms import Transform
from scico_mpadmm._trees import cast

TYPES = np.float32, np.complex64


def draw(seed, shape, dtype=np.float32):
    return np.asarray(sp.draw(seed, shape, dtype))


def test_a_division_takes_any_weights_of_rows():
    a, t, s, w = draw(0, (6,)), draw(1, (6,)), draw(2, (6,)), np.linspace(0.1, 9, 6)
    step = DiagonalStep([a**2, np.float32(4)], [None, None])
    found = dense.solve(step, [Diagonal(a), Diagonal(2.0)], dense.task_for([t, s], [w, 3], a))
    assert step.row_support is RowSupport.ANY
    assert sp.distance(found.x, (w * a * t + 6 * s) / (w * a**2 + 12)) < 1e-6


@pytest.mark.parametrize("dtype", TYPES)
def test_ffts_and_the_symbols_in_closed_form(dtype):
    like, kernel = np.zeros((4, 5), dtype), draw(0, (4, 5), dtype)
    spectrum = (np.fft.rfftn if dtype is np.float32 else np.fft.fftn)(kernel).astype(np.complex64)
    ops = [
        Differences((0, 1), circular=True, padded=False, stacked=True),
        Circulant(spectrum, Transform((-2, -1))),
    ]
    targets = [draw(1, (2, 4, 5), dtype), draw(2, (4, 5), dtype)]
    step = SpectralStep(
        Transform((-2, -1)), [cast(op.symbol(like), np.float32) for op in ops], [None, None]
    ).checked()
    found = dense.solve(step, ops, dense.task_for(targets, [0.3, 2], like))

    def rolled(shift):
        return np.roll(np.eye(20).reshape(4, 5, 20), shift, (0, 1)).reshape(20, 20)

    D = np.vstack([rolled((-1, 0)) - np.eye(20), rolled((0, -1)) - np.eye(20)])
    K = sum(kernel[shift] * rolled(shift) for shift in np.ndindex(4, 5))
    right = dense.minimizer([(D, 0.3, targets[0]), (K, 2, targets[1])])
    assert sp.distance(found.x, right) < 1e-5 and 0 < found.info["rel_res"] < 1e-5


@pytest.mark.parametrize(("circular", "padded"), [(True, False), (False, True), (False, False)])
def test_the_adjoint_of_differences_is_their_transpose(circular, padded):
    op, like = Differences((1,), circular, padded, stacked=True), np.zeros((2, 4), np.float32)
    backward = dense.matrix_of(op.adjoint, np.zeros((1, 2, 3 + (circular or padded)), np.float32))
    np.testing.assert_array_equal(backward, dense.matrix_of(op, like).T)


@pytest.mark.parametrize("weight", [0.5, 1e4])
def test_a_sum_of_convolutions(weight):
    kernels, y, t = draw(0, (2, 6)), draw(1, (6,)), draw(2, (2, 6))
    A = np.hstack([np.array([np.roll(k, i) for i in range(6)]).T for k in kernels])

    class Bank(Dense):
        def adjoint(self, v):
            return (A.T @ v).reshape(2, 6)

    filters = np.fft.rfft(kernels).astype(np.complex64)
    step = BlockCircularStep([np.float32(1)], filters, None, axis=0, transform=Transform((-1,)))
    loss = LeastSquares(Bank(A), weight, None, y)
    found = dense.solve(step, [Diagonal(1.0)], dense.task_for([t], [2], t), forms=(loss,))
    right = dense.minimizer([(np.eye(12), 2, t), (A, weight, y)])
    assert sp.distance(found.x, right) < 1e-6 * max(weight, 10)  # the rhs is rounded at its size


@pytest.mark.parametrize("dtype", TYPES)
@pytest.mark.parametrize("wide", [False, True])
def test_factors_are_renewed_with_the_weights(wide, dtype):
    A, y, t = draw(0, (3, 7), dtype), draw(1, (3,), dtype), draw(2, (7,), dtype)
    step = MatrixStep([np.float32(1), A if wide else gram(A, 1)], (False, False), wide, False)
    forms, memory = (LeastSquares(Dense(A), 1.5, None, y),), ()
    for rho in (2.0, 0.1):
        task = dense.task_for([t], [rho], t)._replace(memory=memory)
        x, memory, *_ = dense.solve(step, [Diagonal(1.0)], task, forms)
        assert sp.distance(x, dense.minimizer([(np.eye(7), rho, t), (A, 1.5, y)])) < 1e-4


def test_factors_of_a_matrix_that_may_be_singular_leave_the_unseen_part_of_x_alone():
    A, t = np.float32([[1, 1, 0], [0, 0, 2]]), np.float32([4, 6])
    step = MatrixStep([A], (True,), False, False, refine=True, unchecked=True)
    task = dense.task_for([t], [[1, 5]], A[0])._replace(x=np.float32([1, -1, 0]))
    assert sp.distance(dense.solve(step, [Dense(A)], task).x, np.array([3, 1, 3])) < 1e-3


def test_a_prox_of_several_multiples_of_the_identity():
    t, s = draw(0, (8,)), draw(1, (8,))

    def shrink(v, step, start):
        return v - v.clip(-step, step)

    task = dense.task_for([t, s], [1, 3], t)
    found = dense.solve(ProxStep(), [Diagonal(2.0), Diagonal(-1.0)], task, None, prox=shrink)
    np.testing.assert_allclose(found.x, sp.soft((2 * t - 3 * s) / 7, 1 / 7), atol=1e-6)
