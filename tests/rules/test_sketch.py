"""Sketches keep the norms of large arrays, whatever their pattern."""

import numpy as np
import pytest

from scico_mpadmm.rules._sketch import sketch

ROWS, COLUMNS = np.indices((257, 300), np.float32)


@pytest.mark.parametrize(
    "array",
    [1 + 0 * ROWS, ROWS % 2, np.exp(1j * COLUMNS), ROWS == 7, COLUMNS == 64, ROWS + COLUMNS == 0],
    ids=["flat", "stripes", "wave", "row", "column", "point"],
)
def test_the_norm_is_kept(array):
    small = sketch(array * np.float32(1))
    assert small.size < array.size / 15
    assert np.linalg.norm(small) == pytest.approx(np.linalg.norm(array), rel=0.15)


def test_a_small_array_stands_for_itself():
    part = ROWS[:100]
    assert sketch(part) is part
