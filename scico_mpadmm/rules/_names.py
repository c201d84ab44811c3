"""From the ``penalty`` argument to a rule, which need not be a subclass of ``Rule``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from .._methods import keeps_up
from ._auto import Auto
from ._base import Fixed, Needs, Rule
from ._bbs import BBS, MpBBS
from ._rb import RB
from ._record import Iteration
from ._sra import SRA, MpSRA
from ._srb import SRB

Penalty = str | Rule | Callable[[Iteration], Any]

_RULES = {kind.__name__.lower(): kind for kind in (Auto, Fixed, RB, BBS, MpBBS, SRB, SRA, MpSRA)}
#: Such a rule may replace a start by the typical penalty, after a look at the first iterations.
_OF_AUTOMATIC_RULES = Needs(doubted_iterations=3, doubted_factor=30)


@dataclass(frozen=True)
class _Function(Rule):
    function: Callable[[Iteration], Any]

    def update(self, it: Iteration, memory: Any) -> tuple[Any, Any]:
        return self.function(it), memory


def as_rule(penalty: Any) -> Rule:
    """Return the rule that a name, an object or a function stands for."""
    if isinstance(penalty, str) and penalty.lower() in _RULES:
        return _RULES[penalty.lower()]()
    if isinstance(penalty, type):
        raise TypeError(f"penalty must be an instance, not a class: write {penalty.__name__}().")
    if hasattr(penalty, "init") and hasattr(penalty, "update"):
        return penalty
    if callable(penalty):
        return _Function(penalty)
    raise (ValueError if isinstance(penalty, str) else TypeError)(
        f"penalty must be one of {', '.join(map(repr, _RULES))}, a rules.Rule or a function; "
        f"got {penalty!r}."
    )


def is_automatic(rule: Rule) -> bool:
    """Tell whether `rule` leaves the rest of the algorithm to the optimizer."""
    return bool(getattr(rule, "automatic", False))


def needs_of(rule: Rule) -> Needs:
    """Return what `rule` asks of the optimizer."""
    needs = getattr(rule, "needs", None)
    if not isinstance(needs, Needs):
        needs = _OF_AUTOMATIC_RULES if is_automatic(rule) else Needs()
    if keeps_up(rule, "needs", "init") and keeps_up(rule, "needs", "renew"):
        return needs
    # A subclass's own methods may read what those of its base class do not.
    return replace(needs, starting_point=True)


def is_shipped(rule: Rule) -> bool:
    """Tell whether `rule` is one of ours, with plain numbers as its parameters."""
    if type(rule) not in _RULES.values():
        return False
    return all(isinstance(value, int | float) for value in vars(rule).values())


def rule_name(rule: Rule) -> str:
    """Name `rule` for messages and checkpoints."""
    subject: Any = rule.function if isinstance(rule, _Function) else rule
    return getattr(subject, "__name__", type(subject).__name__)
