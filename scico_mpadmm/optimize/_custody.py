"""Knowing which arrays nobody but the solver has seen, so that its iterations may overwrite them.

A compiled call overwrites the state that it is given. Any array that the user has given or read is
therefore copied first. While the call runs there is no state, so other threads wait for it to end,
and so do Ctrl-C and the program's other signals.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import FrameType
from typing import TYPE_CHECKING

import jax

from .._types import PyTree

#: The attributes that hold the iterates.
ITERATES = "x", "z_list", "z_list_old", "u_list"
_WHOLE = "__dict__", "__reduce_ex__", "__getstate__"  # by which all attributes are read or copied
_WATCHED = frozenset(ITERATES + _WHOLE)
_SIGNALS = tuple(signal.Signals)
_PATIENCE = 10  # seconds, after which a repeated signal is let through, as the call may hang

#: Arrays by their ids.
Unseen = dict[int, jax.Array]


class Custody:
    """The arrays that only the solver has seen. A copy has none.

    Attributes:
        lock: Held for as long as the solver has no state.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._unseen: Unseen = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Custody, ()

    def keep(self, tree: PyTree) -> None:
        """Note that these arrays are new."""
        self._unseen = {id(leaf): leaf for leaf in jax.tree.leaves(tree)}

    def lend(self, tree: PyTree) -> None:
        """Give up the claim to these arrays."""
        for leaf in jax.tree.leaves(tree):
            self._unseen.pop(id(leaf), None)

    def release(self) -> Unseen:
        """Give up all claims, and return the arrays that there were any to."""
        unseen, self._unseen = self._unseen, {}
        return unseen


class Watched:
    """Base class of a solver whose arrays stay valid once they have been read, in whatever way."""

    _custody = Custody()  # of a solver that has none of its own yet, and so no arrays

    def _is_watched(self) -> bool:
        """Tell whether the iterates are plain attributes, and no subclass sees them assigned."""
        kind = type(self)
        has_properties = any(hasattr(getattr(kind, name, None), "__set__") for name in ITERATES)
        return not has_properties and kind.__setattr__ is object.__setattr__

    if not TYPE_CHECKING:  # or any misspelt attribute would pass

        def __getattribute__(self, name: str) -> object:
            if name not in _WATCHED:
                return super().__getattribute__(name)
            with self._custody.lock:
                value = super().__getattribute__(name)
                if name in _WHOLE:
                    self._custody.release()
                else:
                    self._custody.lend(value)
                return value


@contextmanager
def signals_held_back() -> Iterator[None]:
    """Run the handlers of Ctrl-C and of other signals only after the block."""
    if threading.current_thread() is not threading.main_thread():  # which alone runs them
        yield
        return
    handlers: dict[int, Callable[[int, FrameType | None], object]] = {}
    arrivals: dict[int, tuple[float, FrameType | None]] = {}

    def note(number: int, frame: FrameType | None) -> None:
        first, _ = arrivals.setdefault(number, (time.monotonic(), frame))
        if time.monotonic() - first > _PATIENCE:
            deliver(number)

    def deliver(number: int) -> None:
        if number in arrivals:
            handlers[number](number, arrivals.pop(number)[1])

    with ExitStack() as deliveries, ExitStack() as restorations:
        for number in _SIGNALS:
            if callable(handler := signal.getsignal(number)):
                handlers[number] = handler
                deliveries.callback(deliver, number)
                restorations.callback(signal.signal, number, handler)
                signal.signal(number, note)
        yield
