"""Convolutions as sums of shifted arrays, against XLA's own."""

import jax
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico import linop

from scico_mpadmm._adapt.reader import Reader
from scico_mpadmm._tracing.part import Request, trace


def traced(function, *examples, differentiable=False):
    request = Request("it", function, lambda f, *args: f(*args), examples, differentiable)
    return trace(request, lambda equation, values: None)


def convolves(function, *args):
    return "conv_general_dilated" in str(jax.make_jaxpr(function)(*args))


@pytest.mark.parametrize(
    ("shape", "kernel", "mode", "dtype"),
    quick(
        [
            ((20,), (4,), "full", np.float32),
            ((9, 8), (3, 2), "same", np.complex64),
            ((14, 13), (9, 8), "valid", np.float32),
            ((6, 11, 10), (2, 9, 9), "same", np.float32),
        ],
        0,
        1,
    ),
)
def test_scicos_convolve_and_its_adjoint(shape, kernel, mode, dtype):
    def draw(seed, shape):
        values = sp.draw(seed, shape)
        return values + 1j * sp.draw(seed + 9, shape) if dtype is np.complex64 else values

    op = linop.Convolve(draw(0, kernel), shape, dtype, mode)
    x, y = draw(1, shape), draw(2, op.output_shape)
    reader = Reader()
    assert convolves(reader.operator("A", op, x).forward, x)
    reader.configure(substitutes=True)
    ours = reader.operator("A", op, x)
    assert not convolves(ours.forward, x) and not convolves(ours.backward, y)
    assert sp.distance(ours(x), op(x)) < 1e-5
    assert sp.distance(ours.adjoint(y), op.adj(y)) < 1e-5


@pytest.mark.parametrize(
    ("channels", "settings", "shifted"),
    [
        (1, {"padding": [(-1, 2), (0, -2)]}, True),
        (2, {}, False),
        (1, {"window_strides": (2, 1)}, False),
        (1, {"lhs_dilation": (1, 2)}, False),
        (1, {"rhs_dilation": (2, 1)}, False),
        (1, {"dimension_numbers": ("NCHW", "OIWH", "NCHW")}, False),
    ],
)
def test_values_and_derivatives_in_the_kernel(channels, settings, shifted):
    def convolve(x, kernel):
        defaults = {"window_strides": (1, 1), "padding": [(1, 1), (1, 1)]}
        return jax.lax.conv_general_dilated(x, kernel, **defaults | settings)

    def measured(function):
        return jax.jit(jax.value_and_grad(lambda k: (function(x, k) ** 3).sum()))(kernel)

    x, kernel = sp.draw(0, (1, channels, 8, 9)), sp.draw(1, (1, channels, 3, 3))
    part = traced(convolve, x, kernel, differentiable=True)
    assert convolves(part, x, kernel) != shifted
    for ours, xlas in zip(measured(part), measured(convolve), strict=True):
        assert sp.distance(ours, xlas) < 1e-4
