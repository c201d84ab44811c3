"""The cone projector, against exact line integrals and against the fan."""

import jax
import numpy as np
import pytest
import small_problems as sp
from marks import quick
from scico import functional, linop, loss

from scico_mpadmm import ADMM, ct
from scico_mpadmm.ct._projectors.cone import EndlessConeRadon
from simulations import ellipsoids as el

ANY = np.random.default_rng(0).uniform(-7, 7, 9)
OBJECT = (el.Ellipsoid((0.1, 0.05, -0.1), (0.8, 0.6, 0.75), 1.0), *el.BALLS)


@pytest.mark.parametrize(
    ("side", "distance", "row_height"), [(48, 90, 1.0), (64, 45, 0.6), (40, 900, 1.5)]
)
def test_exact_line_integrals(side, distance, row_height):
    dx = 48 / side
    shape = 60, 48
    A = ct.ConeRadon(
        (side,) * 3, ANY, distance / 3, distance, shape, 27.3, dx=dx, y0=-23, row_height=row_height
    )
    exact = el.line_integrals(OBJECT, ANY, distance, shape, (27.3, 22.5), row_height, points=3)
    assert sp.distance(A(el.sampled(OBJECT, side) * dx**2), exact) < 0.02


def test_a_point_falls_where_the_convention_says():
    corner, sides = np.array([4.0, -12, -20]), np.array([1.5, 1.0, 1.25])
    A = ct.ConeRadon((10, 32, 28), ANY, 40, 120, (40, 90), center_row=-2.5, x0=corner, dx=sides)
    point = np.zeros(A.input_shape, np.float32)
    point[8, 27, 5] = 1
    z, x, y = corner + sides * [8.5, 27.5, 5.5]
    magnification = 120 / (120 - x * np.sin(ANY) + y * np.cos(ANY))
    views = np.asarray(A(point))
    views = views / views.sum(axis=(0, 2), keepdims=True)
    falls = (x * np.cos(ANY) + y * np.sin(ANY)) * magnification
    np.testing.assert_allclose(views.sum(0) @ (np.arange(90) - 44.5), falls, atol=0.1)
    np.testing.assert_allclose((np.arange(40) + 2.5) @ views.sum(2), z * magnification, atol=0.25)


def test_the_middle_plane_is_a_fan():
    volume = el.sampled(OBJECT, 41)
    cone = ct.ConeRadon(volume.shape, ANY, 30, 80)
    fan = ct.FanRadon(volume.shape[1:], ANY, 30, 80)
    assert cone.output_shape == (41, *fan.output_shape)
    assert sp.distance(cone(volume)[20], fan(volume[20])) < 0.005


@pytest.mark.parametrize(
    ("shape", "angles", "distance", "det_shape", "dx"),
    quick(
        [
            ((7, 21, 18), ANY, 40, (9, 50), 1.1),
            (
                (12, 21, 18),
                np.arange(8) * np.pi / 4,
                15.3,
                (30, 90),
                1.1,
            ),  # a source that grazes it
            ((1, 1, 13), [0.1], 1e6, (1, 2), 3.0),
            ((5, 19, 23), [2.0, 4.9], 300, (4, 3), (1.0, 0.2, 0.3)),
        ],
        0,
        1,
    ),
)
def test_exact_adjoint_in_double_precision(shape, angles, distance, det_shape, dx, x64):
    A = ct.ConeRadon(shape, angles, distance, distance, det_shape, dx=dx, input_dtype=float)
    x, y = sp.draw(0, A.input_shape, float), sp.draw(1, A.output_shape, float)
    assert A(x).dtype == A.adj(y).dtype == np.float64
    assert float(np.vdot(A(x), y)) == pytest.approx(float(np.vdot(x, A.adj(y))), rel=1e-10)


@pytest.mark.long
def test_jax_transformations_and_complex_volumes():
    A = ct.ConeRadon((4, 9, 9), [0.3], 20, 30)
    x, y = sp.draw(0, (2, *A.input_shape)), sp.draw(1, A.output_shape)
    np.testing.assert_allclose(jax.grad(lambda v: (A(v) * y).sum())(x[0]), A.adj(y), atol=1e-5)
    np.testing.assert_allclose(jax.vmap(A)(x)[1], A(x[1]), atol=1e-5)
    B = ct.ConeRadon((4, 9, 9), [0.3], 20, 30, input_dtype=np.complex64)
    np.testing.assert_allclose(B(x[0] + 1j * x[1]), A(x[0]) + 1j * A(x[1]), atol=1e-5)


@pytest.mark.parametrize("degrees", [360, 220])
def test_feldkamp_finds_the_densities(degrees):
    angles = np.deg2rad(np.arange(0, degrees, 3))
    A = ct.ConeRadon((32, 32, 32), angles, 60, 150, (60, 48), dx=1.5, row_height=0.8)
    found = np.asarray(A.fbp(el.line_integrals(el.ROD, angles, 150, (60, 48), row_height=0.8)))
    wanted = el.sampled(el.ROD, 32) * 1.5**2
    inner = np.s_[4:-4, 7:-7, 7:-7]
    assert sp.distance(found[inner], wanted[inner]) < 0.07
    assert found[inner].mean() == pytest.approx(wanted[inner].mean(), rel=0.01)


@pytest.mark.long
def test_in_a_script_with_no_penalty_and_no_solver():
    truth = el.sampled(el.BALLS, 24)
    A = ct.ConeRadon(truth.shape, np.arange(13) * 2 * np.pi / 13, 20, 45, (24, 24), dx=1.0)
    solver = ADMM(
        f=loss.SquaredL2Loss(y=A(truth), A=A),
        g_list=[0.02 * functional.L21Norm()],
        C_list=[linop.FiniteDifference(truth.shape, append=0)],
        tol=1e-3,
        maxiter=500,
    )
    assert sp.distance(solver.solve(), truth) < 0.1
    assert solver.converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"input_shape": (16, 16)}, r"input_shape must be \(slices, x, y\)"),
        ({"det_shape": 16}, r"det_shape must be \(rows, bins\)"),
        ({"det_shape": (0, 16)}, r"det_shape\[0\]"),
        ({"detector_distance": 20}, "detector_distance .* is less than source_distance"),
        ({"source_distance": 3, "detector_distance": 4}, "source_distance .* inside the image"),
        ({"center_row": np.nan}, "center_row"),
        ({"center_row": 300}, "center_row .* every ray pass above or below"),
        ({"dx": (1, 1)}, "dx must be a number or three numbers"),
        ({"row_height": 0}, "row_height"),
    ],
)
def test_impossible_geometry(changes, message):
    given = {"input_shape": (8, 16, 16), "source_distance": 30, "detector_distance": 50} | changes
    with pytest.raises(ValueError, match=message):
        ct.ConeRadon(angles=ANY, **given)


def test_an_endless_volume_is_one_whose_end_slices_are_repeated():
    angles, rng = np.arange(5) * 1.3, np.random.default_rng(0)
    geometry = {"source_distance": 40, "detector_distance": 40, "det_shape": (9, 19), "dx": 1.0}
    endless = EndlessConeRadon((9, 19, 7), angles, **geometry)
    longer = ct.ConeRadon((15, 19, 7), angles, **geometry)
    x, y = (rng.random(shape, np.float32) for shape in (endless.input_shape, endless.output_shape))
    views = np.asarray(endless(x))
    np.testing.assert_allclose(
        views, longer(np.pad(x, [(3, 3), (0, 0), (0, 0)], "edge")), atol=1e-4
    )
    assert np.vdot(endless.adj(y), x) == pytest.approx(np.vdot(y, views), rel=1e-5)
