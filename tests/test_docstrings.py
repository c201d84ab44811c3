"""The examples in the docstrings of the public classes and functions."""

import doctest

import pytest

import scico_mpadmm
from scico_mpadmm import analysis, ct, rules

PUBLIC = [
    getattr(part, name) for part in (scico_mpadmm, analysis, ct, rules) for name in part.__all__
]
WITH_EXAMPLES = {one.__name__: one for one in PUBLIC if ">>>" in (one.__doc__ or "")}


def test_the_main_entry_points_have_examples():
    main = {"ADMM", "MulticonstraintADMM", "Rule", "reconstruct", "reconstruct_volume", "load_scan"}
    assert main <= set(WITH_EXAMPLES)


@pytest.mark.parametrize(
    "name",
    [
        name if name == "ADMM" else pytest.param(name, marks=pytest.mark.long)
        for name in WITH_EXAMPLES
    ],
)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(WITH_EXAMPLES[name].__doc__, {}, name, None, 0)
    assert doctest.DocTestRunner(verbose=False).run(example).failed == 0
