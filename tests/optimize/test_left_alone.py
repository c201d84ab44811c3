"""The solver neither writes to nor copies the user's objects, and works with JAX's own tools."""

import functools
import pickle
import subprocess
import sys
import threading
import tracemalloc

import cloudpickle
import flax.linen as nn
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


def denoising(function, kind=ADMM, step=None, **settings):
    problem = sp.shrinkage(step or sp.tight_cg()) | {"g_list": [sp.Denoiser(function)]}
    return kind(**problem, rho_list=[1.0], **{"maxiter": 4} | settings)


def with_operator(function):
    A = linop.LinearOperator((12,), (12,), function, function, output_dtype=np.float32)
    return ADMM(**sp.shrinkage() | {"f": loss.SquaredL2Loss(sp.draw(0, (12,)), A)}, maxiter=3)


def test_what_another_thread_writes_meanwhile_stays():
    frames, written = [np.ones(12, np.float32)], []

    def acquire():
        frames.append(frames[0])
        written.append(None)

    class Waiting(float):
        """Lets the other thread write at the worst moment: in the middle of each call."""

        def __rmul__(self, x):
            thread = threading.Thread(target=acquire)
            thread.start()
            thread.join()
            return x

    gain = Waiting()
    with_operator(lambda x: gain.__rmul__(frames[0] * x)).solve()
    assert written and len(frames) == 1 + len(written)


def test_a_large_array_is_not_copied():
    gains = np.ones((2**20, 12), np.float32)
    with_operator(lambda x: gains[3] * x).solve()  # so that nothing is compiled below
    tracemalloc.start()
    solver = with_operator(lambda x: gains[3] * x)
    solver.solve(lambda _: gains[3].fill(2))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    solver.maxiter = 50
    assert solver.compiled and peak < gains.nbytes / 10
    assert sp.distance(solver.solve(), sp.soft(2 * solver.f.y, 0.5) / 4) < 1e-4


def test_a_debugger_sees_every_call():
    depth, seen = [0], set()

    def tracer(frame, event, arg):
        frame.f_trace_lines = False
        depth[0] += (event == "call") - (event == "return")
        seen.add(frame.f_code.co_name)
        return tracer

    previous = sys.gettrace()
    sys.settrace(tracer)
    denoising(jnp.tanh)
    sys.settrace(previous)
    assert depth == [0] and "prox" in seen


def test_a_prox_with_side_effects_is_called_once_an_iteration_and_on_real_arrays():
    log = []

    def logged(v):
        log.append(v)
        return 0.5 * v

    denoising(logged).solve()
    assert len(log) == 4 and not any(isinstance(v, jax.core.Tracer) for v in log)


def in_a_dict():
    cache = {}

    def cached(v):
        if "gain" not in cache:
            cache["gain"] = jnp.linspace(0.2, 0.8, 12)
        return cache["gain"] * v

    return cached


def by_functools():
    gain = functools.cache(lambda size: jnp.linspace(0.2, 0.8, size))
    return lambda v: gain(v.size) * v


@pytest.mark.parametrize("caching", [in_a_dict, by_functools])
def test_a_prox_that_only_fills_a_cache_is_compiled_after_it_has(caching):
    cached = caching()
    solver = denoising(cached)
    x = solver.solve()
    assert solver.compiled
    assert sp.distance(x, denoising(cached, scico.optimize.ADMM).solve()) < 1e-4


@pytest.mark.parametrize("fading", [1.0, 0.8])
def test_a_prox_that_may_have_side_effects_gives_scicos_iterates_inside_jit(fading):
    def run(kind, **settings):
        gains = [0.9]

        def shrink(v):
            if fading != 1:
                gains[0] *= fading
            return gains[0] * v

        step = admm.LinearSubproblemSolver(cg_function="jax") if fading != 1 else None
        return denoising(shrink, kind, step, **settings).solve()

    assert (
        sp.distance(jax.jit(lambda: run(ADMM, penalty="fixed"))(), run(scico.optimize.ADMM)) < 1e-4
    )


def test_an_object_that_scico_sets_up_inside_jit_keeps_no_placeholder():
    y, g = sp.draw(0, (6, 6)), 0.2 * functional.AnisotropicTVNorm()

    def solve(y):
        return ADMM(loss.SquaredL2Loss(y), [g], [linop.Identity((6, 6))], [1.0], maxiter=3).solve()

    jax.eval_shape(solve, y)
    assert np.isfinite(g.prox(y, 1.0)).all()


