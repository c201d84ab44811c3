"""Anderson acceleration, on linear maps whose fixed points are known."""

import jax
import numpy as np
import small_problems as sp

from scico_mpadmm._core import acceleration

RATES = np.float32([0.99, 0.95, 0.9, 0.5])
FIXED = np.float32([1, -2, 3, 0.5])
extrapolate = jax.jit(acceleration.extrapolate)


def start():
    return acceleration.start(5, [FIXED], [np.float32(1)], np.float32)


def advance(t, history, weight=1.0, rates=RATES):
    plain = FIXED + rates * (np.asarray(t) - FIXED)
    (t,), history = extrapolate([plain], [plain - t], [np.float32(weight)], history)
    return np.asarray(t), history, plain


def run(count):
    t, history, plain = np.zeros(4, np.float32), start(), None
    for _ in range(count):
        t, history, plain = advance(t, history)
    return t, history, plain


def test_it_finds_a_fixed_point_that_the_plain_map_is_far_from():
    assert 0.99**40 > 0.6 and sp.distance(run(40)[0], FIXED) < 1e-3


def test_the_second_result_is_the_secant_step():
    first = run(1)[0]
    t, _, plain = run(2)
    move, change = plain - first, plain - 2 * first
    right = plain - (plain - first) * (change @ move) / (change @ change)
    assert sp.distance(t, right) < 1e-3


def test_a_new_penalty_starts_afresh():
    t, history, _ = run(4)
    t, history, plain = advance(t, history, weight=2.0)
    assert np.array_equal(t, plain) and history.seen == 1


def test_a_combination_after_which_the_move_grows_is_given_up():
    t, history, replaced = run(3)
    assert history.departed
    t, history, _ = advance(t, history, rates=np.float32(-5))
    assert sp.distance(t, replaced) < 1e-6 and history.seen == 0


def test_late_departures_are_short():
    t, history, _ = run(2)
    t, history, plain = advance(t, history._replace(departures=np.float32(1e6)))
    assert 0 < np.linalg.norm(t - plain) <= 1.01e3 * history.first / 1e6**1.1
