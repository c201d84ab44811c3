"""What must not matter to "auto", on seeded problems that are given no x-step."""

import functools
import itertools
import warnings

import imaging_problems as ip
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico import functional, linop, loss

from scico_mpadmm import ADMM, ConvergenceWarning
from scico_mpadmm._core import loop
from scico_mpadmm._core.iteration import Wanted

SHAPE = 32, 32
BLUR = linop.CircularConvolve(jnp.outer(*2 * [jnp.array([0.25, 0.5, 0.25])]), SHAPE)
GRADIENT, IDENTITY = linop.FiniteDifference(SHAPE, circular=True), linop.Identity(SHAPE)
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in (1, 2))]


class Hidden(functional.Functional):
    """A user's class, of whose data and weights the solver can read nothing."""

    has_eval = has_prox = True

    def __init__(self, value, prox, *data):
        self.value, self.proximal, self.data = value, prox, data

    def __call__(self, z):
        return self.value(z, *self.data)

    def prox(self, v, lam=1.0, **kwargs):
        return self.proximal(v, lam, *self.data)


SQUARES = (lambda z, y: jnp.sum((z - y) ** 2) / 2), (lambda v, t, y: (v + t * y) / (1 + t))
ABSOLUTE = (lambda z, y: jnp.sum(abs(z - y))), (lambda v, t, y: v - jnp.clip(v - y, -t, t))
COUNTS = (
    lambda z, y: jnp.sum(z - y * jnp.log(jnp.maximum(z, 1e-9))),
    lambda v, t, y: (v - t + jnp.sqrt((v - t) ** 2 + 4 * t * y)) / 2,
)
BOUNDS = (lambda z, limit: 0.0), (lambda v, t, limit: jnp.clip(v, -limit, limit))


def deblurring(seed, own=True):
    rng = np.random.default_rng(seed)
    y = BLUR(jnp.asarray(ip.blobs(rng, 32))) + 0.03 * sp.draw(seed, SHAPE)
    data = Hidden(*SQUARES, y) if own else loss.SquaredL2Loss(y=y)
    return [(data, BLUR), (0.01 * functional.L21Norm(), GRADIENT)]


def outliers(seed, own=True):
    rng = np.random.default_rng(seed)
    y = 100 * jnp.where(rng.random(SHAPE) < 0.2, sp.draw(seed, SHAPE), ip.blobs(rng, 32))
    data = Hidden(*ABSOLUTE, y) if own else loss.Loss(y=y, f=functional.L1Norm())
    return [(data, IDENTITY), (0.7 * functional.L21Norm(), GRADIENT)]


def photons(seed):
    rng = np.random.default_rng(seed)
    y = jnp.float32(rng.poisson(BLUR(100 + 300 * jnp.asarray(ip.blobs(rng, 32)))))
    return [(Hidden(*COUNTS, y), BLUR), (0.03 * functional.L21Norm(), GRADIENT)]


def solver_of(terms, **settings):
    return ADMM(None, *map(list, zip(*terms, strict=True)), **settings)


@functools.cache
def minimizer(kind, seed):
    """Run plain ADMM for long, at penalties that were found by trial."""
    rho = {deblurring: [0.5, 0.3], outliers: [0.1, 0.1], photons: [4e-3, 2e-3]}[kind]
    step = ip.admm.CircularConvolveSolver()
    solver = solver_of(kind(seed), rho_list=rho, penalty="fixed", subproblem_solver=step)
    solver.maxiter = 20_000
    return solver.solve()


run = jax.jit(loop.run, static_argnames="capacity")


def iterations(terms, right, goal=1e-3, **settings):
    """Count them in the compiled loop, since ``step`` would trace each ``Hidden`` every time."""
    problem, policy, state, _ = solver_of(terms, **settings)._read().with_rule().job(jit=True)
    for count in itertools.count(1):
        state = run(problem, policy, Wanted(), state, 1, capacity=1).state
        if sp.distance(state.x, right) < goal:
            return count
        assert count < 3000, "it has stalled"