class Compact(nn.Module):
    @nn.compact
    def __call__(self, v):
        return 0.5 * v + 0.1 * jnp.tanh(nn.Dense(12)(v))


class WithSetup(nn.Module):
    def setup(self):
        self.layer = nn.Dense(12)

    def __call__(self, v):
        parts = [0.5 * v]
        parts.append(0.1 * jnp.tanh(self.layer(v)))
        return sum(parts)


@pytest.mark.parametrize("kind", quick([Compact, WithSetup], 0))
@pytest.mark.long
def test_a_flax_module_is_compiled_and_differentiated(kind):
    net = kind()
    params = net.init(jax.random.key(0), jnp.ones(12))

    def total(params, optimizer=ADMM, **settings):
        step = admm.LinearSubproblemSolver(cg_function="jax")
        solver = denoising(lambda v: net.apply(params, v), optimizer, step, **settings)
        return solver.solve().sum()

    solver = denoising(lambda v: net.apply(params, v))
    assert solver.solve().sum() == pytest.approx(float(jax.jit(total)(params)), rel=1e-4)
    assert solver.compiled
    ours = jax.grad(total)(params, penalty="fixed", maxiter=2)
    stock = jax.grad(total)(params, scico.optimize.ADMM, maxiter=2)
    assert max(jax.tree.leaves(jax.tree.map(sp.distance, ours, stock))) < 1e-3


def test_a_pickled_solver_goes_on_alike_and_saves_its_state(tmp_path):
    def make():
        C = linop.LinearOperator((12,), eval_fn=lambda x: jnp.cumsum(x) / 4)
        return ADMM(**sp.shrinkage() | {"C_list": [C], "g_list": [functional.L1Norm()]}, maxiter=5)

    solver = make()
    solver.solve()
    twin = pickle.loads(cloudpickle.dumps(solver))
    twin.save_state(tmp_path / "state")
    make().load_state(tmp_path / "state")
    assert sp.distance(twin.solve(), solver.solve()) < 1e-5 and twin.itnum == 10


@pytest.mark.parametrize(
    "check",
    [
        lambda: jax.debug_nans(True),
        lambda: jax.debug_infs(True),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
    ],
    ids=["nans", "infs", "dtypes", "ranks"],
)
@pytest.mark.long
def test_jaxs_checks_pass_a_sound_solve(check):
    y = sp.draw(0, (12,))

    def cost(weight):
        return jnp.abs(ADMM(**sp.shrinkage(weight=weight), tol=1e-4).solve()).sum()

    with check():
        solver = ADMM(**sp.shrinkage(), tol=1e-4)
        x = solver.solve(lambda s: s.norm_dual_residual())
        slope = jax.grad(cost)(0.5)
    assert sp.distance(x, sp.soft(y, 0.5)) < 1e-3
    assert slope == pytest.approx(-np.sum(np.abs(y) > 0.5), rel=1e-2)


def test_debug_nans_points_to_the_users_line():
    def root(v):
        return jnp.sqrt(v)

    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt") as raised:
        denoising(root).solve()
    assert "root" in [entry.name for entry in raised.traceback]


ON_ONE_CORE = """
import os
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
import jax, jax.numpy as jnp, numpy as np
from scico import functional, linop, loss
from scico_mpadmm import ADMM

def double(x):
    assert isinstance(x, jax.core.Tracer) or x.is_ready(), "a pending input can hang XLA"
    return jax.pure_callback(lambda a: 2 * np.asarray(a), jax.ShapeDtypeStruct(x.shape, x.dtype), x)

y = jnp.tri(512)
f = loss.SquaredL2Loss(y, linop.LinearOperator(y.shape, y.shape, double, double))
x = ADMM(f, [functional.SquaredL2Norm()], [linop.FiniteDifference(y.shape)], maxiter=3).solve()
assert abs(x.sum() / y.sum() - 0.5) < 1e-2
"""


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs sched_setaffinity")
def test_an_operator_that_calls_back_does_not_hang_on_one_core():
    command = sys.executable, "-c", ON_ONE_CORE
    run = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr
