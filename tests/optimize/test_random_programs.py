"""On random convex programs "auto" does not diverge, and claims no convergence that is false.

Each is min x'Qx / 2 + q'x + sum_i h_i((Cx)_i), where h_i is linear on either side of an interval,
or infinite there. SciPy gives the answer. All of a kind have one shape, and so share a program.
"""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scico import functional, linop

from scico_mpadmm import ADMM, ConvergenceWarning, MulticonstraintADMM, Quadratic

N, ROWS = 8, (8, 12)


class Outside(functional.Functional):
    """Costs `slope` for each unit by which an element lies outside its interval."""

    has_eval = has_prox = True

    def __init__(self, lower, upper, slope):
        self.lower, self.upper, self.slope = (jnp.asarray(v, float) for v in (lower, upper, slope))

    def __call__(self, z):
        excess = jnp.abs(z - jnp.clip(z, self.lower, self.upper))
        return jnp.sum(jnp.where(excess > 0, self.slope * excess, 0))

    def prox(self, v, lam=1.0, **kwargs):
        excess = v - jnp.clip(v, self.lower, self.upper)
        return v - jnp.clip(excess, -lam * self.slope, lam * self.slope)


class Program(NamedTuple):
    Q: np.ndarray
    q: np.ndarray
    C: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    slope: np.ndarray


def draw(kind, rng):
    R, q, C = rng.normal(size=(N, N)), 3 * rng.normal(size=N), rng.normal(size=(sum(ROWS), N))
    C[:N] = np.eye(N)
    inside, (lower, upper) = C @ rng.uniform(-0.5, 0.5, N), rng.uniform(0.2, 2, (2, len(C)))
    lower, upper, slope = inside - lower, inside + upper, np.full(len(C), np.inf)
    if kind in ("singular", "lp"):
        R[3 if kind == "singular" else 0 :] = 0
    if kind in ("qp", "singular", "lp"):
        lower[-2:] = upper[-2:] = inside[-2:]
    if kind == "svm":
        R, q = np.eye(N), 0 * q
        lower[N:], upper[N:], slope[N:] = 1, np.inf, 1
    if kind == "lasso":
        lower[:], upper[:], slope[:] = 0, 0, rng.uniform(0.05, 0.5)
    return Program(R.T @ R, q, C, lower, upper, slope)


def answer(p):
    """Solve with a slack variable for each row that may leave its interval."""
    soft = np.isfinite(p.slope)
    S, cost = np.eye(len(p.C))[:, soft], np.r_[p.q, p.slope[soft]]
    equal, capped = (p.lower == p.upper) & ~soft, np.isfinite(p.upper)
    constraints = [
        scipy.optimize.LinearConstraint(np.c_[p.C, sign * S][rows], low[rows], high[rows])
        for sign, rows, low, high in [
            (1, ~equal, p.lower, np.inf + p.upper),
            (-1, ~equal & capped, p.lower - np.inf, p.upper),
            (0, equal, p.lower, p.upper),
        ]
        if rows.any()
    ]
    H = np.pad(p.Q, (0, soft.sum()))
    result = scipy.optimize.minimize(
        lambda v: (v @ H @ v / 2 + cost @ v, H @ v + cost),
        np.zeros(len(H)),
        jac=True,
        method="SLSQP",
        bounds=[(None, None)] * N + [(0, None)] * soft.sum(),
        constraints=constraints,
        options={"ftol": 1e-11, "maxiter": 500},
    )
    assert result.status in (0, 8), result.message  # 8: no descent is left in this precision
    return result.x[:N]


def pose(optimizer, p, units, size, value, **settings):
    """State `p` with its rows times `units`, x times `size` and its objective times `value`."""
    f = Quadratic(value * p.Q / size**2, value * p.q / size)
    blocks = np.split(np.arange(len(p.C)), ROWS[:1])
    terms = units * p.lower, units * p.upper, value * p.slope / units
    g_list = [Outside(*(term[rows] for term in terms)) for rows in blocks]
    C_list = [jnp.asarray((units[:, None] * p.C / size)[rows], float) for rows in blocks]
    if optimizer is ADMM:
        return ADMM(f, g_list, [*map(linop.MatrixOperator, C_list)], **settings)
    return MulticonstraintADMM(f, g_list, C_list, [-1, -1], **settings)


