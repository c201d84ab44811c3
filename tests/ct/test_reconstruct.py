"""Reconstruction of one slice, against minimizers found by another algorithm."""

from pathlib import Path

import numpy as np
import pytest
import scico.optimize
import small_problems as sp
from imaging_problems import blobs
from reference_minimizer import tv_minimizer
from scico import linop
from scico.linop.xray import XRayTransform2D

from scico_mpadmm import ADMM, ConvergenceWarning, ct

STAR = Path(__file__).parents[3] / "shared" / "data" / "star_ct.npz"
SIDE = 32


def scan(views=12, seed=0):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    A = ct.Radon((SIDE, SIDE), angles, dx=1.0)
    return ct.salt_and_pepper(A(blobs(np.random.default_rng(seed), SIDE)), 0.1), angles, A


@pytest.mark.skipif(not STAR.exists(), reason="the reference data are not beside the checkout")
@pytest.mark.optimized
def test_the_papers_problem():
    data = np.load(STAR)
    result = ct.reconstruct(data["sinogram"], data["angles"], size=256, pixel_size=0.5**0.5)
    assert result.tv_weight == pytest.approx(6) and result.converged and result.misfit < 1
    assert sp.distance(result.image, data["minimizer"]) < 1e-2


@pytest.mark.parametrize(("views", "seed"), [(12, 0), (5, 1)])
@pytest.mark.long
def test_the_default_stop_at_any_scale(views, seed, compilations):
    sinogram, angles, A = scan(views, seed)
    result = ct.reconstruct(sinogram, angles, size=SIDE)
    best = tv_minimizer(A, sinogram, result.tv_weight)
    assert sp.distance(result.image, best) < 2e-2
    assert result.rho_history.shape == result.residual_history.shape == (result.iterations, 2)
    compilations.clear()
    for scale in (1e-20, 1e15):
        image = ct.reconstruct(scale * sinogram, angles, size=SIDE).image
        assert sp.distance(image / scale, best) < 2e-2
    assert not compilations


@pytest.mark.filterwarnings("ignore:The image does not fit")  # least squares cannot bear outliers
@pytest.mark.long
def test_least_squares_and_non_negativity():
    sinogram, angles, A = scan()
    result = ct.reconstruct(
        sinogram, angles, size=SIDE, data_term="l2", nonnegative=True, tv_weight=3
    )
    best = tv_minimizer(A, sinogram, 3.0, squared=True, nonnegative=True)
    assert sp.distance(result.image, best) < 2e-2
    assert result.image.min() == 0 and result.rho_history.shape[1] == 3


@pytest.mark.long
def test_missing_values_are_left_out():
    sinogram, angles, _ = scan()
    kept = ct.reconstruct(sinogram[:5], angles[:5], size=SIDE, tv_weight=2)
    sinogram[5:] = np.nan
    with pytest.warns(UserWarning, match="322 NaN or infinite value"):
        result = ct.reconstruct(sinogram, angles, size=SIDE, tv_weight=2)
    assert result.excluded == 322 and sp.distance(result.image, kept.image) < 3e-2


@pytest.mark.filterwarnings("ignore:A projected pixel")
@pytest.mark.long
def test_another_projector():
    sinogram, angles, _ = scan()
    ours = ct.reconstruct(sinogram, angles, size=SIDE)
    doubled = 2.0 * XRayTransform2D((SIDE, SIDE), angles, dx=1.0)
    result = ct.reconstruct(sinogram, angles, projector=doubled)
    assert result.tv_weight == pytest.approx(2 * ours.tv_weight, rel=0.1)
    result = ct.reconstruct(sinogram, angles, projector=doubled, tv_weight=2 * ours.tv_weight)
    assert sp.distance(2 * result.image, ours.image) < 2e-2


def test_callback_progress_and_a_missed_tolerance():
    sinogram, angles, _ = scan()
    images = []
    with pytest.warns(ConvergenceWarning):
        result = ct.reconstruct(
            sinogram, angles, size=SIDE, maxiter=4, callback=images.append, progress=True
        )
    assert len(images) == 4 and not result.converged
    np.testing.assert_array_equal(images[-1], result.image)


def test_an_empty_scan():
    sinogram, angles, _ = scan()
    result = ct.reconstruct(0 * sinogram, angles, size=SIDE)
    assert result.converged and not result.image.any()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sinogram": np.ones(5)}, "views, bins"),
        ({"sinogram": np.ones((9, 4))}, "transposing"),
        ({"sinogram": np.full((4, 9), np.nan)}, "no finite value"),
        ({"sinogram": np.ones((4, 9), complex)}, "real numbers"),
        ({"size": 0}, "size"),
        ({"pixel_size": -1}, "pixel_size"),
        ({"center": 40}, "center"),
        ({"center": "middle"}, "center"),
        ({"tv_weight": -1}, "tv_weight"),
        ({"data_term": "l3"}, "data_term"),
        ({"penalty": "best"}, "penalty"),
        ({"projector": linop.Identity((3, 3))}, "projector"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        ct.reconstruct(**{"sinogram": np.ones((4, 9)), "angles": np.arange(4.0)} | change)


def test_a_size_that_cannot_fit():
    with pytest.raises(MemoryError, match="needs about .* GB"):
        ct.reconstruct(np.ones((4, 9)), np.arange(4.0), size=10**6)


@pytest.mark.parametrize("kind", [ADMM, scico.optimize.ADMM])
@pytest.mark.long
def test_the_preconditioned_solver_in_a_users_script(kind):
    exact = kind(**sp.deblur(), rho_list=[0.5, 0.5], maxiter=70).solve()
    solver = kind(**sp.deblur(ct.PreconditionedCGSolver()), rho_list=[0.5, 0.5], maxiter=70)
    assert sp.distance(solver.solve(), exact) < 1e-3
