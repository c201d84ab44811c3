"""The compiled iteration is compiled once, never goes stale, and never bypasses the user's code."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM
from scico_mpadmm._core import program

THRESHOLD = 0.5


class GlobalShrink(functional.L1Norm):
    def prox(self, v, lam=1.0, **kwargs):
        return super().prox(v, THRESHOLD * lam)


class NumPyShrink(functional.L1Norm):
    def prox(self, v, lam=1.0, **kwargs):
        return jnp.asarray(sp.soft(np.asarray(v), float(lam)))


class FadingShrink(functional.L1Norm):
    weight = 2.0

    def prox(self, v, lam=1.0, **kwargs):
        self.weight *= 0.8
        return super().prox(v, self.weight * lam)


def both(make, callback=None, **settings):
    """Run stock SCICO and our class alike, and return ours."""
    settings = {"rho_list": [1.0] * len(make()["g_list"]), "maxiter": 10} | settings
    stock, ours = (
        scico.optimize.ADMM(**make(), **settings),
        ADMM(**make(), **settings, penalty="fixed"),
    )
    assert sp.distance(ours.solve(callback), stock.solve(callback)) < 2e-5
    return ours


def test_a_change_of_rho_never_compiles_again(compilations):
    C = linop.LinearOperator((12,), eval_fn=lambda x: 2 * x, adj_fn=lambda x: 2 * x)
    solver = ADMM(**sp.shrinkage() | {"C_list": [C]}, rho_list=1e3, maxiter=1)
    solver.solve()
    solver.maxiter = 30
    compilations.clear()
    solver.solve()
    solver.step()
    solver.solve(lambda _: None)
    assert len(set(solver.rho_history[:, 0])) > 2
    assert solver.compiled and not compilations


def test_equal_problems_share_a_program_and_leave_no_arrays(monkeypatch):
    monkeypatch.setattr(program, "compiler_options", lambda *_: ())
    y = sp.draw(0, (8, 9))

    def run(value):
        A = linop.CircularConvolve(jnp.full((2, 2), value), y.shape)
        D = value * linop.FiniteDifference(y.shape, circular=True)
        x = ADMM(loss.SquaredL2Loss(y, A), [functional.HuberNorm(value)], [D], maxiter=5).solve()
        return np.array(x)

    def live():
        gc.collect()
        return sum(array.size >= y.size for array in jax.live_arrays())

    first, before, programs = run(0.2), live(), program.compiled(())._cache_size()
    assert all(sp.distance(run(value), first) > 0.1 for value in (0.4, 0.7))
    assert program.compiled(())._cache_size() == programs > 0 and live() == before


def test_listening_to_jax_does_not_keep_a_problem_from_compiling(compilations):
    solver = ADMM(**sp.deblur(), maxiter=1)
    solver.solve()
    assert solver.compiled


def test_new_data_weights_and_solvers_reuse_the_program(compilations):
    first, second = (ADMM(**sp.lasso(weight=w), rho_list=w, maxiter=5) for w in (1.0, 2.0))
    first.solve()
    second.f.y, second.f.A.A = sp.draw(5, (20,)), sp.draw(6, (20, 12))
    compilations.clear()
    second.solve()
    assert not compilations


def _new_data(s):
    s.f.y = 0.9 * s.f.y


def _data_in_place(s):
    if not isinstance(s.f.y, np.ndarray):
        s.f.y = np.array(s.f.y)
    s.f.y[0] += 1


def _new_scale(s):
    s.g_list[0].scale *= 1.2
    s.f.scale *= 0.9


def _new_functional(s):
    s.g_list[0] = (0.1 * s.itnum) * functional.L2Norm()


def _new_iterates(s):
    s.x, s.z_list[0], s.u_list[1] = 0.3 * s.x, 0.5 * s.z_list[0], 0.5 * s.u_list[1]


def _new_rho(s):
    s.rho_list[0] *= 1.5
    s.subproblem_solver.internal_init(s)


def _new_alpha(s):
    s.alpha = 1 + s.itnum / 20


@pytest.mark.parametrize(
    "change",
    [_new_data, _data_in_place, _new_scale, _new_functional, _new_iterates, _new_rho, _new_alpha],
)
def test_changes_in_a_callback_take_effect(change):
    assert both(lambda: sp.lasso(sp.tight_cg()), change).compiled


@pytest.mark.parametrize("make", [sp.lasso, sp.deblur])
def test_a_new_loss_scale_reaches_a_direct_solver(make):
    solver, fresh = ADMM(**make(), maxiter=150), make()
    solver.solve()
    solver.f.scale = 2.0
    fresh["f"].scale = 2.0
    assert sp.distance(solver.solve(), ADMM(**fresh, maxiter=300).solve()) < 1e-3


@pytest.mark.long
def test_a_prox_that_keeps_needing_another_program_runs_as_plain_python():
    class Repeated(functional.L1Norm):
        count = 1

        def prox(self, v, lam=1.0, **kwargs):
            for _ in range(self.count):
                v = v * 0.9
            return v

    def change(solver):
        solver.g_list[0].count += 1

    solver = both(lambda: sp.shrinkage(sp.tight_cg()) | {"g_list": [Repeated()]}, change)
    assert "g_list[0] keeps changing" in solver.jit_reason


def test_a_global_that_a_prox_reads(monkeypatch):
    solver = ADMM(**sp.shrinkage() | {"g_list": [GlobalShrink()]}, maxiter=50)
    assert sp.distance(solver.solve(), sp.soft(solver.f.y, 0.5)) < 1e-4
    monkeypatch.setitem(globals(), "THRESHOLD", 0.1)
    assert sp.distance(solver.solve(), sp.soft(solver.f.y, 0.1)) < 1e-4
    assert solver.compiled


@pytest.mark.parametrize(
    ("kind", "reason"), [(NumPyShrink, "traced"), (FadingShrink, "side effects")]
)
def test_a_prox_that_cannot_be_compiled(kind, reason):
    solver = both(lambda: sp.shrinkage(sp.tight_cg()) | {"g_list": [kind()]})
    assert not solver.compiled and reason in solver.jit_reason


def test_an_operator_in_numpy():
    M = np.asarray(sp.draw(0, (9, 12)))
    C = linop.LinearOperator(
        (12,),
        (9,),
        output_dtype=np.float32,
        eval_fn=lambda x: jnp.array(M @ np.array(x)),
        adj_fn=lambda y: jnp.array(M.T @ np.array(y)),
    )
    assert not both(lambda: sp.shrinkage(sp.tight_cg()) | {"C_list": [C]}).compiled
    with pytest.raises(ValueError, match="jit=True.*cannot be traced"):
        ADMM(**sp.shrinkage() | {"C_list": [C]}, jit=True).solve()


@pytest.mark.long
def test_a_functional_that_builds_operators_on_first_use():
    def problem():
        g = 0.2 * functional.IsotropicTVNorm()
        return sp.pose(
            loss.SquaredL2Loss(y=sp.draw(0, (6, 6))), [g], [linop.Identity((6, 6))], sp.tight_cg()
        )

    solver = both(problem)
    assert solver.compiled
    assert np.isfinite(solver.g_list[0].prox(solver.x, 1.0)).all()


@pytest.mark.parametrize("penalty", quick(["auto", "mpbbs"], 1))
def test_uncompiled_gives_the_same(penalty, x64):
    settings = {"rho_list": 50, "maxiter": 12, "penalty": penalty, "per_row": False}
    # With a tiny weight the multipliers stand still, and MpBBS takes its rho from their round-off.
    problem = sp.lasso(dtype=np.float64)
    fast, slow = (ADMM(**problem, **settings, jit=j) for j in (True, False))
    assert sp.distance(fast.solve(), slow.solve()) < 1e-8
    np.testing.assert_allclose(fast.rho_history, slow.rho_history, rtol=1e-6)
    assert (fast.compiled, slow.compiled) == (True, False)


def test_subclasses_are_not_bypassed():
    class Counting(ADMM):
        steps = 0

        def z_init(self, x0):
            z = [C(x0) + 1 for C in self.C_list]
            return z, list(z)

        def step(self):
            self.steps += 1
            super().step()

        def objective(self):
            return -1.0

    solver = Counting(**sp.lasso(), maxiter=7)
    assert float(solver.z_list[0][0]) == 1
    solver.solve()
    assert solver.steps == len(solver.rho_history) == 7
    assert solver.history(True).Objective == [-1.0] * 7


def test_a_step_written_from_scratch_still_adapts():
    class Handmade(ADMM):
        def step(self):
            scico.optimize.ADMM.step(self)

    own, plain = (
        kind(**sp.lasso(), rho_list=1e3, alpha=1.0, maxiter=10) for kind in (Handmade, ADMM)
    )
    assert sp.distance(own.solve(), plain.solve()) < 1e-3
    np.testing.assert_allclose(own.rho_history, plain.rho_history, rtol=2e-2)


def test_a_subclassed_solver_is_called():
    class Clipping(admm.MatrixSubproblemSolver):
        def solve(self, x0):
            return jnp.clip(super().solve(x0), -0.1, 0.1)

    assert "Clipping" in both(lambda: sp.lasso(Clipping())).jit_reason


def test_a_denoiser_that_calls_back_compiles_nothing_for_a_new_solver(compilations):
    class Halving(functional.Functional):
        has_eval, has_prox = False, True

        def prox(self, v, lam=1.0, **kwargs):  # a new lambda each time, as in SCICO's BM3D
            like = jax.ShapeDtypeStruct(v.shape, v.dtype)
            return jax.pure_callback(lambda a: np.asarray(a) / 2, like, v)

    first, second = (sp.shrinkage() | {"g_list": [Halving()], "rho_list": 1.0} for _ in range(2))
    ADMM(**first, maxiter=3).solve()
    compilations.clear()
    x = ADMM(**second, maxiter=30).solve()
    assert not compilations
    assert sp.distance(x, second["f"].y / 2) < 1e-4  # since it is the prox of ‖x‖² / 2
