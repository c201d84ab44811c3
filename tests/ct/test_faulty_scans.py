"""What is inferred of scans with the faults of measured ones, against the truth of each."""

import ellipses as el
import numpy as np
import pytest
from marks import quick
from scan_helpers import SCANS, needs_scans, write_exchange

from scico_mpadmm import ct
from simulations import scan_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HALF, FULL = el.arc(60), el.arc(60, 360)


def noisy(sinogram, level, seed=0):
    return sinogram + level * np.random.default_rng(seed).standard_normal(sinogram.shape)


def loaded(tmp_path, values, **options):
    np.save(tmp_path / "s.npy", values)
    return ct.load_scan(tmp_path / "s.npy", **options)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.long
def test_the_first_draws_of_the_benchmark(seed):
    assert scan_draws.check(scan_draws.draw(seed))[0] == []


@pytest.mark.parametrize("seed", range(3))
def test_stripes_in_the_air_do_not_draw_the_axis_away_from_small_grains(seed):
    rng = np.random.default_rng(seed)
    grains = el.scan([el.disc(30, 8, 4, 0.02), el.disc(15, -12, 3, 0.02)], FULL, 240, 110.3)
    stripes = 0.06 * rng.standard_normal(240) * (rng.random(240) < 0.15)
    assert ct.find_center(noisy(grains + stripes, 0.02), FULL) == pytest.approx(110.3, abs=0.5)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_faint_particle_of_either_sign(sign):
    particle = noisy(el.scan([el.disc(20, 25, 2, 0.02)], HALF, 100, 52.3), 0.007)
    assert ct.find_center(sign * particle, HALF) == pytest.approx(52.3, abs=0.5)


@pytest.mark.parametrize("angles", [HALF, FULL])
def test_noise_alone_shows_no_axis(angles):
    with pytest.warns(UserWarning, match="--center"):
        ct.find_center(noisy(np.zeros((60, 100)), 1), angles)


@pytest.mark.parametrize("shade", [0, 0.1])
def test_dark_borders_and_frames_with_the_beam_off_are_left_out(tmp_path, shade):
    integrals = el.scan(el.sample(35), FULL, 120, 57.2)
    beam = np.full(integrals.shape, 3000.0)
    beam[:, :7] = beam[:, -5:] = 3000 * shade
    beam[[20, 21]] = 4
    scan = loaded(tmp_path, np.round(beam * np.exp(-integrals)))
    np.testing.assert_allclose(scan[0], np.where(beam == 3000, integrals, np.nan), atol=1e-3)
    np.testing.assert_allclose(scan.angles, FULL)
    assert ct.find_center(scan[0], scan.angles) == pytest.approx(57.2, abs=0.1)


def test_a_tube_a_little_wider_than_the_detector(tmp_path):
    tube = [el.disc(0, 0, 56, 0.03), el.disc(0, 0, 50, -0.03), el.disc(9, 4, 7, 0.004)]
    integrals = noisy(el.scan(tube, HALF, 100), 0.005)
    np.testing.assert_allclose(loaded(tmp_path, integrals, angles=HALF)[0], integrals, atol=1e-6)
    counts = np.round(2e4 * np.exp(-integrals))[:, None]
    scan = ct.load_scan(write_exchange(tmp_path / "s.h5", data=counts, theta=np.rad2deg(HALF)))
    assert np.ptp(scan[0] - integrals) < 1e-3


@pytest.mark.long
def test_what_the_views_leave_open_is_warned_of_with_its_option(tmp_path):
    with pytest.warns(UserWarning, match="--angles"):
        loaded(tmp_path, el.scan(el.sample(35), el.arc(60, 120), 100))
    with pytest.warns(UserWarning, match="--values"):
        loaded(tmp_path, 100 * el.scan(el.sample(150), HALF, 100) + 900.5, angles=HALF)
    short, fan = el.arc(20, 60), {"source_distance": 200, "detector_distance": 200}
    with pytest.warns(UserWarning, match="--direction"):
        sinogram = el.scan(el.sample(10), short, 24, distance=200)
        ct.reconstruct_volume(sinogram, short, tmp_path / "v.npy", maxiter=2, tol=0, **fan)


@needs_scans
@pytest.mark.parametrize(
    ("name", "last", "center"),
    quick(
        [
            ("vB_XZ.tif", 749, 578.7),
            ("sino_0010.tif", 179.5, 554.8),
            ("neutron_half205.tif", 360, 40),
        ],
        2,
    ),
)
def test_measured_scans_that_state_nothing(name, last, center):
    scan = ct.load_scan(SCANS / name)
    assert np.rad2deg(scan.angles[-1]) == pytest.approx(last, abs=0.1)
    assert ct.find_center(scan[0], scan.angles) == pytest.approx(center, abs=0.5)
