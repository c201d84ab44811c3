"""Choosing the cases of a test that run every time."""

import pytest


def quick(cases, *indices):
    """Return `cases` for ``parametrize``, of which all but those at `indices` are marked long."""
    return [
        case
        if index in indices
        else pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.long)
        for index, case in enumerate(cases)
    ]
