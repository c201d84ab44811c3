"""Which functions are traced, and when they are traced again."""

import random

import numpy as np
import pytest

from scico_mpadmm._tracing import bytecode, reach
from scico_mpadmm._tracing.part import Part, Plain, Request
from scico_mpadmm._tracing.parts import Parts
from scico_mpadmm._tracing.vetting import Mode

X = np.float32([1, 2])


def call(function, x):
    return function(x)


def part_of(parts, function, counted=False):
    parts.suspect()
    return parts.part(Request("it", function, call, (X,), counted=counted))


class Weighted:
    weight = 2.0

    def __call__(self, x):
        return self.weight * x


class Counting:
    def __init__(self, after=0):
        self.calls, self.after = 0, after

    def __call__(self, x):
        if self.after == 0:
            self.calls += 1
        return x


def test_a_part_stays_the_same_object_until_its_function_changes():
    parts, function = Parts(Mode()), Weighted()
    first = part_of(parts, function)
    assert part_of(parts, function) is first
    function.weight = 3.0
    assert part_of(parts, function)(X).tolist() == [3, 6] and first(X).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * random.random(), "may have side effects or state"),
        (lambda x: print(x) or x, "uses print"),
        (lambda x: breakpoint() or x, "uses breakpoint"),
        (lambda x: np.sort(x), "cannot be traced"),
        (Counting(), "has side effects"),
    ],
)
def test_what_a_trace_would_lose_runs_as_plain_python(function, reason):
    part = part_of(Parts(Mode()), function)
    assert isinstance(part, Plain) and reason in part.obstacle


def test_a_counted_function_is_judged_by_the_callers_own_calls():
    parts, counting, harmless = Parts(Mode()), Counting(), Counting(after=5)
    for _ in range(3):
        part_of(parts, counting, counted=True)(X)
    assert counting.calls == 3
    assert part_of(parts, harmless, counted=True).on_trial
    part_of(parts, harmless, counted=True)(X)
    assert isinstance(part_of(parts, harmless, counted=True), Part)


def test_a_trace_gives_way_to_its_function_on_request():
    parts, function = Parts(Mode()), Weighted()
    plain, number = parts.untraced([part_of(parts, function), 1.0], "asked")
    function.weight = 5.0
    assert plain.obstacle == "asked" and plain(X).tolist() == [5, 10] and number == 1


@pytest.mark.parametrize(
    ("known", "reason"),
    [("_KNOWN_PYTHONS", "the bytecode of Python 3."), ("_KNOWN_INSTRUCTIONS", "the instruction")],
)
def test_code_that_cannot_be_read_runs_as_plain_python(known, reason, monkeypatch):
    monkeypatch.setattr(bytecode, known, ())
    monkeypatch.setattr(bytecode, "uses", bytecode.uses.__wrapped__)
    monkeypatch.setattr(reach, "uses", bytecode.uses)
    part = part_of(Parts(Mode()), Weighted())
    assert isinstance(part, Plain) and reason in part.obstacle
    assert part(X).tolist() == [2, 4]
