"""Finding out from real calls whether a function has side effects."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import jax
import numpy as np

from .._control import at_once, computed, is_traced
from .._sharding import Layout, mapped_on_host
from .._trees import on_device
from .._types import Array, PyTree
from .reach import Reach
from .snapshot import Snapshot

_CHANCES = 2  # calls: the first may only fill a cache


class Trial:
    """Calls ``function(owner, ...)``, and looks at what its first calls change. It undoes nothing.

    Attributes:
        chances: How many more calls will be looked at.
    """

    def __init__(self, function: Callable[..., PyTree], owner: object) -> None:
        self._function = function
        self._owner = owner
        self._unchanged: Snapshot | None = None
        self.chances = _CHANCES

    @property
    def passed(self) -> bool:
        """Whether a call has changed nothing, and all that it could reach is still as it was."""
        return self._unchanged is not None and not self._unchanged.changed()

    @property
    def failed(self) -> bool:
        """Whether each call that was looked at has changed something."""
        return self._unchanged is None and not self.chances

    def __call__(self, *args: PyTree) -> PyTree:
        if not self.chances:
            return self._function(self._owner, *args)
        before = Reach(self._function, self._owner, thorough=True).snapshot
        try:
            return self._function(self._owner, *args)
        finally:
            self.chances -= 1
            if not before.changed():
                self.chances = 0
                self._unchanged = Reach(self._function, self._owner).snapshot

    def decide(self, examples: tuple[PyTree, ...], layout: Layout) -> None:
        """Make the calls now, for a function whose number of calls is ours to choose."""
        while self.chances:
            rehearse(self, examples, layout)


def rehearse(function: Callable[..., PyTree], examples: tuple[PyTree, ...], layout: Layout) -> None:
    """Call a function on real arrays, so that whatever it builds and keeps holds no placeholder."""
    # The examples may be outside its domain. Any other error comes again in the iteration.
    with suppress(Exception), at_once():
        function(*computed(on_device(mapped_on_host(partial(_spare, layout), examples))))


def rehearse_in_outline(function: Callable[..., PyTree], examples: tuple[PyTree, ...]) -> None:
    """Do the same with no compilation, if what the function keeps owes nothing to its arguments."""
    with suppress(Exception), jax.ensure_compile_time_eval():
        jax.eval_shape(function, *examples)


def _spare(layout: Layout, array: Array) -> Array:
    """Return a copy, which the function may donate or overwrite."""
    if is_traced(array):
        return array
    if layout.mesh is None:
        return np.array(array)
    return jax.numpy.copy(layout.placed(array))
