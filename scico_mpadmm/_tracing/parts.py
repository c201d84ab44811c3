"""Keeping the parts of a problem, and tracing them again when they may have changed."""

from collections import Counter
from dataclasses import dataclass

import jax

from .._trees import same, types_of
from .._types import PyTree
from .domain import Continued
from .part import Part, Plain, Request, trace
from .split import Substitute
from .trial import Trial
from .vetting import Mode, Vetted, vet

_CHANGES_ALLOWED = 5  # of one part's template; past that, compiling costs more than it saves


@dataclass
class _Entry:
    request: Request  # without its examples
    substitute: Substitute | None
    types: object  # of the examples
    vetted: Vetted
    stamp: int  # when it was last found to hold

    def answers(self, request: Request, substitute: Substitute | None) -> bool:
        """Tell whether this is the part asked for, but perhaps for the types of its arguments."""
        same_way = self.request.differentiable == request.differentiable
        same_way &= self.request.layout == request.layout
        return same_way and self.substitute is substitute and self.request.has_function_of(request)


class Parts:
    """The parts of one solver's problem.

    Attributes:
        mode: How they are traced.
    """

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        self._entries: dict[str, _Entry] = {}
        self._changes: Counter[str] = Counter()
        self._stamp = 0
        self._retry_before = 0

    def part(self, request: Request) -> Part | Plain:
        """Return a function as it is now: the same object, for as long as it has not changed."""
        request = request._replace(layout=self.mode.layout)
        if self.mode.transformed:
            request = request._replace(differentiable=True)
        old = self._entries.get(request.name)
        if old and not old.answers(request, self.mode.substitute):
            old = None
        if old and old.stamp == self._stamp:
            return old.vetted.part
        types = types_of(request.examples)
        if old and old.types != types:
            old = None
        if old and self._holds(old, request):
            old.stamp = self._stamp
            return old.vetted.part

        vetted = vet(request, self.mode, self._earlier_trial(request), first=old is None)
        vetted = vetted._replace(part=self._successor(old, vetted.part, request))
        kept = request._replace(examples=())
        self._entries[request.name] = _Entry(kept, self.mode.substitute, types, vetted, self._stamp)
        return vetted.part

    def suspect(self) -> None:
        """Note that the user's code has run, so that any part may have changed."""
        self._stamp += 1

    def retry(self) -> None:
        """Give the plain parts another chance, as the user may have mended them."""
        self.suspect()
        self._retry_before = self._stamp

    def last(self, name: str, owner: object) -> Part | Plain | None:
        """Return a part as it last was, for a use in which a change cannot affect the result."""
        entry = self._entries.get(name)
        if entry and entry.request.owner is owner:
            return entry.vetted.part
        return None

    def kinds(self, part: object) -> set[type]:
        """Return the classes of SCICO's objects that `part` can reach."""
        entry = self._entry_of(part)
        return entry.vetted.reach.kinds if entry else set()

    def is_users(self, part: object) -> bool:
        """Tell whether `part` can reach any of the user's code."""
        entry = self._entry_of(part)
        return bool(entry and entry.vetted.reach.culprit)

    def may_loop(self, part: object) -> bool:
        """Tell whether `part` can reach a loop in the user's code, or is not known."""
        entry = self._entry_of(part)
        return entry is None or entry.vetted.reach.may_loop

    def reach_placeholders(self) -> bool:
        """Tell whether the code of any part can reach one of JAX's placeholders."""
        return any(entry.vetted.reach.has_placeholders for entry in self._entries.values())

    def substituted(self) -> list[str]:
        """Name the parts in which a faster operation has been substituted."""
        return [name for name, entry in self._entries.items() if entry.vetted.substituted]

    def untraced(self, tree: PyTree, obstacle: str) -> PyTree:
        """Put the functions themselves in the place of the traces in `tree`.

        Those traces stay that are more than their function: a continuation, and a faster form of
        code that is not the user's.
        """

        def original(node: object) -> object:
            entry = self._entry_of(node) if isinstance(node, Part) else None
            if entry is None or (entry.vetted.substituted and not entry.vetted.reach.culprit):
                return node
            return Plain(entry.request.call, obstacle)

        return jax.tree.map(original, tree, is_leaf=lambda node: isinstance(node, Part | Continued))

    def _entry_of(self, part: object) -> _Entry | None:
        return next((entry for entry in self._entries.values() if entry.vetted.part is part), None)

    def _holds(self, entry: _Entry, request: Request) -> bool:
        part, reach, trial, _ = entry.vetted
        if isinstance(part, Plain):
            trial_is_over = part.function is trial and not part.on_trial
            return entry.stamp >= self._retry_before and not trial_is_over
        if reach.snapshot.changed():
            return False
        if reach.sealed:
            return True
        # The code can reach what it could when it was vetted, so it need not be vetted again.
        try:
            return same(trace(request, self.mode.substitute), part)
        except Exception:
            return False

    def _earlier_trial(self, request: Request) -> Trial | None:
        """Return a finished trial of this function, which parts with other arguments share."""
        for entry in self._entries.values():
            trial = entry.vetted.trial
            if trial is None or not entry.request.has_function_of(request):
                continue
            # Another trial is worth having only if it takes no calls of its own.
            retried = request.counted and entry.stamp < self._retry_before
            if trial.passed or (trial.failed and not retried):
                return trial
        return None

    def _successor(self, old: _Entry | None, new: Part | Plain, request: Request) -> Part | Plain:
        """Return `new`, or the old object if they are alike, so that no change is seen."""
        previous = old.vetted.part if old else None
        if isinstance(new, Plain):
            if not isinstance(previous, Plain):
                return new
            vars(previous).update(vars(new))
            return previous
        if previous is not None and same(new, previous):
            return previous
        if last := self._entries.get(request.name):
            known = isinstance(last.vetted.part, Part) and last.vetted.part.template == new.template
            self._changes[request.name] += not known
        if self._changes[request.name] > _CHANGES_ALLOWED and not self.mode.trusting:
            reason = f"{request.name} keeps changing in ways that need a new compilation"
            return Plain(request.call, reason)
        return new
