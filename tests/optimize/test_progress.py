"""Looking at a solver, copying it or debugging it does not change where it goes."""

import copy
import io

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from scico import functional, linop, loss

from scico_mpadmm import ADMM, ConvergenceWarning, MulticonstraintADMM, Quadratic, rules


def saved(solver):
    solver.save_state(file := io.BytesIO())
    file.seek(0)
    return file


def look(solver):
    """Read all that can be read, and return it."""
    residuals = solver.norm_primal_residual(), solver.norm_dual_residual()
    stored = {name: array.tobytes() for name, array in np.load(saved(solver)).items()}
    properties = solver.plan, solver.alpha, solver.subproblem_solver, solver.jit_reason
    return *properties, *map(float, (*residuals, *solver.relative_residuals())), stored


def assign(name, new):
    def change(solver):
        old = getattr(solver, name)
        setattr(solver, name, new(old))
        return lambda: setattr(solver, name, old)

    return change


CHANGES = {
    "rho": assign("rho_list", lambda rho: [9 * r for r in rho]),
    "rule": assign("penalty", lambda _: "mpbbs"),
    "operator": assign("C_list", lambda C: [C[0], linop.Diagonal(3 * C[1].diagonal)]),
    "weight": assign("g_list", lambda g: [50 * g[0], g[1]]),
    "multipliers": assign("u_list", lambda u: [2 * v for v in u]),
}


@pytest.mark.parametrize("undone", [False, True])
@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_reading_and_saving_change_nothing(change, undone):
    def run(looks):
        solver = ADMM(**sp.lasso(), maxiter=4)
        solver.solve()
        undo = change(solver)
        if looks:
            before = dict(vars(solver))
            assert look(solver) == look(solver)
            assert all(vars(solver)[name] is value for name, value in before.items())
        if undone:
            undo()
        return solver.solve().tolist(), solver.rho_history.tolist()

    assert run(looks=True) == run(looks=False)


def test_a_checkpoint_saved_after_assigning_rho_goes_on_as_the_solver_does():
    solver, resumed = ADMM(**sp.lasso(), maxiter=4), ADMM(**sp.lasso(), maxiter=4)
    solver.solve()
    solver.rho_list[0] *= 9
    resumed.load_state(saved(solver))
    assert resumed.solve().tolist() == solver.solve().tolist()


def denoised(rho):
    g_list = [sp.Denoiser(lambda v: v / 2), 0.3 * functional.SquaredL2Norm()]
    return ADMM(**sp.lasso() | {"g_list": g_list}, rho_list=[rho, 1.0], maxiter=60)


def pinned(rho):
    return ADMM(**sp.lasso(), rho_list=[rho, 1.0], pinned=[0], maxiter=60)


def bounded(rho):
    return ADMM(**sp.lasso(), rho_bounds=([rho, None], [rho, None]), maxiter=60)


@pytest.mark.parametrize("strict", [True, False])
@pytest.mark.parametrize("make", [pinned, denoised, bounded])
def test_a_checkpoint_leaves_a_penalty_that_the_user_has_set(make, strict):
    other, solver = make(20.0), make(5.0)
    other.solve()
    solver.load_state(saved(other), strict=strict)
    assert solver.rho_list == [5.0, other.rho_list[1]]
    assert sp.distance(5 * solver.u_list[0], 20 * other.u_list[0]) < 1e-6
    assert sp.distance(solver.solve(), make(5.0).solve()) < 1e-3 and solver.rho_list[0] == 5


def test_the_weights_of_one_constraints_rows_are_not_given_to_another():
    def make(pin):
        problem = sp.lasso() | {"g_list": [functional.L1Norm(), 0.3 * functional.L1Norm()]}
        return ADMM(**problem, rho_list=1.0, pinned=[pin], maxiter=6)

    other, solver = make(0), make(1)
    other.solve()
    solver.load_state(saved(other))
    assert np.ptp(np.load(saved(other))["rows/0"]) > 0 == np.ptp(np.load(saved(solver))["rows/0"])


def test_a_callback_may_go_back_to_a_checkpoint_after_nan():
    solver = ADMM(**sp.shrinkage(), penalty="fixed", maxiter=3)
    solver.solve()
    good, seen = saved(solver), []
    solver.u_list = [np.nan * u for u in solver.u_list]
    with pytest.warns(ConvergenceWarning, match="NaN"):
        solver.solve(lambda s: seen.append(s.load_state(good) if not seen else None))
    assert len(seen) == 3 and np.isfinite(solver.x).all()


