"""The iterations overwrite their state, and nobody can tell."""

import copy
import signal
import threading
from contextlib import ExitStack
from unittest.mock import Mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import small_problems as sp
from scico import functional, linop, loss
from scico.optimize import admm

from scico_mpadmm import ADMM, ConvergenceWarning, rules
from scico_mpadmm._core import engine, program
from scico_mpadmm.optimize import _optimizer

SHAPE = 128, 256  # so that x is overwritten, and the rule keeps sketches of z and u
NAMES = "x", "z_list", "z_list_old", "u_list"


def denoising(g=None, **settings):
    f, D = loss.SquaredL2Loss(sp.draw(0, SHAPE)), linop.FiniteDifference(SHAPE, append=0)
    terms = sp.pose(f, [g or 0.3 * functional.L21Norm()], [D], admm.LinearSubproblemSolver())
    return ADMM(**terms | {"maxiter": 8} | settings)


def iterates(solver):
    return [getattr(solver, name) for name in NAMES]


def assert_equal(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


@pytest.fixture
def three_a_call(monkeypatch):
    monkeypatch.setattr(engine, "_iterations_for", lambda seconds: 3)
    monkeypatch.setattr(engine, "_iterations_a_call", {})


@pytest.fixture
def handle():
    """Set a signal's handler for one test. A background job starts with Ctrl-C ignored."""
    with ExitStack() as stack:
        yield lambda number, f: stack.callback(signal.signal, number, signal.signal(number, f))


def after_each_call(monkeypatch, action):
    """Act at the moment at which the solver has no state."""
    run = program.run

    def interrupted(*arguments):
        ending = run(*arguments)
        action()
        return ending

    monkeypatch.setattr(program, "run", interrupted)


def test_it_gives_what_the_stages_give_one_by_one(monkeypatch):
    ours, staged = denoising(), denoising()
    ours.solve()
    monkeypatch.setattr(engine, "obstacle", lambda *trees: "" if len(trees) == 1 else "a test")
    monkeypatch.setattr(ADMM, "_is_watched", lambda self: False)
    staged.solve()
    assert ours.compiled and not staged.compiled and len(set(ours.rho_history[:, 0])) > 2
    for mine, theirs in zip(iterates(ours), iterates(staged), strict=True):
        assert sp.distance(mine, theirs) < 1e-4
    for column in (2, 3, 4):  # the objective and the residuals
        mine, theirs = (np.array(s.history())[:, column] for s in (ours, staged))
        np.testing.assert_allclose(mine, theirs, rtol=1e-3)


def test_only_what_has_been_read_is_copied(monkeypatch, three_a_call):
    solver, copied = denoising(), []
    solver.solve()

    def copying(array):
        copied.extend([array.shape] if np.size(array) > 1 else [])
        return program.expendable(array)

    monkeypatch.setattr(_optimizer, "expendable", copying)
    solver.solve()
    solver.step()
    solver.step()
    assert copied == [SHAPE, SHAPE]  # the x that each solve has returned


@pytest.mark.parametrize(
    "read",
    [
        iterates,
        lambda s: [vars(s)[name] for name in NAMES],
        lambda s: jax.tree.leaves(copy.copy(s)._progress.state),
    ],
    ids=["attributes", "vars", "copy"],
)
def test_arrays_that_were_given_or_read_stay_valid(read):
    x0, u, held = sp.draw(1, SHAPE), sp.draw(2, (2, *SHAPE)), []

    def hold(arrays):
        held.append((arrays, jax.tree.map(np.array, arrays)))

    solver = denoising(x0=x0, maxiter=3)
    solver.u_list = solver.z_list = [u]
    hold([x0, u])
    solver.solve(lambda s: hold(read(s)))
    solver.step()
    hold(read(solver))
    solver.solve()
    for arrays, values in held:
        assert_equal(arrays, values)


def test_a_subclass_may_keep_what_is_assigned(three_a_call):
    seen = []

    class Logging(ADMM):
        def __setattr__(self, name, value):
            seen.extend(value if name == "z_list" else [])
            super().__setattr__(name, value)

    solver = denoising()
    solver.__class__ = Logging
    assert_equal(solver.solve(), denoising().solve())
    assert len(seen) > 2 and not any(z.is_deleted() for z in seen)


def test_another_thread_waits_for_a_state_that_it_can_keep(monkeypatch, three_a_call):
    solver, seen, threads = denoising(), [], []

    def look():
        threads.append(threading.Thread(target=lambda: seen.append(solver.z_list[0])))
        threads[-1].start()

    after_each_call(monkeypatch, look)
    solver.solve()
    for thread in threads:
        thread.join()
    assert len(seen) == 4 and all(np.isfinite(z).all() for z in seen)


def test_ctrl_c_during_a_call_leaves_a_whole_iteration(monkeypatch, three_a_call, handle):
    handle(signal.SIGINT, signal.default_int_handler)
    solver, unbroken = denoising(maxiter=2), denoising()
    solver.solve()
    solver.maxiter = 6
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        after_each_call(patch, lambda: signal.raise_signal(signal.SIGINT))
        solver.solve()
    assert solver.itnum == len(solver.history()) == len(solver.rho_history) == 5
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    solver.maxiter = 3
    solver.solve()
    unbroken.solve()
    assert_equal(iterates(solver), iterates(unbroken))


def test_a_handler_of_the_users_can_save_the_state(monkeypatch, tmp_path, three_a_call, handle):
    solver, resumed = denoising(maxiter=4), denoising()
    handle(signal.SIGTERM, lambda *_: solver.save_state(tmp_path / "state"))
    with monkeypatch.context() as patch:
        after_each_call(patch, lambda: signal.raise_signal(signal.SIGTERM))
        solver.solve()
    resumed.load_state(tmp_path / "state")
    assert resumed.itnum == 4
    assert_equal(iterates(resumed), iterates(solver))


def test_a_failed_compilation_loses_nothing(monkeypatch):
    solver, unbroken = denoising(maxiter=4), denoising()
    solver.solve()
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(program, "compiled", Mock(side_effect=MemoryError))
        solver.solve()
    assert_equal(solver.solve(), unbroken.solve())


class Brittle(functional.L21Norm):
    """A prox that fails once its step is short."""

    def __init__(self, factor):
        super().__init__()
        self.factor = jnp.float32(factor)

    def prox(self, v, lam=1.0, **kwargs):
        return jnp.where(lam < 0.3, self.factor * jnp.inf, super().prox(v, lam))


@pytest.mark.parametrize("factor", [0, 1], ids=["nan", "inf"])
def test_after_nan_the_iterates_are_the_last_finite_ones(factor, three_a_call):
    def make(**settings):
        return denoising(Brittle(factor), rho_list=0.1, **settings)

    solver = make(maxiter=40, nanstop=True)
    with pytest.raises(ValueError, match="NaN or Inf"):
        solver.solve()
    unbroken = make(maxiter=solver.itnum)
    unbroken.solve()
    assert solver.itnum == len(solver.history()) > 2 and solver.rho_list == unbroken.rho_list
    for name in ("x", "z_list", "u_list"):
        assert_equal(getattr(solver, name), getattr(unbroken, name))
    with pytest.warns(ConvergenceWarning, match=f"iteration {solver.itnum}: the result is not"):
        make(maxiter=40).solve()


def test_a_rule_that_fails_by_its_memory_fails_again_from_the_same_state():
    class Counting(rules.Rule):
        def init(self, it):
            return 0

        def update(self, it, memory):
            return jnp.where(memory < 5, it.rho, -1), memory + 1

    solver = ADMM(**sp.shrinkage(), rho_list=1.0, penalty=Counting())
    for _ in range(2):
        with pytest.raises(ValueError, match="in iteration 5"):
            solver.solve()
    assert_equal(solver.x, ADMM(**sp.shrinkage(), rho_list=1.0, penalty="fixed", maxiter=5).solve())


@pytest.mark.long
def test_an_operator_whose_callback_fails_loses_nothing():
    broken = []

    def double(v):
        assert not broken
        return 2 * np.asarray(v)

    def apply(x):
        return jax.pure_callback(double, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    A = linop.LinearOperator(SHAPE, SHAPE, apply, apply, output_dtype=np.float32)
    f = loss.SquaredL2Loss(sp.draw(0, SHAPE), A)
    solver = ADMM(f, [functional.SquaredL2Norm()], [linop.Identity(SHAPE)], maxiter=2)
    solver.solve()
    before = jax.tree.map(np.array, solver._progress.state)
    broken.append(True)
    with pytest.raises(Exception, match="assert"):
        solver.solve()
    assert_equal(solver._progress.state, before)
