"""Whatever a user's code reads or does, and whenever that changes, the result is SCICO's."""

import collections
import functools
import itertools
import os
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from flax import nnx
from scico import linop

from scico_mpadmm import ADMM

GAIN = 1.0


# Each holder returns a function that multiplies by a gain, and one that sets the gain.
def a_global():
    return lambda v: GAIN * v, lambda value: globals().update(GAIN=value)


def another_module():
    settings = sys.modules["users_settings"] = types.ModuleType("users_settings")
    return lambda v: settings.gain * v, functools.partial(setattr, settings, "gain")


def a_closure():
    gain = 1.0

    def change(value):
        nonlocal gain
        gain = value

    return lambda v: gain * v, change


def nested_containers():
    tree = {"a": [{"b": 1.0}]}
    return lambda v: tree["a"][0]["b"] * v, lambda value: tree["a"][0].update(b=value)


def a_class_attribute():
    class Scaling:
        gain = 1.0

        def __call__(self, v):
            return self.gain * v

    return Scaling(), functools.partial(setattr, Scaling, "gain")


def slots_and_a_property():
    class Scaling:
        __slots__ = ("root",)
        gain = property(lambda self: self.root**2)

    held = Scaling()
    return lambda v: held.gain * v, lambda value: setattr(held, "root", value**0.5)


def a_numpy_array_in_place():
    gains = np.ones(12, np.float32)
    return functools.partial(jnp.multiply, gains), gains.fill


def a_jax_array():
    held = types.SimpleNamespace()
    return lambda v: held.gains * v, lambda value: setattr(held, "gains", jnp.full(12, value))


def a_named_tuple():
    Gain = collections.namedtuple("Gain", "value")
    held = {}
    return lambda v: held["gain"].value * v, lambda value: held.update(gain=Gain(value))


def a_network():
    layer = nnx.Linear(12, 12, use_bias=False, rngs=nnx.Rngs(0))
    return layer, lambda value: nnx.update(layer, {"kernel": value * jnp.eye(12)})


def the_environment():
    return (
        lambda v: float(os.environ["USERS_GAIN"]) * v,
        lambda value: os.environ.update(USERS_GAIN=str(value)),
    )


def another_function():
    held = {}
    return lambda v: held["f"](v), lambda value: held.update(f=lambda v: v / (1 / value))


def under_vmap():
    scale, change = a_global()
    return jax.vmap(scale), change


def under_grad():
    scale, change = a_closure()
    return jax.grad(lambda v: jnp.vdot(v, scale(v)) / 2), change


def under_jit():
    """JAX keeps the first gain, in SCICO too."""
    scale, change = a_closure()
    (jitted := jax.jit(scale))(jnp.zeros(12))
    return jitted, change


def only_library_code():
    gains = np.ones(12, np.float32)
    return jax.vmap(functools.partial(jnp.dot, gains[:1].reshape(()))), gains.fill


# These change by themselves, and only some way into a run.
def a_schedule():
    calls, (scale, change) = [], a_closure()

    def scheduled(v):
        calls.append(None)
        return scale(v) * (0.5 if len(calls) > 7 else 1.0)

    return scheduled, change


def an_array_under_another_name():
    gains, (scale, change) = np.ones(1), a_closure()

    def fading(v):
        own = gains
        own *= 0.95
        return scale(v) * float(own[0])

    return fading, change


def an_iterator():
    count, (scale, change) = itertools.count(), a_closure()
    return lambda v: scale(v) * (0.5 if next(count) > 7 else 1.0), change


def numpys_random_numbers():
    rng, (scale, change) = np.random.default_rng(0), a_closure()
    return lambda v: scale(v) * rng.uniform(0.5, 1), change


def jaxs_random_numbers():
    held, (scale, change) = types.SimpleNamespace(key=jax.random.key(0)), a_closure()

    def noisy(v):
        held.key, key = jax.random.split(held.key)
        return scale(v) * jax.random.uniform(key, minval=0.5)

    return noisy, change


