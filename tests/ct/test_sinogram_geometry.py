"""What a sinogram shows of its own geometry and of its detector, before any solve."""

import ellipses as el
import numpy as np
import pytest
from marks import quick

from scico_mpadmm import ct
from scico_mpadmm.ct._prepare.axis.center import estimate_centers, find_direction, fit_axis
from scico_mpadmm.ct._prepare.axis.turn import infer_turn
from scico_mpadmm.ct._prepare.shadow import Shadow
from scico_mpadmm.ct._prepare.stripes import find_stripes
from scico_mpadmm.ct._projectors.lengths import Rays

BINS = 96
INSIDE, WIDE = el.sample(40), el.sample(80)
TUBE = [el.disc(0, 0, 30, 0.02), el.disc(0, 0, 28, -0.02), el.disc(0, 0, 1, 0.1)]


def noisy(sinogram, level=0.003):
    return sinogram + level * np.random.default_rng(0).standard_normal(sinogram.shape)


@pytest.mark.parametrize("endpoint", [False, True])
@pytest.mark.parametrize(
    ("degrees", "shapes", "center", "distance"),
    [
        (180, INSIDE, 50.2, np.inf),
        (180, WIDE, 45.0, np.inf),
        (180, [(0, 0, 40, 25, 0, 0.01)], 47.5, np.inf),
        (360, INSIDE, 50.2, np.inf),
        (360, [(0, 0, 40, 25, 0, 0.01)], 47.5, np.inf),
        (360, WIDE, 9.0, np.inf),
        (360, INSIDE, 47.5, 200),
    ],
)
def test_half_and_full_turns(degrees, shapes, center, distance, endpoint):
    angles = el.arc(45, degrees, endpoint)
    found, note, doubtful = infer_turn(
        noisy(el.scan(shapes, angles + 0.4, BINS, center, distance), 0.001)
    )
    np.testing.assert_allclose(found, angles)
    assert ("full" if degrees == 360 else "half") in note and not doubtful


def test_a_disc_that_swings_out_and_back_has_made_half_a_turn():
    found, *_ = infer_turn(el.scan([el.disc(0, 12, 25)], el.arc(45), BINS))
    np.testing.assert_allclose(found, el.arc(45))


@pytest.mark.parametrize(
    ("views", "endpoint", "noise"),
    quick([(91, False, 0), (31, True, 0), (91, True, 0.01), (90, False, 0.01)], 1, 2),
)
def test_the_end_point_of_a_disc_by_its_path_or_else_by_a_round_step(views, endpoint, noise):
    angles = el.arc(views, 180, endpoint)
    found, note, doubtful = infer_turn(noisy(el.scan([el.disc(9, 7, 25)], angles, BINS), noise))
    np.testing.assert_allclose(found, angles)
    assert "half" in note and not doubtful


@pytest.mark.parametrize(
    "sinogram",
    [
        el.scan(INSIDE, el.arc(60, 110), BINS),
        el.scan(TUBE, el.arc(60), BINS),
        el.scan([(0, 0, 40, 8, 0, 0.01), (0, 0, 8, 40, 0, 0.01)], el.arc(60), BINS),
        noisy(np.zeros((60, BINS))),
        np.zeros((60, BINS)),
        np.full((60, BINS), np.nan),
    ],
)
def test_no_turn_is_claimed_without_evidence(sinogram):
    turn = infer_turn(sinogram)
    assert turn is None or turn.doubtful


@pytest.mark.parametrize(
    ("views", "degrees"), quick([(60, 280), (100, 200), (150, 750), (97, 500)], 0, 2)
)
def test_views_that_come_again_show_any_range(views, degrees):
    angles = el.arc(views, degrees)
    found, _, doubtful = infer_turn(noisy(el.scan(INSIDE, angles, BINS, 50.2)))
    assert not doubtful and abs(found[-1] - angles[-1]) < angles[1] / 2


