"""Properties that hold for any input, and the rules' definitions."""

import jax
import numpy as np
import pytest
import small_problems as sp
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from marks import quick

from scico_mpadmm import ADMM, MulticonstraintADMM, Quadratic, rules

seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=20,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
factors = st.floats(-3, 3).map(lambda exponent: 10.0**exponent)
seeds = st.integers(0, 2**16)


def quadratics(seed):
    draw = np.random.default_rng(seed).normal
    Q, R = (M.T @ M + np.eye(5) for M in draw(size=(2, 5, 5)))
    return Q, draw(size=5), R, draw(size=5), *draw(size=(2, 2, 2, 5)), draw(size=(2, 2))


def solve(Q, q, R, r, A, B, c, rho, **options):
    parts = Quadratic(Q, q), Quadratic(R, r), list(A), list(B), list(c)
    solver = MulticonstraintADMM(*parts, rho, maxiter=12, **options)
    return np.asarray(solver.solve()), solver.rho_history


@pytest.mark.parametrize(
    ("penalty", "derived"), quick([("mpsra", 0), ("mpbbs", 0), ("auto", 0), ("auto", 1)], 0, 2)
)
@seeded
@given(seed=seeds, scales=st.tuples(*[factors] * 5), rho=st.tuples(factors, factors))
def test_multiscaling_covariance(penalty, derived, seed, scales, rho, x64):
    Q, q, R, r, A, B, c = data = quadratics(seed)
    (alpha, gamma, delta), beta = scales[:3], np.array(scales[3:])
    x, history = solve(*data, None if derived else rho, penalty=penalty)
    scaled_x, scaled_history = solve(
        *(alpha * gamma**2 * Q, alpha * gamma * q, alpha * delta**2 * R, alpha * delta * r),
        *(gamma * beta[:, None, None] * A, delta * beta[:, None, None] * B, beta[:, None] * c),
        None if derived else alpha / beta**2 * rho,
        penalty=penalty,
    )
    np.testing.assert_allclose(scaled_history, alpha / beta**2 * history, rtol=1e-4)
    assert sp.distance(gamma * scaled_x, x) < 1e-6


@seeded
@given(seed=seeds, shift=arrays(float, (2, 5), elements=st.floats(-10, 10)))
def test_mpsra_is_translation_invariant(seed, shift, x64):
    Q, q, R, r, A, B, c = data = quadratics(seed)
    s, t = shift
    x, history = solve(*data, 1.0, penalty="mpsra")
    moved = Q, q + Q @ s, R, r + R @ t, A, B, c - A @ s - B @ t
    moved_x, moved_history = solve(*moved, 1.0, penalty="mpsra", x0=-s, z0=-t)
    np.testing.assert_allclose(moved_history, history, rtol=1e-6)
    assert sp.distance(moved_x + s, x) < 1e-8


def record(k, rho, values):
    names = "Ax", "Bz", "Bz_old", "y", "y_old", "residual"
    blocks = {name: rules.Blocks(v) for name, v in zip(names, values, strict=False)}
    x, x_old = values[6]
    return rules.Iteration(k=k, rho=rho, x=x, x_old=x_old, adjoint=lambda v: v[0] + v[1], **blocks)


ALL = [rules.Auto(), rules.RB(), rules.RB(normalize=True), rules.SRB(), rules.SRA(period=1)]
ALL += [rules.MpSRA(period=1), rules.BBS(), rules.MpBBS()]


@pytest.mark.parametrize("rule", ALL, ids=repr)
def test_rho_stays_positive_and_finite(rule):
    update = jax.jit(lambda k, rho, values, memory: rule.update(record(k, rho, values), memory))

    @settings(seeded, max_examples=60)
    @given(
        rho=arrays(np.float32, 2, elements=st.floats(2.0**-120, 2.0**120, width=32)),
        steps=arrays(np.float32, (6, 7, 2, 2), elements=st.floats(width=32)),
    )
    def check(rho, steps):
        with np.errstate(all="ignore"):
            memory = rule.init(record(0, rho, steps[0]))
        for k, values in enumerate(steps):
            rho, memory = update(np.int32(k), rho, values, memory)
            assert np.all((np.asarray(rho) > 0) & np.isfinite(rho))

    check()


