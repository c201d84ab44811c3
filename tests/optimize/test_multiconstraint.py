"""The general form, against exact solutions."""

import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from marks import quick
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import MulticonstraintADMM, Quadratic

pytestmark = pytest.mark.usefixtures("x64")


def quadratics(rows=6, dtype=np.float64):
    shapes = (8, 8), (8,), (7, 7), (7,), (rows, 8), (rows, 7), (rows,)
    Q, q, R, r, A, B, c = (np.array(sp.draw(i, shape, dtype)) for i, shape in enumerate(shapes))
    return Q.conj().T @ Q + np.eye(8), q, R.conj().T @ R + np.eye(7), r, A, B, c


def kkt(Q, q, R, r, A, B, c):
    system = np.block(
        [
            [Q, np.zeros((8, 7)), A.conj().T],
            [np.zeros((7, 8)), R, B.conj().T],
            [A, B, np.zeros((len(c), len(c)))],
        ]
    )
    return np.split(np.linalg.solve(system, np.concatenate([-q, -r, c])), [8, 15])


def halves(M):
    return [M[:2], M[2:]]


def opaque(M):
    return linop.LinearOperator(M.shape[1], eval_fn=lambda v: M @ v, input_dtype=M.dtype)


@pytest.mark.parametrize(
    "form", quick(["blocks", "rows", "complex rows", "operators", "relaxed"], 0, 1)
)
def test_reaches_the_kkt_point(form):
    data = Q, q, R, r, A, B, c = quadratics(dtype=complex if "complex" in form else float)
    parts = [halves(A), halves(B), halves(c)]
    if form == "operators":
        parts[:2] = [[opaque(M) for M in side] for side in parts[:2]]
    options = {"per_row": "rows" in form, "alpha": 1.5 if form == "relaxed" else 1}
    solver = MulticonstraintADMM(
        Quadratic(Q, q), Quadratic(R, r), *parts, **options, tol=1e-9, maxiter=900
    )
    x, z, y = kkt(*data)
    assert sp.distance(solver.solve(), x) < 1e-7 and sp.distance(solver.z, z) < 1e-7
    rho = solver.rho_list if "rows" in form else np.repeat(solver.rho_list, [2, 4])
    assert sp.distance(rho * np.concatenate(solver.u_list), y) < 1e-6
    assert solver.history()[-1].Objective == pytest.approx(float(solver.objective()))
    assert solver.compiled and isinstance(solver, scico.optimize.ADMM)


def test_multiblock_form():
    Q, q, R, r, A, B, c = quadratics()
    R[:3, 3:] = R[3:, :3] = B[:2, 3:] = B[2:, :3] = 0
    g = [Quadratic(R[:3, :3], r[:3]), Quadratic(R[3:, 3:], r[3:])]
    solver = MulticonstraintADMM(
        Quadratic(Q, q), g, halves(A), [B[:2, :3], B[2:, 3:]], halves(c), maxiter=400
    )
    x, z, _ = kkt(Q, q, R, r, A, B, c)
    assert sp.distance(solver.solve(), x) < 1e-7 and sp.distance(np.concatenate(solver.z), z) < 1e-7


def test_per_constraint_rho_is_standard_admm_on_scaled_constraints():
    Q, q, R, r, A, B, c = quadratics()
    beta, common = np.logspace(-1, 1, 6), 0.7
    f, g = Quadratic(Q, q), Quadratic(R, r)
    multi = MulticonstraintADMM(f, g, A, B, c, common * beta**2, per_row=True, penalty="fixed")
    A, B, c = beta[:, None] * A, beta[:, None] * B, beta * c
    z, y = np.zeros(7), np.zeros(6)
    for _ in range(15):
        x = np.linalg.solve(Q + common * A.T @ A, -q - A.T @ (y + common * (B @ z - c)))
        z = np.linalg.solve(R + common * B.T @ B, -r - B.T @ (y + common * (A @ x - c)))
        y = y + common * (A @ x + B @ z - c)
        multi.step()
        assert sp.distance(multi.x, x) < 1e-10 and sp.distance(multi.z, z) < 1e-10
        assert sp.distance(np.array(multi.rho_list) * multi.u_list[0], beta * y) < 1e-10


@pytest.mark.parametrize("penalty", quick(["sra", "bbs"], 0))
def test_a_single_parameter_rule_obeys_the_same_equivalence(penalty):
    Q, q, R, r, A, B, c = quadratics()
    beta, f, g = np.logspace(-1, 1, 6), Quadratic(Q, q), Quadratic(R, r)
    multi = MulticonstraintADMM(f, g, A, B, c, beta**2, per_row=True, penalty=penalty, maxiter=12)
    scaled = beta[:, None] * A, beta[:, None] * B, beta * c
    single = MulticonstraintADMM(f, g, *scaled, 1.0, penalty=penalty, maxiter=12)
    assert sp.distance(multi.solve(), single.solve()) < 1e-9
    np.testing.assert_allclose(multi.rho_history, single.rho_history * beta**2, rtol=1e-7)