@pytest.mark.parametrize("distance", [None, 250])
@pytest.mark.parametrize("center", [3.3, 8.0, 90.6])
def test_an_axis_near_the_end_of_the_detector(center, distance):
    angles, fan = el.arc(40, 360), {"source_distance": distance, "detector_distance": distance}
    sinogram = noisy(el.scan(WIDE, angles, BINS, center, distance or np.inf))
    assert ct.find_center(sinogram, angles, **fan) == pytest.approx(center, abs=0.25)


@pytest.mark.parametrize(
    ("degrees", "direction"), quick([(360, 1), (360, -1), (220, 1), (220, -1)], 0, 3)
)
def test_the_axis_and_direction_of_a_fan(degrees, direction):
    angles = el.arc(21, degrees)
    sinogram = ct.salt_and_pepper(el.scan(INSIDE, direction * angles, BINS, 50.3, 160), 0.05)
    fan = {"source_distance": 30, "detector_distance": 80, "bin_size": 0.5}
    assert ct.find_center(sinogram, angles, **fan) == pytest.approx(50.3, abs=0.25)
    assert find_direction([sinogram], angles, Rays(160)) == direction


def test_a_short_arc_of_a_fan_shows_neither():
    angles = el.arc(30, 60)
    sinogram = noisy(el.scan(INSIDE, angles, BINS, distance=300))
    assert find_direction([sinogram], angles, Rays(300)) is None
    with pytest.warns(UserWarning, match="middle of the detector"):
        assert ct.find_center(sinogram, angles, source_distance=99, detector_distance=300) == 47.5


@pytest.mark.parametrize("slope", [0.0, -0.06])
def test_a_tilted_axis_among_rows_of_air(slope):
    rows, angles = range(0, 70, 10), el.arc(20)
    stack = np.array([el.scan(INSIDE, angles, BINS, 49 + slope * row) for row in rows])
    stack[[0, 4]] = 0
    line = fit_axis(
        estimate_centers(dict(zip(rows, noisy(stack), strict=True)), angles, Rays()), 60
    )
    assert line.slope == pytest.approx(slope, rel=0.05, abs=0)
    assert line.center + 60 * line.slope == pytest.approx(49 + 60 * slope, abs=0.15)


@pytest.mark.parametrize("radius", [30, 60, 85])
@pytest.mark.parametrize("distance", [np.inf, 300])
def test_the_width_of_an_object_that_may_outgrow_the_detector(radius, distance):
    angles = el.arc(30)
    sinogram = ct.salt_and_pepper(
        el.scan([el.disc(0, 0, radius)], angles, BINS, None, distance), 0.02
    )
    assert Shadow(sinogram, angles, 47.5, Rays(distance)).needed == pytest.approx(
        2 * radius, rel=0.1
    )


def test_a_beam_that_dips_as_far_as_it_rises_is_not_a_wide_object():
    bowl = 0.1 * np.linspace(-1, 1, BINS) ** 2 - 0.06
    sinogram = noisy(el.scan([el.disc(0, 0, 12)], el.arc(30), BINS) + bowl)
    assert Shadow(sinogram, el.arc(30), 47.5, Rays()).needed < 30


@pytest.mark.parametrize("shapes", [INSIDE, WIDE, TUBE])
@pytest.mark.parametrize("views", [12, 90])
def test_stripes_are_told_from_objects_noise_and_outliers(shapes, views):
    angles, rng = el.arc(views), np.random.default_rng(1)
    clean = el.scan(shapes, angles, BINS)
    for spoilt in (clean, noisy(clean, 0.02), ct.salt_and_pepper(clean, 0.1)):
        assert not find_stripes(spoilt, angles, 47.5).present
    everywhere = find_stripes(noisy(clean) + 0.02 * rng.standard_normal(BINS), angles, 47.5)
    assert everywhere.present and 0.01 < np.median(everywhere.leeway) < 0.04
    lone = find_stripes(noisy(clean) + 0.1 * (np.arange(BINS) == 37), angles, 47.5)
    assert lone.present and lone.leeway[37] == pytest.approx(0.1, rel=0.3)
