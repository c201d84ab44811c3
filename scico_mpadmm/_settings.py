"""JAX's checking options, which are meant for the user's code and would trip over the solver's.

The solver marks what is unknown by NaN and what is unbounded by infinity, and multiplies complex
arrays by real penalties. So it works with those checks off, and puts them back for the user's code.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import jax

_Settings = dict[str, bool | str]
_LENIENT: _Settings = {
    "debug_nans": False,
    "debug_infs": False,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
}
_users: ContextVar[_Settings | None] = ContextVar("users_settings", default=None)


@contextmanager
def solvers_settings() -> Iterator[None]:
    """Turn the checks off in a block or, as a decorator, in a function."""
    current = {name: getattr(jax, name).value for name in _LENIENT}
    if current == _LENIENT:
        yield
        return
    with _switched(_LENIENT, set_aside=current):
        yield


@contextmanager
def users_settings() -> Iterator[None]:
    """Put back the checks that :func:`solvers_settings` has turned off."""
    with _switched(_users.get() or {}, set_aside=None):
        yield


def user_debugs_nans() -> bool:
    """Tell whether :func:`solvers_settings` has turned off the user's ``jax_debug_nans``."""
    return bool((_users.get() or {}).get("debug_nans"))


@contextmanager
def _switched(settings: _Settings, set_aside: _Settings | None) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_users.reset, _users.set(set_aside))
        for name, value in settings.items():
            stack.enter_context(getattr(jax, name)(value))
        yield
