"""The user's own proxes and x-steps are believed only as far as the run has checked them."""

import io

import jax
import jax.numpy as jnp
import numpy as np
import own_parts as own
import pytest
import scico.optimize
import small_problems as sp
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM

KEPT = "rho is kept as it was given"


def long(*values):
    return pytest.param(*values, marks=pytest.mark.long)


def deblurring(prior):
    rng = np.random.default_rng(1)
    A = linop.CircularConvolve(jnp.ones((5, 5)) / 25, (24, 24))
    y = A(jnp.kron(rng.random((3, 3)), jnp.ones((8, 8)))) + 0.02 * rng.normal(size=(24, 24))
    f, solver = loss.SquaredL2Loss(y, A), admm.CircularConvolveSolver()
    return sp.pose(f, [0.05 * prior], [linop.Identity(y.shape)], solver)


def objective(problem, x):
    terms = zip(problem["g_list"], problem["C_list"], strict=True)
    return float(problem["f"](x) + sum(g(C(x)) for g, C in terms))


@pytest.mark.parametrize("language", ["jax", long("numpy"), long("callback")])
def test_an_inexact_prox_goes_back_to_the_given_rho(language):
    ours, theirs = (
        kind(**deblurring(own.TotalVariation(words, steps=15)), rho_list=[2.0], maxiter=150)
        for kind, words in ((ADMM, language), (scico.optimize.ADMM, "numpy"))
    )
    problem = deblurring(own.TotalVariation())
    assert objective(problem, ours.solve()) < 1.02 * objective(problem, theirs.solve())
    assert ours.rho_list == [2.0] and ours.alpha == 1
    assert f"{KEPT}: the z[0]-step was seen to be inexact" in ours.plan


def test_a_finding_is_stored_and_holds_until_the_prior_is_replaced():
    first, second = (
        ADMM(**deblurring(own.TotalVariation(steps=15)), rho_list=[2.0], maxiter=40) for _ in "12"
    )
    first.solve()
    first.save_state(file := io.BytesIO())
    file.seek(0)
    second.load_state(file)
    assert KEPT in second.plan
    np.testing.assert_array_equal(second.solve(), first.solve())
    second.g_list = [0.05 * functional.L1Norm()]
    assert KEPT not in second.plan


@pytest.mark.long
def test_an_inexact_prox_is_found_under_jit():
    def final_rho(one):
        with jax.ensure_compile_time_eval():
            problem = deblurring(own.TotalVariation(steps=15))
        problem["f"].y *= one
        solver = ADMM(**problem, rho_list=[2.0], maxiter=60)
        solver.solve()
        return solver.rho_list[0]

    assert jax.jit(final_rho)(1.0) == 2


@pytest.mark.long
def test_an_inexact_prox_without_a_given_rho_ends_near_the_minimum():
    problem = deblurring(own.TotalVariation(steps=15))
    D = linop.FiniteDifference((24, 24), circular=True)
    best = ADMM(problem["f"], [0.05 * functional.L21Norm()], [D], maxiter=300).solve()
    solver = ADMM(**problem, maxiter=300)
    assert objective(problem, solver.solve()) < 1.02 * objective(problem, best)
    assert "rho rises until the prox is accurate" in solver.plan


class WithoutValue(own.Absolute):
    def value(self, xp, z):
        return 0.0


class WithAnotherWeight(own.Absolute):
    def value(self, xp, z):
        return 3 * abs(z).sum()


@pytest.mark.parametrize(
    ("kind", "language"),
    [
        (own.Absolute, "jax"),
        (WithoutValue, "numpy"),
        long(WithoutValue, "jax"),
        long(WithAnotherWeight, "jax"),
        long(own.Absolute, "numpy"),
        long(own.Absolute, "callback"),
    ],
)
def test_an_exact_prox_adapts_as_scicos_does(kind, language):
    ours, scicos = (
        ADMM(**deblurring(prior), rho_list=[50.0], per_row=False, maxiter=20)
        for prior in (kind(language), functional.L1Norm())
    )
    assert sp.distance(ours.solve(), scicos.solve()) < 1e-3
    np.testing.assert_allclose(ours.rho_history, scicos.rho_history, rtol=0.05)
    assert KEPT not in ours.plan


@pytest.mark.parametrize(
    ("kind", "penalty"),
    [
        (own.FactorisedOnce, "auto"),
        (own.HalfFollowing, "mpsra"),
        long(own.FewStaleSteps, "auto"),
        long(own.Linearised, "auto"),
    ],
)
def test_an_x_step_that_does_not_follow_rho_keeps_its_own(kind, penalty):
    rho_list = [5.0, 0.5]
    problem = sp.lasso(kind(rho_list), weight=3.0)
    solver = ADMM(**problem, rho_list=rho_list, penalty=penalty, maxiter=150)
    best = ADMM(**sp.lasso(weight=3.0), maxiter=100).solve()
    assert objective(problem, solver.solve()) == pytest.approx(objective(problem, best), rel=1e-3)
    assert solver.rho_list == rho_list
    assert f"{KEPT}: the x-step was seen not to solve its equations" in solver.plan


def test_no_answer_of_an_x_step_to_the_wrong_equations_is_kept():
    rho_list = [50.0, 50.0]  # not so far off that the first multipliers are given up
    ours, theirs = (
        kind(**sp.lasso(own.HalfFollowing(rho_list)), rho_list=rho_list, alpha=1.0, maxiter=8)
        for kind in (ADMM, scico.optimize.ADMM)
    )
    assert sp.distance(ours.solve(), theirs.solve()) < 1e-4
    assert ours.itnum == 8 and (ours.rho_history == 50).all()


def test_an_x_step_that_follows_rho_adapts():
    solver = ADMM(**sp.lasso(own.Refactorised([1e4, 1e4])), rho_list=[1e4, 1e4], maxiter=40)
    assert sp.distance(solver.solve(), ADMM(**sp.lasso()).solve()) < 1e-3
    assert max(solver.rho_list) < 1e3 and KEPT not in solver.plan


@pytest.mark.parametrize("language", ["numpy", long("callback")])
@pytest.mark.long
def test_a_prox_is_called_only_at_about_the_size_of_the_data(language):
    peaks = []

    class Watched(own.Budget):
        def proximal(self, xp, v, lam):
            peaks.append(abs(v).max())
            return super().proximal(xp, v, lam)

    y = sp.draw(0, (30,))
    solver = ADMM(loss.SquaredL2Loss(y), [Watched(language)], [linop.Identity(y.shape)], [1.0])
    assert abs(solver.solve()).mean() == pytest.approx(0.4, rel=1e-3)
    assert max(peaks) < 10 * abs(y).max()


def test_a_loop_to_a_tolerance_that_round_off_forbids_ends():
    class Simplex(own.Indicator):
        def proximal(self, xp, v, lam):
            def halve(ends):
                middle = (ends[0] + ends[1]) / 2
                over = jnp.maximum(v - middle, 0).sum() > 1
                return jnp.where(over, middle, ends[0]), jnp.where(over, ends[1], middle)

            ends = jax.lax.while_loop(lambda e: e[1] - e[0] > 1e-6, halve, (v.max() - 1, v.max()))
            return jnp.maximum(v - ends[0], 0)

    y = 100 + jnp.array([0.0, 0.1, 0.5, 0.9])  # where float32 has steps of 8e-6
    x = ADMM(loss.SquaredL2Loss(y), [Simplex()], [linop.Identity(y.shape)], [1.0]).solve()
    np.testing.assert_allclose(x, [0, 0, 0.3, 0.7], atol=1e-3)
