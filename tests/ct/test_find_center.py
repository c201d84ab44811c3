"""Finding the rotation axis."""

import numpy as np
import pytest
from marks import quick
from scan_helpers import TOOTH, ellipse_sinogram, half_turn, needs_tooth
from scico.linop.xray import XRayTransform2D

from scico_mpadmm.ct._prepare.axis.center import agreed_center, estimate_centers, find_center
from scico_mpadmm.ct._projectors.lengths import Rays
from scico_mpadmm.ct._scans.load import load_scan

BINS = 160


def with_outliers(sinogram, rng):
    draw = rng.random(sinogram.shape)
    return np.where(draw < 0.125, 0, np.where(draw < 0.25, sinogram.max(), sinogram))


def with_noise(sinogram, rng, level=0.02):
    return sinogram + level * rng.standard_normal(sinogram.shape)


FAULTS = {
    "clean": lambda s, rng: s,
    "noise": with_noise,
    "outliers": with_outliers,
    "noise and outliers": lambda s, rng: with_outliers(with_noise(s, rng), rng),
    "random outliers": lambda s, rng: np.where(rng.random(s.shape) < 0.2, rng.random(s.shape), s),
    "zingers": lambda s, rng: s + (rng.random(s.shape) < 0.03) * rng.normal(0, 5, s.shape),
    "background": lambda s, rng: (
        s + rng.normal(0.3, 0.05, (len(s), 1)) + np.linspace(0, 0.05, BINS)
    ),
    "gaps": lambda s, rng: np.where(rng.random(s.shape) < 0.2, np.nan, s),
    "lost views": lambda s, rng: np.vstack([s[:1] * np.nan, s[1:7], s[7:8] * 0, s[8:]]),
}
ANGLES = {
    "uneven and unsorted": lambda rng: rng.uniform(0, np.pi, 20),
    "limited": lambda rng: half_turn(20) * 2 / 3 - 1,
    "full turn": lambda rng: 2 * half_turn(21),
}


def error_on_random_scan(seed, make_angles, spoil):
    rng = np.random.default_rng(seed)
    angles, offset = make_angles(rng), rng.uniform(-0.2, 0.2) * BINS
    center = (BINS - 1) / 2 + offset
    sinogram = ellipse_sinogram(angles, BINS, center, 0.9 * (BINS / 2 - abs(offset)), seed)
    return abs(find_center(spoil(sinogram, rng), angles) - center)


@pytest.mark.parametrize("fault", quick(FAULTS, 0, 3, 7))
def test_within_half_a_bin_from_twenty_views(fault):
    for seed in range(3):
        assert error_on_random_scan(seed, lambda _: half_turn(20), FAULTS[fault]) < 0.5


@pytest.mark.parametrize("kind", quick(ANGLES, 0))
def test_any_angles_despite_outliers(kind):
    for seed in range(3):
        assert error_on_random_scan(seed, ANGLES[kind], with_outliers) < 0.5


def test_agrees_with_the_geometry_of_scico():
    image = np.zeros((48, 48), np.float32)
    image[5:20, 10:40], image[30:36, 4:12] = 1, 2
    angles, center = half_turn(20), 36.3
    projector = XRayTransform2D(image.shape, angles, y0=-(center + 0.5), det_count=90)
    assert find_center(projector(image), angles) == pytest.approx(center, abs=0.5)


def test_thin_wires_are_not_taken_for_outliers():
    angles, bins = half_turn(20)[:, None], np.arange(BINS)
    traces = (70.4 + r * np.cos(angles - phase) for r, phase in [(40, 1), (25, 4), (10, 2)])
    sinogram = sum(np.maximum(1 - np.abs(bins - trace), 0) for trace in traces)
    assert find_center(sinogram, angles.ravel()) == pytest.approx(70.4, abs=0.05)


@pytest.mark.parametrize("angles", [2 * half_turn(20), 2 * half_turn(41), half_turn(180)])
def test_object_wider_than_the_detector(angles):
    for seed in range(3):
        sinogram = ellipse_sinogram(angles, BINS, 90.3, 0.9 * BINS, seed)
        assert find_center(sinogram, angles) == pytest.approx(90.3, abs=0.5)


def test_doubt_is_reported():
    sinogram = ellipse_sinogram(half_turn(20), BINS, 90.3, 1.5 * BINS, 0)
    with pytest.warns(UserWarning, match="may be off"):
        find_center(sinogram, half_turn(20))


def test_rows_that_show_only_air_are_ignored():
    rng, angles = np.random.default_rng(0), half_turn(20)
    sinogram = with_noise(ellipse_sinogram(angles, BINS, 70.3, 50, 0), rng)
    air = [with_noise(0 * sinogram, rng) for _ in range(4)]
    estimates = estimate_centers(dict(enumerate([*air, sinogram, 0 * sinogram])), angles, Rays())
    assert agreed_center(estimates.values()) == find_center(sinogram, angles)


@needs_tooth
@pytest.mark.parametrize("row", [0, 1])
def test_measured_scan_from_every_ninth_view(row):
    for first in (0, 4, 8):
        scan = load_scan(TOOTH).select(views=slice(first, None, 9))
        assert find_center(scan[row], scan.angles) == pytest.approx(295.5, abs=1)


@pytest.mark.parametrize(
    ("sinogram", "angles", "message"),
    [
        (np.zeros((20, 50)), half_turn(20), "blank"),
        (np.full((20, 50), np.nan), half_turn(20), "too few values"),
        (np.zeros(50), [0.0], "sinogram must be"),
        (np.zeros((20, 50)), half_turn(19), "angles must"),
        (ellipse_sinogram([0, 1], 50, 25, 15, 0), [0, 1], "cannot be found"),
    ],
)
def test_refuses_what_shows_no_axis(sinogram, angles, message):
    with pytest.raises(ValueError, match=message):
        find_center(sinogram, angles)