@pytest.mark.long
@pytest.mark.parametrize(("kind", "count"), [(deblurring, 1), (outliers, 2), (photons, 3)])
def test_an_idle_constraint_changes_nothing(kind, count):
    """The 20% hold in the mean. Any change of the path can move one run's count by more."""
    ratios = []
    for seed in range(10):
        right = minimizer(kind, seed)
        idle = [(Hidden(*BOUNDS, (3 + j) * abs(right).max()), IDENTITY) for j in range(count)]
        plain, bounded = (iterations(kind(seed) + more, right) for more in ([], idle))
        ratios.append(bounded / plain)
    assert np.exp(np.log(ratios).mean()) == pytest.approx(1, abs=0.2)
    assert max(ratios) < 1.5


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [deblurring, outliers])
def test_where_the_data_lie_does_not_matter(kind, seed):
    right = minimizer(kind, seed)
    own, scicos = (iterations(kind(seed, own), right) for own in (True, False))
    assert own <= 1.25 * scicos + 5


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.long
def test_a_constraints_units_do_not_matter_where_no_scale_can_be_read(seed):
    def in_units(terms, units):
        pairs = zip(terms, units, strict=True)
        return [(Hidden(*restated(g), unit), unit * C) for (g, C), unit in pairs]

    def restated(g):
        return lambda z, unit: g(z / unit), lambda v, t, unit: unit * g.prox(v / unit, t / unit**2)

    units = 2.0 ** np.random.default_rng(seed).integers(-12, 13, 2)
    plain, other = (solver_of(in_units(photons(seed), u), maxiter=40) for u in ([1.0, 1.0], units))
    assert sp.distance(other.solve(), plain.solve()) < 1e-4
    np.testing.assert_allclose(other.rho_history * units**2, plain.rho_history, rtol=0.05)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [deblurring, outliers, photons])
def test_it_never_stalls_and_its_stop_fires(kind, seed):
    terms = [*kind(seed), (Hidden(*BOUNDS, 1e4), IDENTITY)]
    for start in (1e-6, 1.0, 1e6, None):
        solver = solver_of(terms, rho_list=start, tol=1e-4, maxiter=3000)
        solver.solve()
        assert solver.converged, f"from {start}"
        solver.tol, solver.maxiter = 1e-30, 2000
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            assert sp.distance(solver.solve(), minimizer(kind, seed)) < 1e-4, f"from {start}"


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.long
def test_a_scale_that_is_missing_is_learnt_from_the_run(seed):
    right = minimizer(photons, seed)
    near, *far = (iterations(photons(seed), right, rho_list=rho) for rho in (3e-3, 3e-9, 3e3))
    assert max(far) <= near + 25


@pytest.mark.parametrize("rho", [1e6, 1e9])
@pytest.mark.long
def test_a_start_so_stiff_that_no_move_registers(rho):
    x0, right = jnp.full(SHAPE, 200.0), minimizer(photons, 0)
    near, stiff = (iterations(photons(0), right, rho_list=r, x0=x0) for r in (3e-3, rho))
    assert stiff <= near + 25


@pytest.mark.long
def test_a_start_from_which_the_search_takes_longer_than_usual():
    right = minimizer(photons, 0)
    near, far = (iterations(photons(0), right, rho_list=rho) for rho in (3e-3, 3e10))
    assert far <= near + 50


HARD = (lambda z: 0.1 * jnp.sum(z != 0)), (lambda v, t: jnp.where(v**2 > 0.2 * t, v, 0))
LARGEST = (lambda z: 0.0), (lambda v, t: jnp.where(abs(v) >= jnp.sort(abs(v))[-4], v, 0))
SIGNS = (lambda z: 0.0), (lambda v, t: jnp.where(v > 0, 1.0, -1.0))


@pytest.mark.parametrize(
    "g", quick([0.2 * functional.L0Norm(), Hidden(*HARD), Hidden(*LARGEST), Hidden(*SIGNS)], 0, 1)
)
@pytest.mark.filterwarnings("ignore::scico_mpadmm.ConvergenceWarning")
def test_a_non_convex_term_keeps_its_penalty_unless_it_is_given_bounds(g):
    def history(**settings):
        problem = sp.lasso()
        problem["g_list"][0] = g
        solver = ADMM(**problem, rho_list=[200.0, 200.0], maxiter=30, **settings)
        solver.solve()
        return solver.rho_history

    kept, convex = history().T
    assert set(kept) == {200} and len(set(convex)) > 1
    assert len(set(history(rho_bounds=(1.0, None))[:, 0])) > 1