@pytest.mark.long
def test_the_memory_of_a_z_step_is_saved():
    def make():
        g = loss.PoissonLoss(jnp.array([0.0, 2, 0]), scale=1.0)
        return MulticonstraintADMM(Quadratic(np.eye(3), [3.0, 1, 2]), g, 1, -np.tri(3), maxiter=4)

    solver, resumed = make(), make()
    solver.solve()
    resumed.load_state(saved(solver))
    assert np.load(saved(solver))["z_memory/0"].any()
    assert resumed.solve().tolist() == solver.solve().tolist()


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda s: cloudpickle.loads(cloudpickle.dumps(s))]
)
def test_a_copy_goes_on_alike_and_notices_a_new_operator(clone):
    solver = ADMM(**sp.lasso(), maxiter=5, penalty="fixed")
    solver.solve()
    same, changed = clone(solver), clone(solver)
    assert same.solve().tolist() == copy.copy(solver).solve().tolist()
    for each in (solver, changed):
        each.C_list[1] = linop.Diagonal(3 * each.C_list[1].diagonal)
    assert changed.solve().tolist() == solver.solve().tolist()


class Watched(functional.L1Norm):
    """Its prox fails unless it is given real arrays, or is being traced."""

    def prox(self, v, lam=1.0, **kwargs):
        result = super().prox(v, lam)
        return result if isinstance(v, jax.core.Tracer) else result + self.when_called()

    def when_called(self):
        return 0


def poisson(counts=(3.0, 2, 0.2, 1)):
    f = loss.PoissonLoss(jnp.array(counts), scale=1.0)
    return sp.pose(f, [functional.L1Norm()], [linop.Identity((4,))], None)


def edges():
    f, D = loss.SquaredL2Loss(jnp.tri(18)), linop.FiniteDifference((18, 18), append=0)
    return sp.pose(f, [0.1 * functional.L21Norm()], [D], None)


@pytest.mark.long
def test_without_jit_l_bfgs_finds_the_same_minimizer_on_the_edge_of_its_domain():
    """There the last bit decides which steps its line search takes, so the iterates may differ."""
    counts = jnp.array([3.0, 0, 0.2, 1])
    fast, slow = (ADMM(**poisson(counts), jit=jit, maxiter=25) for jit in ("auto", False))
    for solver in (fast, slow):  # a line search in float32 resolves x to the root of its precision
        assert sp.distance(solver.solve(), counts / 2) < 1e-3
    assert slow.plan == fast.plan


@pytest.mark.parametrize(
    "make", [sp.lasso, lambda: sp.deblur() | {"subproblem_solver": None}, edges, poisson]
)
@pytest.mark.long
def test_without_jit_the_plan_and_the_iterates_are_the_same(make):
    fast, slow = (ADMM(**make(), jit=jit, maxiter=5) for jit in ("auto", False))
    assert sp.distance(slow.solve(), fast.solve()) < 1e-4 and slow.plan == fast.plan
    assert slow.jit_reason == "jit=False was given" and fast.compiled


def test_without_jit_the_users_prox_is_given_real_arrays(monkeypatch):
    solver = ADMM(**sp.shrinkage() | {"g_list": [Watched()]}, jit=False, maxiter=1)
    monkeypatch.setattr(Watched, "when_called", lambda self: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solver.solve()


def test_the_relative_statistics_are_what_the_tolerance_is_compared_with():
    solver = ADMM(**sp.deblur(), tol=1e-3, relative_stats=True)
    solver.solve()
    *_, before, last = solver.history()
    assert last._fields == ("Iter", "Time", "Prml_Rsdl", "Dual_Rsdl") and solver.converged
    assert max(last[2:]) <= 1e-3 < max(before[2:])
    np.testing.assert_allclose(solver.relative_residuals(), last[2:], rtol=1e-2)


def test_the_relative_statistics_of_the_general_form_with_no_tolerance():
    f = Quadratic(np.eye(3), [1.0, -2, 3])
    options = {"penalty": "fixed", "maxiter": 2, "relative_stats": True}
    solver = MulticonstraintADMM(f, functional.L1Norm(), 2, -1, **options)
    x, z = np.asarray(solver.solve()), np.asarray(solver.z)
    right = np.linalg.norm(2 * x - z) / max(np.linalg.norm(2 * x), np.linalg.norm(z))
    assert solver.history()[-1].Prml_Rsdl == pytest.approx(right, rel=1e-4)


def test_a_subclass_of_auto_that_reads_its_start_is_shown_the_real_one():
    class Reading(rules.Auto):
        def init(self, it):
            seen.append(np.asarray(it.Ax[0]))
            return super().init(it)

    seen, x0 = [], sp.draw(3, (12,))
    ADMM(**sp.shrinkage(), x0=x0, penalty=Reading(), maxiter=1).solve()
    np.testing.assert_array_equal(seen, [x0])
