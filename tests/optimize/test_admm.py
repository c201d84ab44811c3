"""The interface of ADMM: SCICO's attributes and methods, and the additions."""

import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from scico import functional, linop, loss

from scico_mpadmm import ADMM, ConvergenceWarning, rules


class Smoother(functional.Functional):
    has_eval, has_prox = False, True

    def prox(self, v, lam=1.0, **kwargs):
        return 0.8 * v + 0.2 * v.mean()


@pytest.mark.parametrize(
    "rho", [2, 2.0, np.float32(2), np.array(2.0), np.array([2.0, 2.0]), (2, 2)]
)
def test_forms_of_rho(rho):
    assert ADMM(**sp.lasso(), rho_list=rho).rho_list == [2.0, 2.0]


def test_rho_left_out_in_part():
    derived = ADMM(**sp.lasso()).rho_list
    assert ADMM(**sp.lasso(), rho_list=[None, 0.1]).rho_list == [derived[0], 0.1]


def test_the_callers_list_is_left_alone():
    mine = [100.0, 100.0]
    solver = ADMM(**sp.lasso(), rho_list=mine, maxiter=10)
    solver.solve()
    assert isinstance(solver, scico.optimize.ADMM)
    assert mine == [100.0, 100.0] != solver.rho_list


def test_counters_and_histories():
    solver = ADMM(**sp.lasso(), rho_list=[0.1, 3], maxiter=4, iter0=10, penalty="fixed")
    seen = []
    solver.step()
    assert (solver.itnum, solver.history()) == (10, [])
    solver.solve(lambda s: seen.append(s.itnum))
    solver.solve()
    assert seen == [10, 11, 12, 13]
    assert solver.history(True).Iter == list(range(10, 18))
    assert solver.itnum == 18
    assert solver.rho_history.tolist() == [[0.1, 3]] * 9


def test_a_callback_changes_nothing_and_sees_the_statistics():
    plain, watched = ADMM(**sp.lasso(), maxiter=12), ADMM(**sp.lasso(), maxiter=12)
    seen = []
    watched.solve(
        lambda s: seen.append((s.objective(), s.norm_primal_residual(), s.norm_dual_residual()))
    )
    np.testing.assert_array_equal(plain.solve(), watched.x)
    np.testing.assert_allclose(np.array(seen), [row[2:5] for row in plain.history()], rtol=1e-3)


@pytest.mark.parametrize("penalty", ["auto", "mpsra", "rb", "srb", "mpbbs"])
def test_a_change_of_rho_leaves_the_multipliers(penalty):
    solver = ADMM(**sp.lasso(), rho_list=200.0, alpha=1.0, penalty=penalty)
    for _ in range(8):
        rho, u = solver.rho_list, solver.u_list
        solver.step()
        if penalty == "auto" and np.any(np.divide(rho, solver.rho_list) > 30):
            continue  # the start was far too high, so its multipliers are given up too
        for j, C in enumerate(solver.C_list):
            y = rho[j] * (u[j] + C(solver.x) - solver.z_list[j])
            np.testing.assert_allclose(solver.rho_list[j] * solver.u_list[j], y, atol=1e-4)
    assert solver.rho_list != [200.0, 200.0]


def test_assigning_rho_keeps_a_converged_solver_converged():
    solver = ADMM(**sp.lasso(), maxiter=100)
    x = solver.solve()
    solver.rho_list[0] *= 7
    solver.step()
    assert sp.distance(solver.x, x) < 1e-4
    solver.rho_list = [r / 3 for r in solver.rho_list]  # as a careful SCICO script does it
    solver.u_list = [u * 3 for u in solver.u_list]
    solver.step()
    assert sp.distance(solver.x, x) < 1e-4


def test_show_rho(capsys):
    solver = ADMM(**sp.lasso(), maxiter=6, show_rho=True, itstat_options={"display": True})
    solver.solve()
    assert "Rho 1" in capsys.readouterr().out
    np.testing.assert_allclose(solver.history(True).Rho_1, solver.rho_history[:, 1], rtol=1e-6)


def test_own_statistics():
    options = {"fields": {"Rho": "%8.2e"}, "itstat_func": lambda s: (s.rho_history[-1, 0],)}
    solver = ADMM(**sp.lasso(), maxiter=6, itstat_options=options)
    solver.solve()
    assert solver.history(True).Rho == solver.rho_history[:, 0].tolist()


def test_pins_and_bounds():
    solver = ADMM(
        **sp.lasso(), rho_list=[900, 0.3], pinned=[1], rho_bounds=([800, None], 1e3), maxiter=30
    )
    solver.solve()
    assert set(solver.rho_history[:, 1]) == {0.3}
    assert solver.rho_history[:, 0].min() == 800


