"""Splitting a problem into the arguments of a compiled program and the key that identifies it.

The arrays and weights of the classes known here become arguments, so new data, a new weight or a
new matrix reuses the program. Every other object is watched, and a change to it changes the key.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from scico import functional, linop, loss
from scico.numpy import BlockArray

from ._watch import DERIVED, Watcher

_KNOWN = (
    BlockArray,
    functional.L2BallIndicator,
    functional.ScaledFunctional,
    functional.SeparableFunctional,
    linop.Diagonal,
    linop.Identity,
    linop.MatrixOperator,
    linop.ScaledIdentity,
    loss.Loss,
    loss.PoissonLoss,
    loss.SquaredL2AbsLoss,
    loss.SquaredL2Loss,
)

_Build = Callable[[Sequence[Any]], Any]


class Lifted:
    """A nest of objects, taken apart.

    Attributes:
        leaves: Its arrays and real numbers.
        key: A value that stands for all the rest.
        watcher: What was noticed about the rest.
    """

    def __init__(self, obj: Any) -> None:
        self.leaves: list[Any] = []
        self.watcher = Watcher()
        self.key, self._build = self._split(obj)

    @contextmanager
    def rebuilt(self, leaves: Sequence[Any]) -> Iterator[Any]:
        """Yield a copy around the placeholders `leaves`, and keep them out of the originals."""
        before = [(vars(obj), dict(vars(obj))) for obj in self.watcher.objects]
        try:
            yield self._build(leaves)
        finally:
            # What an object built on first use, as SCICO's TVNorm does, holds placeholders.
            for now, then in before:
                for name in [name for name in now if then.get(name) is None]:
                    if name in then:
                        now[name] = None
                    else:
                        del now[name]

    def derive_adjoints(self) -> None:
        """Have the watched operators derive their adjoints now, rather than while being traced."""
        for obj in self.watcher.objects:
            _derive_adjoint(obj)

    def _split(self, obj: Any) -> tuple[Hashable, _Build]:
        kind: Any = type(obj)
        if isinstance(obj, float | complex | np.floating | np.ndarray | jax.Array):
            index = len(self.leaves)
            self.leaves.append(obj)
            return getattr(obj, "dtype", kind), lambda leaves: leaves[index]
        if kind in (list, tuple) or (isinstance(obj, tuple) and _is_ours(obj)):
            make = getattr(kind, "_make", kind)
            parts = [self._split(item) for item in obj]
            key = kind, *(key for key, _ in parts)
            return key, lambda leaves: make(build(leaves) for _, build in parts)
        if _is_known(obj):
            return self._split_attributes(obj)
        return self.watcher.fingerprint(obj), lambda leaves: obj

    def _split_attributes(self, obj: Any) -> tuple[Hashable, _Build]:
        parts = {
            name: self._split(float(value) if name == "scale" and type(value) is int else value)
            for name, value in vars(obj).items()
            if name not in DERIVED
        }

        def build(leaves: Sequence[Any]) -> Any:
            copy = object.__new__(type(obj))
            vars(copy).update(dict.fromkeys(DERIVED.intersection(vars(obj))))
            vars(copy).update({name: part(leaves) for name, (_, part) in parts.items()})
            _derive_adjoint(copy)
            return copy

        return (type(obj), *((name, key) for name, (key, _) in parts.items())), build


def _is_ours(obj: Any) -> bool:
    return type(obj).__module__.startswith("scico_mpadmm.")


def _is_known(obj: Any) -> bool:
    ours = _is_ours(obj) and hasattr(obj, "__dict__")
    # An operator whose ``jit`` was called evaluates through a closure over the original.
    return (ours or type(obj) in _KNOWN) and "_eval" not in vars(obj)


def _derive_adjoint(obj: Any) -> None:
    # Given an operator, ``adj`` composes instead of evaluating, but it sets the adjoint up first.
    # If there is none to be had, the iteration says so when it needs it.
    if isinstance(obj, linop.LinearOperator) and getattr(obj, "_adj", None) is None:
        with suppress(Exception):
            obj.adj(obj)
