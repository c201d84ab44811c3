"""The projector, against SCICO's and against closed forms."""

import jax
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico.linop.xray import XRayTransform2D

from scico_mpadmm import ct

HALF_TURN = np.linspace(0, np.pi, 20, endpoint=False)
ANY = np.random.default_rng(0).uniform(-7, 7, 9)


@pytest.mark.filterwarnings("ignore:A projected pixel")
@pytest.mark.parametrize(
    ("shape", "angles", "geometry"),
    quick(
        [
            ((256, 256), HALF_TURN, {}),
            ((20, 47), ANY, {"dx": 1.0, "det_count": 30, "y0": -11.3}),
            ((33, 17), np.arange(8) * np.pi / 4, {"dx": (0.3, 0.9), "x0": (-3.0, 2.0)}),
            ((16, 16), np.zeros(1), {"dx": 1.0}),
        ],
        0,
        1,
    ),
)
def test_equals_scicos(shape, angles, geometry):
    ours, theirs = ct.Radon(shape, angles, **geometry), XRayTransform2D(shape, angles, **geometry)
    x, y = sp.draw(0, shape), sp.draw(1, theirs.output_shape)
    assert sp.distance(ours(x), theirs(x)) < 1e-4
    assert sp.distance(ours.adj(y), theirs.adj(y)) < 1e-4


@pytest.mark.parametrize("dx", [0.7, 2.5])
def test_exact_adjoint_in_double_precision(dx, x64):
    A = ct.Radon((21, 18), ANY, dx=dx, det_count=40, input_dtype=np.float64)
    x, y = sp.draw(0, A.input_shape, float), sp.draw(1, A.output_shape, float)
    assert A(x).dtype == A.adj(y).dtype == np.float64
    assert float(np.vdot(A(x), y)) == pytest.approx(float(np.vdot(x, A.adj(y))), rel=1e-12)


def test_pixels_wider_than_a_bin():
    A = ct.Radon((4, 4), [0.0, np.pi / 2], dx=3.0, det_count=14)
    np.testing.assert_allclose(A(np.ones((4, 4))), [[0] + [4 / 3] * 12 + [0]] * 2, atol=1e-5)


def test_jax_transformations():
    A = ct.Radon((9, 9), ANY)
    x, y = sp.draw(0, (2, 9, 9)), sp.draw(1, A.output_shape)
    np.testing.assert_allclose(jax.linear_transpose(A, x[0])(y)[0], A.adj(y), atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda v: (A(v) * y).sum())(x[0]), A.adj(y), atol=1e-5)
    np.testing.assert_allclose(jax.vmap(A)(x)[1], A(x[1]), atol=1e-5)


def test_filtered_back_projection_inverts_many_views():
    row, column = np.mgrid[:48, :48] - 23.5
    blob = np.exp(-((row - 4) ** 2 + column**2) / 60).astype(np.float32)
    A = ct.Radon((48, 48), np.linspace(0, np.pi, 90, endpoint=False))
    assert sp.distance(A.fbp(A(blob)), blob) < 0.06


@pytest.mark.parametrize(
    "change",
    [
        {"input_shape": (4,)},
        {"angles": []},
        {"angles": [np.nan]},
        {"dx": 0},
        {"det_count": 0},
        {"input_dtype": float},
    ],
)
def test_bad_input(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        ct.Radon(**{"input_shape": (4, 4), "angles": ANY} | change)


def test_phantom_and_noise():
    star = ct.siemens_star(64)
    assert star.sum() == pytest.approx(4 * 0.5 * 30**2 * np.sin(np.pi / 4), rel=5e-3)
    clean = np.arange(1.0, 801).reshape(8, 100)
    noisy = ct.salt_and_pepper(clean)
    assert (noisy == 0).sum() == 100 and (noisy != clean).sum() in (199, 200)