@pytest.mark.parametrize("penalty", ["auto", "mpsra"])
def test_a_denoisers_rho_stays(penalty):
    def problem():
        return sp.lasso() | {"g_list": [functional.L1Norm(), Smoother()]}

    stock = scico.optimize.ADMM(**problem(), rho_list=[5.0, 4.0], maxiter=200)
    solver = ADMM(**problem(), rho_list=[1e3, 4.0], maxiter=80, penalty=penalty)
    assert sp.distance(solver.solve(), stock.solve()) < 1e-3
    assert set(solver.rho_history[:, 1]) == {4.0}
    assert solver.rho_history[:, 0].min() < 100
    with pytest.raises(ValueError, match=r"rho_list\[1\] must be given.*denoiser"):
        ADMM(**problem())


@pytest.mark.parametrize("where", ["callback", "iteration"])
def test_interrupt_leaves_a_whole_iteration(where):
    class Interrupting(sp.OwnSolver):
        calls = 0

        def solve(self, x0):
            self.calls += 1
            if self.calls == 6 and where == "iteration":
                raise KeyboardInterrupt
            return super().solve(x0)

    def callback(solver):
        if solver.itnum == 4 and where == "callback":
            raise KeyboardInterrupt

    solver = ADMM(**sp.lasso(Interrupting()), maxiter=12)
    with pytest.raises(KeyboardInterrupt):
        solver.solve(callback)
    assert solver.itnum == len(solver.history()) == len(solver.rho_history) == 5
    solver.maxiter = 7
    unbroken = ADMM(**sp.lasso(sp.OwnSolver()), maxiter=12)
    np.testing.assert_array_equal(solver.solve(), unbroken.solve())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rho_list": 0}, r"rho_list\[0\] must be a positive"),
        ({"rho_list": [1, -2]}, r"rho_list\[1\].*-2"),
        ({"rho_list": [1, np.nan]}, r"rho_list\[1\].*finite"),
        ({"rho_list": [np.inf, 1]}, r"rho_list\[0\].*finite"),
        ({"rho_list": 1e-60}, "float32"),
        ({"rho_list": [1, 1, 1]}, r"len\(rho_list\)=3"),
        ({"C_list": [linop.Identity((12,))]}, r"len\(C_list\)=1"),
        ({"penalty": "sar"}, "'auto', 'fixed', 'rb', 'bbs', 'mpbbs', 'srb', 'sra', 'mpsra'"),
        ({"tol": -1}, "tol"),
        ({"alpha": 0}, "alpha"),
        ({"jit": "yes"}, "jit"),
        ({"pinned": [2]}, "pinned"),
        ({"pinned": [0]}, r"rho_list\[0\] must be given"),
        ({"rho_bounds": (2, 1)}, "rho_bounds"),
        ({"rho_bounds": (1, 2), "rho_list": 3}, "outside rho_bounds"),
        ({"x0": np.full(12, np.nan)}, "x0 contains 12 NaN"),
        ({"x0": np.zeros(5)}, "shape"),
        ({"f": loss.SquaredL2Loss(y=np.where(np.arange(12), 1, np.nan))}, r"f\.y contains 1 NaN"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ADMM(**sp.lasso() | change)


def test_nan_in_an_operator_is_named():
    problem = sp.lasso(sp.tight_cg())
    problem["f"].A.A = problem["f"].A.A.at[0, 0].set(np.nan)
    with pytest.raises(ValueError, match=r"f\.A\.A contains 1 NaN"):
        ADMM(**problem).solve()


def test_divergence_is_not_silent():
    class Exploding(functional.L1Norm):
        def prox(self, v, lam=1.0, **kwargs):
            return 1e6 * v + 1

    problem = sp.lasso() | {"g_list": [Exploding()] * 2, "rho_list": 1.0, "penalty": "fixed"}
    with pytest.warns(ConvergenceWarning, match="NaN or Inf"):
        ADMM(**problem, maxiter=12).solve()
    solver = ADMM(**problem, nanstop=True)
    with pytest.raises(ValueError, match="NaN or Inf"):
        solver.solve()
    assert solver.itnum > 2 and np.isfinite(solver.x).all()


@pytest.mark.parametrize(
    "answer",
    [
        lambda it: -it.rho,
        lambda it: it.rho * np.nan,
        lambda it: None,
        lambda it: [1, 2, 3],
        lambda it: "2",
    ],
)
def test_a_rule_that_returns_nonsense(answer):
    solver = ADMM(**sp.lasso(), rho_list=1.0, penalty=answer)
    with pytest.raises(ValueError, match="penalty: the rule <lambda>"):
        solver.solve()
    assert solver.rho_list == [1.0, 1.0] and solver.itnum == 0


def test_a_rule_that_goes_wrong_later():
    class Falling(rules.Rule):
        def update(self, it, memory):
            return it.rho - 1, memory

    with pytest.raises(ValueError, match=r"Falling returned \[-0.5 -0.5\] in iteration 9"):
        ADMM(**sp.lasso(), rho_list=9.5, penalty=Falling()).solve()


def test_a_bare_denoiser_is_told_to_become_a_functional():
    with pytest.raises(TypeError, match=r"g_list\[0\] must be a Functional; got function"):
        ADMM(None, [lambda v: v], [linop.Identity((3,))], [1.0])
