"""What the data leave in doubt, or show to be stated wrongly, is mended or warned of."""

import numpy as np
import pytest
from marks import quick
from scan_helpers import disc_sinogram, half_turn

from scico_mpadmm import ct
from scico_mpadmm.ct._prepare.axis.center import agreed_center
from scico_mpadmm.ct._prepare.axis.centroids import AxisEstimate
from simulations import scan_draws

TURN = np.arange(60) * np.pi / 30
GRAINS = [(3, -2, 25, 20, 0.3, 0.02), (-12, 8, 4, 4, 0, 0.05), (14, 10, 3, 5, 1, 0.04)]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("seed", quick(range(500, 500 + 2 * len(scan_draws.TRAPS)), 3))
def test_scans_that_are_easily_misjudged(seed):
    faults, _ = scan_draws.check(scan_draws.trap(seed))
    assert not faults


@pytest.mark.parametrize("axis", [58, 70])
def test_a_wide_round_object_does_not_draw_the_axis_to_the_middle(axis):
    discs = [(0, 0, 100, 0.004), (4, -3, 40, 0.012), (12, 6, 12, -0.006), (-14, -8, 6, 0.01)]
    views = disc_sinogram(discs, half_turn(60), 128, axis)
    views += 0.01 * np.random.default_rng(0).normal(size=views.shape)
    for level in (0, views[:, [0, -1]].min()):  # as counts without flats would have it
        assert ct.find_center(views - level, half_turn(60)) == pytest.approx(axis, abs=0.4)


def test_rows_that_show_two_axes_give_one_of_them():
    estimates = [AxisEstimate(center, 0.03) for center in (5.4, 26.5, 5.5, 26.6, 5.6, 26.4)]
    with pytest.warns(UserWarning, match="disagree .* bin 5.50, .* some at 26.50"):
        assert agreed_center(estimates) == 5.5


@pytest.mark.parametrize("sense", [1, -1])
def test_a_fan_that_is_taken_as_parallel_is_warned_of(sense, tmp_path, unsolved):
    views = scan_draws.line_integrals(GRAINS, sense * TURN, 80, 36.2, 150)
    with pytest.warns(UserWarning, match="show a fan .* roughly 1[456]0 bins .*--source-distance"):
        result = ct.reconstruct_volume(views, TURN, tmp_path / "v.npy", center="auto")
    assert result.centers[0] == pytest.approx(36.2, abs=0.3)


def test_a_parallel_beam_is_not_taken_for_a_fan():
    views = scan_draws.line_integrals(GRAINS, TURN, 80, 36.2, np.inf)
    views += 0.05 * np.random.default_rng(0).normal(size=views.shape)
    assert ct.find_center(views, TURN) == pytest.approx(36.2, abs=0.2)


def test_given_angles_are_judged_but_kept(tmp_path):
    np.save(tmp_path / "s.npy", scan_draws.line_integrals(GRAINS, TURN, 80, 36.2, np.inf))
    ct.load_scan(tmp_path / "s.npy", angles="0:360")
    with pytest.warns(UserWarning, match="span 177 degrees, but the views show 354, a full turn"):
        assert np.allclose(ct.load_scan(tmp_path / "s.npy", angles="0:180").angles, TURN / 2)


def test_a_bright_object_on_a_dark_ground_is_not_taken_for_counts(tmp_path):
    views = (300 + 8000 * scan_draws.line_integrals(GRAINS, TURN, 80, 39.5, np.inf)).astype("u2")
    np.savez(tmp_path / "s.npz", data=views, angles=TURN)
    assert np.array_equal(ct.load_scan(tmp_path / "s.npz")[0], views)
    # A beam that is narrower than the detector looks much the same, so it is in doubt.
    counts = 20000 * np.exp(-scan_draws.line_integrals(GRAINS, TURN, 80, 39.5, np.inf))
    views = np.where(np.abs(np.arange(80) - 39.5) < 25, counts, 300).astype("u2")
    np.savez(tmp_path / "s.npz", data=views, angles=TURN)
    with pytest.warns(UserWarning, match="counts or line integrals.*--values"):
        ct.load_scan(tmp_path / "s.npz")
