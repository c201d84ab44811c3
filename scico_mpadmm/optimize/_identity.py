"""Telling whether a checkpoint is that of a solver's problem, from a few numbers for each part.

A problem counts both as it was built and as it is now, since a callback may have changed it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypedDict

import jax
import numpy as np
from scico.functional import Functional

from .._adapt.data import data_of
from .._planning.fingerprint import Fingerprint
from .._planning.sketches import Sketch, sketch
from .._trees import owned
from .._types import Vector

_ALIKE = 1e-4  # of a sketch's norm: above the round-off of another machine or precision

_Sketches = Sequence[Sketch] | Mapping[str, Sketch]


class Origin(NamedTuple):
    """A problem at one moment: the data of each loss and the right-hand sides, and the rest."""

    data: list[Vector]
    fingerprint: Fingerprint

    @classmethod
    def of(
        cls, functionals: Sequence[Functional], c: Sequence[Vector], fingerprint: Fingerprint
    ) -> Origin:
        """Return that of a problem, which stays as it is whatever becomes of the problem."""
        return cls(
            [owned(leaf) for leaf in jax.tree.leaves([data_of(functionals), c])], fingerprint
        )


class Description(TypedDict, total=False):
    """The entries of a checkpoint's header that describe the problem. Old files lack some."""

    parts: list[str]
    data: Sequence[_Sketches]
    operators: Sequence[_Sketches]
    functionals: Sequence[_Sketches]
    general: bool


class Difference(NamedTuple):
    """How two problems differ, or ``""``, and whether a strict load must refuse that."""

    words: str = ""
    serious: bool = False


def describe(
    functionals: Sequence[Functional], built: Origin, now: Origin, general: bool, hashed: bool
) -> Description:
    """Describe a problem, which is in the `general` form or else in SCICO's. See `sketch`."""
    sketches = [origin.fingerprint.sketches(hashed) for origin in (built, now)]
    return {
        "parts": [type(getattr(f, "functional", f)).__name__ for f in functionals],
        "data": [[sketch(array, hashed) for array in origin.data] for origin in (built, now)],
        "operators": [own["operators"] for own in sketches],
        "functionals": [own["functionals"] for own in sketches],
        "general": general,
    }


def undescribed(hashed: bool) -> Description:
    """Return a description that fits every problem that is given the same."""
    return {"parts": [], "data": [[]], "operators": [[]], "functionals": [[]], "general": False}


def compare(saved: Description, ours: Description) -> Difference:
    """Say how a saved problem differs from ours."""
    if saved["parts"] != ours["parts"]:
        return Difference(f"made of {', '.join(saved['parts'])}", serious=True)
    if _differ(saved.get("data"), ours["data"]):
        return Difference("with other data", serious=True)
    if _differ(saved.get("operators"), ours["operators"]):
        return Difference("with other operators", serious=True)
    if _differ(saved.get("functionals"), ours["functionals"]):
        # In SCICO's form, a run may be resumed with other weights.
        return Difference("with other functionals", serious=ours["general"])
    return Difference()


def _differ(saved: Sequence[_Sketches] | None, ours: Sequence[_Sketches]) -> bool:
    return saved is not None and not any(_alike(a, b) for a in saved for b in ours)


def _alike(saved: _Sketches, ours: _Sketches) -> bool:
    if isinstance(saved, Mapping) and isinstance(ours, Mapping):
        pairs = [(saved[key], ours[key]) for key in saved.keys() & ours.keys()]
    elif isinstance(saved, Sequence) and isinstance(ours, Sequence) and len(saved) == len(ours):
        pairs = list(zip(saved, ours, strict=True))
    else:
        return False
    return all(np.allclose(a, b, rtol=0, atol=_ALIKE * a[0]) for a, b in pairs)