@pytest.mark.parametrize(
    ("A", "B", "per_row"),
    quick([(3, -3, False), (2 * np.eye(12), -2 * np.eye(12), True), ([1, 2], [-1, -2], False)], 0),
)
def test_multiples_of_the_identity_use_the_prox(A, B, per_row):
    y = sp.draw(0, (12,), float)
    f, g = loss.SquaredL2Loss(y=y), 0.5 * functional.L1Norm()
    solver = MulticonstraintADMM(f, g, A, B, per_row=per_row, maxiter=200)
    assert sp.distance(solver.solve(), sp.soft(y, 0.5)) < 1e-6


@pytest.mark.long
def test_ten_thousand_rows_are_one_vector():
    """Least absolute deviations, whose minimizer ignores a few gross errors."""
    A, x = np.asarray(sp.draw(0, (10_000, 5), float)), np.arange(1.0, 6)
    c = A @ x + 50 * (np.arange(10_000) % 100 == 0)
    solver = MulticonstraintADMM(
        None, functional.L1Norm(), A, -1, c, per_row=True, maxiter=150, show_rho=True
    )
    assert sp.distance(solver.solve(), x) < 1e-4
    assert solver.rho_history.shape == (150, 10_000) and len(solver.u_list) == 1
    assert solver.history()[-1].Rho_Max == solver.rho_history[-1].max()


@pytest.mark.long
def test_a_step_that_needs_a_solver():
    _, _, _, _, A, B, c = quadratics()
    f, smooth = 0.5 * functional.SquaredL2Norm(), functional.HuberNorm(100.0)  # quadratic here
    with pytest.raises(ValueError, match="z-step needs a solver: HuberNorm.*z_solver"):
        MulticonstraintADMM(f, smooth, A, B, c, penalty="mpsra")
    with pytest.raises(ValueError, match="x-step needs a solver"):
        MulticonstraintADMM(functional.L1Norm(), f, A, B, c)
    x = kkt(np.eye(8), np.zeros(8), np.eye(7), np.zeros(7), A, B, c)[0]
    solver = MulticonstraintADMM(
        f, smooth, A, B, c, z_solver=admm.GenericSubproblemSolver(), maxiter=60
    )
    assert sp.distance(solver.solve(), x) < 1e-3
    assert sp.distance(MulticonstraintADMM(f, smooth, A, B, c, maxiter=60).solve(), x) < 1e-3


@pytest.mark.long
def test_a_users_solver_sees_an_admm_x_step():
    Q, q, R, r, A, B, c = data = quadratics()

    class Direct(admm.SubproblemSolver):
        def solve(self, x0):
            a = self.admm
            return np.linalg.solve(
                Q + a.rho_list[0] * A.T @ A, a.rho_list[0] * A.T @ (a.z_list[0] - a.u_list[0]) - q
            )

    solver = MulticonstraintADMM(
        Quadratic(Q, q), Quadratic(R, r), A, B, c, x_solver=Direct(), maxiter=150
    )
    assert sp.distance(solver.solve(), kkt(*data)[0]) < 1e-6


def test_checkpoint(tmp_path):
    Q, q, R, r, A, B, c = quadratics()
    first, second = (
        MulticonstraintADMM(Quadratic(Q, q), Quadratic(R, r), A, B, c, per_row=True, maxiter=7)
        for _ in "12"
    )
    first.solve()
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    np.testing.assert_array_equal(first.solve(), second.solve())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"B_list": [np.ones((6, 7))] * 2}, "B_list has 2 entries, but A_list has 1"),
        ({"B_list": np.ones((5, 7))}, r"B_list\[0\] gives shape \(5,\)"),
        ({"c_list": np.ones(5)}, r"c_list\[0\] has shape \(5,\)"),
        ({"c_list": np.full(6, np.nan)}, r"c_list\[0\] contains NaN"),
        ({"x0": np.ones(3)}, "x0 has"),
        ({"A_list": np.ones((6, 3))}, r"f takes shape \(8,\)"),
        ({"rho_list": [1, 2], "per_row": True}, "number of constraints, 6"),
    ],
)
def test_bad_input(change, message):
    Q, q, R, r, A, B, c = quadratics()
    with pytest.raises(ValueError, match=message):
        MulticonstraintADMM(
            Quadratic(Q, q), Quadratic(R, r), **{"A_list": A, "B_list": B, "c_list": c} | change
        )


def test_quadratic_functional():
    Q, q, *_ = quadratics()
    v, skew = np.arange(8.0), np.triu(np.ones((8, 8)), 1)
    for f in (Quadratic(Q + skew - skew.T, q), Quadratic(opaque(Q), q)):
        assert float(f(v)) == pytest.approx(v @ Q @ v / 2 + q @ v)
        p = f.prox(v, 0.3)
        np.testing.assert_allclose(v - p, 0.3 * (Q @ p + q), atol=1e-9)
    with pytest.raises(ValueError, match="square"):
        Quadratic(np.ones((2, 3)))
