"""Templates: they compute what their function does, and are equal only if that is the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from scico_mpadmm._tracing.domain import continued
from scico_mpadmm._tracing.elementwise import acts_by_element
from scico_mpadmm._tracing.part import Request, trace

X = np.float32([0.5, -2, 3])


def part_of(function, differentiable=False):
    return trace(Request("it", function, lambda f, x: f(x), (X,), differentiable))


FAMILIES = {
    "a number and an array": lambda a: lambda x: a * x + np.float32([1, a, 2]),
    "an inner jit": lambda a: jax.jit(lambda x: jnp.maximum(x, a)),
    "an integer weight": lambda a: lambda x: x * jnp.float32(int(2 * a)),
    "a branch": lambda a: lambda x: jax.lax.cond(x.sum() > a, lambda: x * a, lambda: x - a),
    "a loop": lambda a: lambda x: jax.lax.while_loop(lambda v: v[0] < 9, lambda v: v * a, x),
    "a scan": lambda a: lambda x: jax.lax.scan(lambda c, v: (c * a + v, c), 1.0, x)[1],
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_other_constants_share_a_template(family):
    first, second = part_of(family(1.25)), part_of(family(2.5))
    assert first.template is second.template
    for part, a in ((first, 1.25), (second, 2.5)):
        np.testing.assert_allclose(part(X), jax.jit(family(a))(X), rtol=1e-6)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (lambda x: x**2, lambda x: x**3),
        (lambda x: abs(x) ** 1.5, lambda x: abs(x) ** 2.5),
        (lambda x: x[:2], lambda x: x[1:]),
        (lambda x: jnp.roll(x, 1), lambda x: jnp.roll(x, 2)),
        (lambda x: x - 1.0, lambda x: 1.0 - x),
    ],
)
def test_other_computations_do_not(first, second):
    assert part_of(first).template != part_of(second).template


def test_only_a_differentiable_template_keeps_a_custom_derivative_and_guards_a_root():
    straight_through = jax.custom_jvp(lambda x: jnp.round(x))
    straight_through.defjvp(lambda x, t: (jnp.round(x[0]), t[0]))

    def slope(function, differentiable):
        return jax.grad(lambda x: part_of(function, differentiable)(x).sum())(X).tolist()

    assert slope(straight_through, True) == [1, 1, 1] and slope(straight_through, False) == [0] * 3
    assert slope(lambda x: jnp.sqrt((x - 3) ** 2), True) == [-1, -1, 0]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda x: jnp.sign(x) * jnp.maximum(abs(x) - X, 0), True),
        (lambda x: x / jnp.linalg.norm(x), False),
        (lambda x: x[::-1], False),
    ],
)
def test_whether_a_function_acts_by_element(function, expected):
    assert acts_by_element(part_of(function)) is expected


def test_a_logarithm_is_an_edge_only_if_it_can_spoil_the_value():
    counts = np.float32([2, 0, 1])
    value, (edge,) = continued(part_of(lambda x: jnp.sum(x - counts * jnp.log(2 * x))))(X)
    assert value == pytest.approx(X.sum() - np.log(6)) and edge.tolist() == (2 * X).tolist()
    assert continued(part_of(lambda x: jnp.sum(jnp.where(x > 0, jnp.log(x), 0)))) is None
