"""Compiling a function of a problem, where that gives the same result as running it."""

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax

from ._lift import Lifted

_PROGRAMS_KEPT = 32
_COMPILATIONS_ALLOWED = (
    5  # for one function and solver; past that, compiling costs more than it saves
)

_programs: OrderedDict[Hashable, Any] = OrderedDict()  # a program, or why there can be none
_lock = threading.Lock()
_current = threading.local()


class NotCompiled(Exception):
    """The function has not been run; the message says why it was not compiled."""


class _TraceFailed(Exception):
    pass


class Compiler:
    """Runs functions ``function(problem, *arrays)`` for one solver.

    Programs are shared by all solvers whose problems differ only in their arrays and weights.

    Args:
        jit: ``"auto"`` compiles the user's code once a plain call has shown it to have no side
            effects, ``True`` takes that on trust, and ``False`` compiles nothing.
    """

    def __init__(self, jit: bool | str) -> None:
        self.jit = jit
        self._compilations: Counter[Hashable] = Counter()
        self._tried: set[Any] = set()
        self._stateful: dict[Any, str] = {}

    def compiled(self, function: Callable[..., Any], problem: Any, *args: Any) -> Any:
        """Run `function` compiled, or raise :class:`NotCompiled`."""
        if not self.jit:
            raise NotCompiled("jit=False was given")
        return self._run(function, Lifted(problem), problem, args)

    def call(self, function: Callable[..., Any], problem: Any, *args: Any) -> Any:
        """Run `function` compiled if possible, and as plain Python if not."""
        if not self.jit:
            return function(problem, *args)
        lifted = Lifted(problem)
        untried = [code for code in lifted.watcher.user_code if code not in self._tried]
        try:
            return self._run(function, lifted, problem, args)
        except NotCompiled:
            pass
        result = function(problem, *args)
        if untried and Lifted(problem).key != lifted.key:
            reason = f"{untried[0].__qualname__} has side effects, which compiling would drop"
            self._stateful.update(dict.fromkeys(untried, reason))
        self._tried.update(untried)
        return result

    def _run(self, function: Callable[..., Any], lifted: Lifted, problem: Any, args: Any) -> Any:
        if self.jit == "auto":
            self._vet(lifted)
        types = tuple(getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(args))
        key = function, lifted.key, types
        with _lock:
            program = _programs.get(key)
        if isinstance(program, str):
            raise NotCompiled(program)
        new = program is None
        if program is None:
            if self.jit == "auto" and self._compilations[function] >= _COMPILATIONS_ALLOWED:
                raise NotCompiled("the problem keeps changing in ways that need a new compilation")
            self._compilations[function] += 1
            program = _program(function)
        _current.lifted = lifted
        if new:
            lifted.derive_adjoints()
        try:
            result = program(lifted.leaves, *args)
        except _TraceFailed as failure:
            _keep(key, str(failure))
            raise NotCompiled(str(failure)) from failure.__cause__
        finally:
            _current.lifted = None
        # Tracing may itself have changed something watched, such as a count of calls.
        _keep((function, Lifted(problem).key, types) if new else key, program)
        return result

    def _vet(self, lifted: Lifted) -> None:
        if lifted.watcher.obstacle:
            raise NotCompiled(lifted.watcher.obstacle)
        for code in lifted.watcher.user_code:
            if code in self._stateful:
                raise NotCompiled(self._stateful[code])
            if code not in self._tried:
                raise NotCompiled(
                    f"{code.__qualname__} is first run once to check for side effects"
                )


def _program(function: Callable[..., Any]) -> Callable[..., Any]:
    def traced(leaves: list[Any], *args: Any) -> Any:
        # Taken from the caller rather than closed over: the first problem may have changed since.
        try:
            with _current.lifted.rebuilt(leaves) as problem:
                return function(problem, *args)
        except Exception as error:
            detail = str(error).strip().partition("\n")[0]
            raise _TraceFailed(f"it cannot be traced ({type(error).__name__}: {detail})") from error

    traced.__name__ = function.__name__
    return jax.jit(traced)


def _keep(key: Hashable, program: Any) -> None:
    with _lock:
        _programs[key] = program
        _programs.move_to_end(key)
        while len(_programs) > _PROGRAMS_KEPT:
            _programs.popitem(last=False)
