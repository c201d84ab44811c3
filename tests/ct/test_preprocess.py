"""Normalising and binning."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from scico_mpadmm.ct._prepare.counts import normalize
from scico_mpadmm.ct._prepare.gaps import bin_detector


def test_binning_skips_gaps_and_drops_the_remainder():
    sinogram = np.array([[1, 3, np.nan, 4, np.inf, np.nan, 9]], np.float32)
    binned = bin_detector(sinogram, 2)
    assert_array_equal(binned, [[2, 4, np.nan]])
    assert binned.dtype == np.float32


def test_binning_integers_does_not_overflow():
    assert_array_equal(bin_detector(np.array([255, 254], np.uint8), 2), [254.5])


@pytest.mark.parametrize("factor", [0, -1, 5, 1.5])
def test_bad_binning(factor):
    with pytest.raises(ValueError, match="binning"):
        bin_detector(np.ones((2, 4)), factor)


def test_what_was_not_measured_becomes_nan():
    counts = np.array([[600, 100, 40, 600, 600, 600]], np.uint16)
    flat = np.array([1100, 1100, 1100, 100, 102, np.nan])
    assert_allclose(normalize(counts, flat, np.full(6, 100.0)), [[np.log(2), *[np.nan] * 5]])


def test_open_beam_is_the_brighter_end_that_works():
    counts = np.array([[0, 0, 800, 800, 200, 200, 400, 400]] * 3)
    assert_allclose(normalize(counts, None, None)[0], np.log([np.nan, np.nan, 1, 1, 4, 4, 2, 2]))