def test_mpsra_follows_algorithm_1():
    def blocks(*values):
        return rules.Blocks([np.array([v], np.float32) for v in values])

    zero = blocks(0, 0, 0, 0)
    moved = {"y": blocks(6, 0, 6, 0), "Bz": blocks(2, 2, 0, 0), "y_old": zero, "Bz_old": zero}
    rest = {
        "rho": np.full(4, 5, np.float32),
        "Ax": zero,
        "residual": zero,
        "x": 0,
        "x_old": 0,
        "adjoint": None,
    }
    rule = rules.MpSRA(period=3, increase=4, decrease=2)
    np.testing.assert_allclose(
        rule.update(rules.Iteration(k=4, **moved, **rest), ())[0], [3, 2.5, 20, 5], 1e-6
    )
    np.testing.assert_array_equal(rule.update(rules.Iteration(k=5, **moved, **rest), ())[0], 5)


@pytest.mark.parametrize("penalty", ["rb", "srb", "sra", "bbs"])
def test_a_single_parameter_rule_keeps_the_ratios(penalty):
    solver = ADMM(**sp.lasso(), rho_list=[1e3, 10], penalty=penalty, maxiter=12)
    solver.solve()
    first, second = solver.rho_history.T
    assert first[-1] < 600
    np.testing.assert_allclose(first / second, 100, rtol=1e-5)


def test_normalised_balancing_does_not_depend_on_units(x64):
    Q, q, R, r, A, B, c = data = quadratics(0)
    _, history = solve(*data, 1e3, penalty=rules.RB(normalize=True))
    _, scaled = solve(Q, q, R, r, 100 * A, 100 * B, 100 * c, 0.1, penalty=rules.RB(normalize=True))
    np.testing.assert_allclose(1e4 * scaled, history)
    assert history[-1, 0] < 1e3


def test_a_users_function_equals_the_rule_it_restates():
    def ratio(it):
        if it.k != 1:
            return it.rho
        return (it.y - it.y_old).norm() / (it.Bz - it.Bz_old).norm()

    own, ours = (
        ADMM(**sp.lasso(weight=0.1), rho_list=3, penalty=p, maxiter=6) for p in (ratio, "mpsra")
    )
    own.solve(), ours.solve()
    np.testing.assert_allclose(own.rho_history, ours.rho_history, rtol=1e-3)
    assert not own.compiled


def test_a_users_rule_with_memory_is_compiled_and_saved(tmp_path):
    class Ramp(rules.Rule):
        def init(self, it):
            return {"first": it.rho, "count": 0}

        def update(self, it, memory):
            count = memory["count"] + 1
            return memory["first"] * (1 + count), memory | {"count": count}

    first, second = (ADMM(**sp.lasso(), rho_list=[1, 2], penalty=Ramp(), maxiter=3) for _ in "12")
    first.solve()
    first.save_state(tmp_path / "state")
    second.load_state(tmp_path / "state")
    second.solve()
    assert second.rho_history.tolist() == [[k, 2 * k] for k in range(1, 7)] and second.compiled


def test_a_rule_that_keeps_its_own_notes_sees_every_iteration():
    notes = []

    def noting(it):
        notes.append(int(it.k))
        return it.rho

    ADMM(**sp.lasso(), penalty=noting, maxiter=6).solve()
    assert notes == list(range(6))


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (rules.MpSRA, "period", 0),
        (rules.SRA, "increase", 0.5),
        (rules.RB, "ratio", np.nan),
        (rules.BBS, "correlation", 1),
        (rules.SRB, "half_life", 0),
        (rules.Auto, "budget", -1),
    ],
)
def test_bad_parameters(kind, name, value):
    with pytest.raises(ValueError, match=name):
        kind(**{name: value})
