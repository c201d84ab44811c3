"""What a survey measures, against the operators' dense matrices."""

import dense
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp

from scico_mpadmm._planning.survey import Survey
from scico_mpadmm._steps.invariant import Differences
from scico_mpadmm._steps.terms import Dense, Diagonal, LeastSquares, Mapped

X = np.zeros(12, np.float32)
M = np.asarray(sp.draw(0, (20, 12)))
BLUR = np.float32(sum(w * np.roll(np.eye(12), i, 0) for i, w in enumerate([3, 1, -0.5])))


def hidden(matrix):
    return Mapped(lambda x: matrix @ np.asarray(x), lambda y: matrix.conj().T @ np.asarray(y))


def survey_of(op, x=X):
    return Survey([op], (), x, [op(jnp.asarray(x))])


@pytest.mark.parametrize(("wrap", "error"), [(Dense, 1e-5), (hidden, 0.1)])
def test_the_gain_is_the_root_mean_square_singular_value(wrap, error):
    right = np.sqrt(np.mean(np.linalg.svd(M, compute_uv=False) ** 2))
    survey = survey_of(wrap(M))
    assert survey.gain(0) == pytest.approx(right, rel=error) and survey.rows(0) is None
    np.testing.assert_allclose(survey.matrix(0), M, atol=1e-6)


@pytest.mark.parametrize(("wrap", "spread"), [(Dense, 1.001), (hidden, 6)])
def test_uneven_rows_are_evened_out(wrap, spread):
    uneven = M * np.logspace(0, 4, 20, dtype=np.float32)[:, None]
    evened = survey_of(wrap(uneven)).rows(0) * (uneven**2).sum(axis=1)
    assert evened.max() / evened.min() < spread


def test_probes_suggest_structure_and_prove_nothing():
    circulant = survey_of(hidden(BLUR)).profile(0)
    assert circulant.is_circulant and not circulant.is_diagonal and not circulant.proved
    np.testing.assert_allclose(circulant.symbol, abs(np.fft.rfft(BLUR[:, 0])) ** 2, rtol=1e-5)
    diagonal = survey_of(hidden(np.diag(M[0]))).profile(0)
    assert diagonal.is_diagonal and not diagonal.is_circulant and not diagonal.proved
    np.testing.assert_allclose(diagonal.diagonal, M[0] ** 2, rtol=1e-5)
    neither = survey_of(hidden(M)).profile(0)
    assert not (neither.is_diagonal or neither.is_circulant)


def test_an_operator_that_is_blind_in_the_middle_still_gets_a_filter():
    blur = np.float32(sum(np.roll(np.eye(64), shift, 0) for shift in range(3)))
    blur[:, 32] = 0
    symbol = survey_of(hidden(blur), np.zeros(64, np.float32)).profile(0).symbol
    assert sp.distance(symbol, abs(np.fft.rfft(blur[:, 0])) ** 2) < 0.2


@pytest.mark.parametrize("axes", [(0, 1), (1,), (1, 1)])
def test_the_symbol_of_circular_differences_holds_their_eigenvalues(axes):
    x, op = np.zeros((3, 4), np.complex64), Differences(axes, True, False, True)
    profile, D = survey_of(op, x).profile(0), dense.matrix_of(op, x)
    eigenvalues = np.linalg.eigvalsh(D.conj().T @ D)
    assert profile.proved and profile.mean == pytest.approx(eigenvalues.mean())
    symbol = np.broadcast_to(sum(profile.symbol), x.shape)
    np.testing.assert_allclose(np.sort(symbol, axis=None), eigenvalues, atol=1e-5)


def test_the_real_part_has_no_matrix():
    def real_part(x):
        return x.real.astype(np.complex64)

    x = np.zeros(3, np.complex64)
    assert survey_of(hidden(np.complex64(1j * np.eye(3))), x).has_matrix(0)
    assert not survey_of(Mapped(real_part, real_part), x).has_matrix(0)


def test_it_holds_for_other_data_but_not_for_other_weights():
    def forms(weights, y):
        return [LeastSquares(Dense(M), 1.0, np.full(20, weights), np.full(20, y))]

    survey = Survey([Diagonal(1.0)], forms(2.0, 0.0), X, [X])
    assert survey.holds_for([Diagonal(1.0)], forms(2.0, 5.0), X)
    assert not survey.holds_for([Diagonal(1.0)], forms(3.0, 0.0), X)
    diagonal = survey.profiles([None])[1].diagonal
    np.testing.assert_allclose(diagonal, 2 * (M**2).sum(axis=0), rtol=1e-5)
