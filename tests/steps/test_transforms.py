"""Filtering by DCTs, against SciPy's."""

import numpy as np
import pytest
import scipy.fft
import small_problems as sp
from marks import quick

from scico_mpadmm._steps.transforms import Transform, paired


@pytest.mark.parametrize(
    ("shape", "axes", "dtype"),
    quick(
        [
            ((7,), (-1,), np.float32),
            ((2, 6), (-2, -1), np.float32),
            ((5, 4), (-2, -1), np.complex64),
            ((4, 3, 5), (-3, -2, -1), np.float32),
            ((6, 3, 2), (-3,), np.complex64),
            ((5, 3, 4), (-3, -1), np.float32),
        ],
        0,
        2,
        3,
    ),
)
def test_any_gain_along_any_axes(shape, axes, dtype):
    x, gain = sp.draw(0, shape, dtype), np.asarray(sp.draw(1, shape))
    right = scipy.fft.idctn(gain * scipy.fft.dctn(np.asarray(x), axes=axes), axes=axes)
    found = Transform(axes, cosine=True).filtered(paired(gain, axes[-1], shape[axes[-1]]), x)
    assert found.dtype == dtype and sp.distance(found, right) < 1e-5
