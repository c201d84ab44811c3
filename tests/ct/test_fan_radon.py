"""The fan projector, against exact line integrals and against the parallel one."""

import ellipses as el
import jax
import numpy as np
import pytest
import small_problems as sp
from marks import quick

from scico_mpadmm import ct

ANY = np.random.default_rng(0).uniform(-7, 7, 9)
OBJECT = el.sample(28)


@pytest.mark.parametrize(
    ("shape", "distance", "dx", "x0"),
    [((64, 64), 150, 1.0, None), ((90, 50), 60, (0.7, 1.3), (-29.0, -35.0))],
)
def test_exact_line_integrals(shape, distance, dx, x0):
    A = ct.FanRadon(shape, ANY, distance / 3, distance, x0, dx, y0=-33.3, det_count=70)
    masses = el.image(OBJECT, shape, dx, x0) * np.prod(A.dx)
    assert el.error(A(masses), el.scan(OBJECT, ANY, 70, 32.8, distance)) < 0.012


def test_a_point_falls_where_the_convention_says():
    A = ct.FanRadon((64, 64), ANY, 50, 150, dx=1.0, det_count=120)
    point = np.zeros((64, 64), np.float32)
    point[52, 14] = 1
    x, y = (52 - 31.5) / 3, (14 - 31.5) / 3
    falls = 150 * (x * np.cos(ANY) + y * np.sin(ANY)) / (50 - x * np.sin(ANY) + y * np.cos(ANY))
    views = np.asarray(A(point))
    np.testing.assert_allclose(views @ (np.arange(120) - 59.5) / views.sum(1), falls, atol=0.1)


def test_a_distant_source_gives_parallel_beams():
    angles, x = np.r_[0, np.pi / 2, ANY], el.image(OBJECT, 64)
    fan, parallel = ct.FanRadon(x.shape, angles, 1e8, 2e8)(x), ct.Radon(x.shape, angles)(x)
    assert sp.distance(fan[:2], parallel[:2]) < 1e-4
    assert sp.distance(fan, parallel) < 0.03  # Radon shifts oblique views, as SCICO does


@pytest.mark.parametrize(
    ("angles", "distance"), quick([(ANY, 40), (np.arange(8) * np.pi / 4, 15.3), ([0.1], 1e6)], 0)
)
def test_exact_adjoint_in_double_precision(angles, distance, x64):
    A = ct.FanRadon((21, 18), angles, distance, distance, dx=1.1, det_count=90, input_dtype=float)
    x, y = sp.draw(0, A.input_shape, float), sp.draw(1, A.output_shape, float)
    assert A(x).dtype == A.adj(y).dtype == np.float64
    assert float(np.vdot(A(x), y)) == pytest.approx(float(np.vdot(x, A.adj(y))), rel=1e-10)


def test_jax_transformations():
    A = ct.FanRadon((9, 9), [0.3], 20, 30)
    x, y = sp.draw(0, (2, 9, 9)), sp.draw(1, A.output_shape)
    np.testing.assert_allclose(jax.linear_transpose(A, x[0])(y)[0], A.adj(y), atol=1e-5)
    np.testing.assert_allclose(jax.grad(lambda v: (A(v) * y).sum())(x[0]), A.adj(y), atol=1e-5)
    np.testing.assert_allclose(jax.vmap(A)(x)[1], A(x[1]), atol=1e-5)


@pytest.mark.parametrize(
    "angles", [el.arc(120, 360), el.arc(121, 360, endpoint=True), 5 - el.arc(90, 220)]
)
def test_filtered_back_projection_of_a_full_turn_and_a_short_scan(angles):
    A = ct.FanRadon((32, 32), angles, 50, 120, dx=2.0, det_count=72)
    found, wanted = A.fbp(el.scan(OBJECT, angles, 72, distance=120)), 4 * el.image(OBJECT, 32, 2)
    assert el.error(found, wanted, 15) < 0.1
    assert np.mean(found[wanted > 0]) == pytest.approx(wanted[wanted > 0].mean(), rel=0.01)


@pytest.mark.parametrize(
    ("distances", "message"),
    [
        ((None, 50), "source_distance is missing"),
        ((0, 50), "source_distance must be"),
        ((30, np.inf), "detector_distance must be"),
        ((50, 30), "detector_distance .* is less than source_distance"),
        ((3, 4), "source_distance .* inside the image"),
    ],
)
def test_bad_distances(distances, message):
    with pytest.raises(ValueError, match=message):
        ct.FanRadon((16, 16), ANY, *distances)