@pytest.fixture(params=[False, True], ids=["float32", "float64"])
def precision(request):
    jax.config.update("jax_enable_x64", request.param)
    yield
    jax.config.update("jax_enable_x64", False)


def random_solver(optimizer, seed, **settings):
    """Return a solver, and a function that solves and gives the distance from SciPy's answer."""
    rng = np.random.default_rng(seed)
    p = draw(["qp", "singular", "lp", "svm", "lasso"][seed % 5], rng)
    right, (size, value, rho) = answer(p), 10 ** rng.uniform(-3, 3, 3)
    units = 10 ** rng.uniform(-3, 3, len(p.C) if seed % 2 else 1) * np.ones(len(p.C))
    settings |= {"rho_list": rho if seed % 3 else None, "tol": 1e-4, "maxiter": 2000}
    solver = pose(optimizer, p, units, size, value, **settings)

    def error():
        x = np.asarray(solver.solve(), float) / size
        return np.linalg.norm(x - right) / max(np.linalg.norm(right), 0.1)

    return solver, error


@pytest.mark.parametrize("optimizer", [ADMM, MulticonstraintADMM])
@pytest.mark.long
def test_it_converges_says_so_and_stays(optimizer, precision):
    for seed in range(30):
        solver, error = random_solver(optimizer, seed)
        assert error() < 1e-2 and solver.converged, f"seed {seed}"
        solver.tol = 1e-30  # out of reach, and the same program
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            assert error() < 1e-2, f"seed {seed}, running on"


@pytest.mark.filterwarnings("ignore::scico_mpadmm.ConvergenceWarning")
@pytest.mark.long
def test_iterates_that_explode_under_a_fixed_penalty_are_not_called_converged():
    for seed in (157, 296):
        solver, error = random_solver(MulticonstraintADMM, seed, penalty="fixed")
        assert error() < 1e-2 or not solver.converged


@pytest.mark.filterwarnings("ignore::scico_mpadmm.ConvergenceWarning")
@pytest.mark.long
def test_a_converged_run_keeps_its_constraints_in_the_users_units():
    for seed in range(1, 30, 2):  # those whose rows are in different units
        solver, error = random_solver(ADMM, seed)
        error()
        for C, z in zip(solver.C_list, solver.z_list, strict=True):
            size = max(np.linalg.norm(C(solver.x)), np.linalg.norm(z))
            assert not solver.converged or np.linalg.norm(C(solver.x) - z) <= 1.1e-4 * size, seed


@pytest.mark.filterwarnings("ignore::scico_mpadmm.ConvergenceWarning")
def test_a_dear_row_that_is_small_beside_another_must_hold_too():
    """The first variable is a thousand, and costs nothing. The second is 1 at the minimum.

    The relative residuals alone would stop with the second near 2.
    """
    f, C = Quadratic(jnp.diag(jnp.arange(2.0)), jnp.array([0.0, -100.0])), linop.Identity((2,))
    g = Outside([1000, -1], [1000, 1], np.inf)
    settings = {"rho_list": 1.0, "penalty": "fixed", "maxiter": 500}
    solver = MulticonstraintADMM(f, g, C, -1, tol=1e-3, x0=jnp.array([1e3, 0]), **settings)
    assert solver.solve()[1] == pytest.approx(1, abs=0.025) and solver.converged


@pytest.mark.long
def test_rows_in_other_units_converge_like_the_balanced_ones():
    counts = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        p = draw("qp", rng)
        for units in (np.ones(len(p.C)), 10 ** rng.uniform(-3, 3, len(p.C))):
            solver = pose(ADMM, p, units, 1.0, 1.0, tol=1e-3, maxiter=1000)
            assert np.linalg.norm(solver.solve() - answer(p)) < 2e-2 * np.linalg.norm(answer(p))
            assert solver.converged and len(solver.rho_list) == 2
            counts.append(solver.itnum)
    assert sum(counts[1::2]) < 1.5 * sum(counts[::2])