def a_branch_on_the_iterate():
    scale, change = a_closure()
    return lambda v: scale(v) * (0.5 if jnp.abs(v).max() > 1.5 else 1.0), change


PURE = [
    *(a_global, another_module, a_closure, nested_containers, a_class_attribute, a_network),
    *(only_library_code, a_named_tuple),
    *(a_numpy_array_in_place, a_jax_array, another_function, under_vmap, under_grad, under_jit),
]
UNCHECKABLE = [slots_and_a_property, the_environment]
IMPURE = [
    *(a_schedule, an_iterator, numpys_random_numbers, jaxs_random_numbers),
    *(a_branch_on_the_iterate, an_array_under_another_name),
]


def in_a_prox(function):
    return {"g_list": [sp.Denoiser(function)]}


def in_an_operator(function):
    C = linop.LinearOperator((12,), (12,), function, function, output_dtype=np.float32)
    return {"C_list": [C]}


def story(kind, holder, place, seed):
    """Change the gain in every way, in a seeded order. Return each x, and the last solver."""
    rng, (function, change), results = np.random.default_rng(seed), holder(), []

    def draw(*_):
        change(float(rng.uniform(0.3, 0.9)))

    def make():
        return kind(**sp.shrinkage(sp.tight_cg()) | place(function), rho_list=[1.0], maxiter=3)

    draw()
    solver = make()
    for event in rng.permutation(["between solves", "callback", "step", "new solver", "nothing"]):
        if event != "nothing":
            draw()
        if event == "new solver":
            solver = make()
        if event == "step":
            solver.step()
            draw()
            solver.step()
        else:
            solver.solve(draw if event == "callback" else None)
        results.append(np.asarray(solver.x))
    return np.array(results), solver


@pytest.mark.parametrize(
    ("holder", "place"),
    [
        *itertools.product(PURE + UNCHECKABLE + IMPURE, [in_a_prox]),
        *itertools.product(PURE + UNCHECKABLE, [in_an_operator]),
    ],
)
def test_the_iterates_are_scicos(holder, place, monkeypatch):
    monkeypatch.setenv("USERS_GAIN", "1")
    seed = [*holder.__name__.encode(), *place.__name__.encode()]
    right, _ = story(scico.optimize.ADMM, holder, place, seed)
    got, solver = story(functools.partial(ADMM, penalty="fixed"), holder, place, seed)
    np.testing.assert_allclose(got, right, atol=1e-4)
    assert solver.compiled == (holder in PURE)
    assert solver.compiled or "_list[0]" in solver.jit_reason


def test_auto_follows_an_operator_that_cannot_be_traced():
    gains = np.ones(12, np.float32)

    def scale(v):
        return jnp.asarray(gains * np.asarray(v))

    solver = ADMM(**sp.shrinkage() | in_an_operator(scale), maxiter=55)
    solver.solve(lambda s: gains.fill(2 if s.itnum > 10 else 1))
    assert sp.distance(solver.x, sp.soft(solver.f.y, 1.0)) < 1e-4


@pytest.mark.skipif(scico.__version__ != "0.0.7", reason="later, SCICO's own ADMM refuses it")
def test_an_operator_that_cannot_be_traced_is_applied_no_more_often():
    M, calls = np.asarray(sp.draw(0, (9, 12))), []

    def apply(matrix, v):
        calls.append(result := matrix @ np.asarray(v))
        return jnp.asarray(result)

    def count(kind, **settings):
        forward, backward = (functools.partial(apply, matrix) for matrix in (M, M.T))
        A = linop.LinearOperator((12,), (9,), forward, backward, output_dtype=np.float32)
        f = scico.loss.SquaredL2Loss(sp.draw(1, (9,)), A)
        solver = kind(**sp.shrinkage() | {"f": f}, rho_list=[1.0], maxiter=10, **settings)
        calls.clear()
        solver.solve()
        return len(calls)

    assert max(count(ADMM), count(ADMM, penalty="fixed")) <= count(scico.optimize.ADMM)
