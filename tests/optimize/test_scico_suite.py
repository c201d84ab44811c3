"""SCICO's own ADMM tests, run from its wheel against our class with the penalty fixed."""

from functools import partial

import pytest
from scico.test.optimize import test_admm as stock

from scico_mpadmm import ADMM

globals().update({name: value for name, value in vars(stock).items() if name.startswith("Test")})


for name in (
    "TestComplex",
    "TestSpecialCaseCircularConvolveSolve",
    "TestBlockCircularConvolveSolve",
):
    pytest.mark.long(globals()[name])


@pytest.fixture(autouse=True)
def our_class(monkeypatch):
    monkeypatch.setattr(stock, "ADMM", partial(ADMM, penalty="fixed"))
