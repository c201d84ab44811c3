"""What a Python function can refer to and assign, read off its instructions."""

import dis
import functools
import sys
from collections.abc import Iterator
from types import CodeType
from typing import NamedTuple

#: Those whose instructions have been gone through. Another may give old names new meanings.
_KNOWN_PYTHONS = [("cpython", 3, minor) for minor in (11, 12, 13, 14)]
_LOADS_A_VARIABLE = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
_LOADS_AN_ATTRIBUTE = "LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"
_STORES_AN_ITEM = "STORE_SUBSCR", "DELETE_SUBSCR", "STORE_SLICE"
#: How the names begin of the instructions that are read here, or that stay within the call.
_KNOWN_INSTRUCTIONS = (
    *(*_LOADS_A_VARIABLE, *_LOADS_AN_ATTRIBUTE, *_STORES_AN_ITEM, "IMPORT_NAME"),
    *(
        f"{action}_{place}"
        for action in ("LOAD", "STORE", "DELETE")
        for place in ("ATTR", "DEREF", "FAST", "GLOBAL", "NAME")
    ),
    *("LOAD_ASSERTION_ERROR", "LOAD_BUILD_CLASS", "LOAD_CLASSDEREF", "LOAD_CLOSURE", "LOAD_CONST"),
    *("LOAD_FROM_DICT_OR_DEREF", "LOAD_LOCALS", "MAKE_", "SET_", "SETUP_ANNOTATIONS"),
    *("LOAD_COMMON_CONSTANT", "LOAD_SMALL_INT", "LOAD_SPECIAL", "NOT_TAKEN"),
    *("BINARY_", "UNARY_", "COMPARE_OP", "CONTAINS_OP", "IS_OP", "TO_BOOL", "MATCH_", "GET_"),
    *("BUILD_", "DICT_", "LIST_", "MAP_ADD", "UNPACK_", "FORMAT_", "CONVERT_VALUE"),
    *("CALL", "PRECALL", "KW_NAMES", "RETURN_", "RESUME", "YIELD_VALUE", "SEND", "FOR_ITER"),
    *("JUMP_", "POP_", "PUSH_", "END_", "COPY", "SWAP", "NOP", "EXTENDED_ARG"),
    *("BEFORE_WITH", "WITH_EXCEPT_START", "CHECK_", "CLEANUP_THROW", "RAISE_VARARGS", "RERAISE"),
)
#: The names by which containers and NumPy arrays are changed in place.
MUTATORS = frozenset(
    {
        *("add", "append", "appendleft", "clear", "copyto", "discard", "extend", "extendleft"),
        *("fill", "insert", "out", "pop", "popitem", "popleft", "put", "remove", "reverse"),
        *("rotate", "setdefault", "sort", "update"),
    }
)


class Uses(NamedTuple):
    """The names that a function, and those defined inside it, use.

    Attributes:
        paths: Each global variable, with the attributes that are taken of it in a row.
        attributes: All attributes that it reads, and its strings, which may name more.
        imports: The modules that it imports.
        assigned_attributes: The attributes that it assigns or deletes.
        assigns_variables: Whether it assigns a global variable, or one of an enclosing function.
        mutates: Whether it changes any container or array in place, even one of its own.
        loops: Whether it has a loop of any kind.
        unknown: What in its code cannot be read, or ``""``. The rest then assumes the worst.
    """

    paths: frozenset[tuple[str, ...]]
    attributes: frozenset[str]
    imports: frozenset[str]
    assigned_attributes: frozenset[str]
    assigns_variables: bool
    mutates: bool
    loops: bool
    unknown: str = ""


@functools.lru_cache(maxsize=4096)
def uses(code: CodeType) -> Uses:
    """Return what the function with this code uses."""
    codes = list(_with_inner_functions(code))
    strings = {text for each in codes for text in _strings(each.co_consts)}
    major, minor = sys.version_info[:2]
    if (sys.implementation.name, major, minor) not in _KNOWN_PYTHONS:
        return _at_most(codes, strings, f"the bytecode of Python {major}.{minor}")
    steps = [step for each in codes for step in dis.get_instructions(each)]
    for step in steps:
        if not step.opname.startswith(_KNOWN_INSTRUCTIONS):
            return _at_most(codes, strings, f"the instruction {step.opname}")

    def names(*operations: str) -> frozenset[str]:
        return frozenset(step.argval for step in steps if step.opname in operations)

    attributes = names(*_LOADS_AN_ATTRIBUTE)
    enclosing = names("STORE_DEREF", "DELETE_DEREF").intersection(code.co_freevars)
    in_place = any(map(_works_in_place, steps))
    return Uses(
        paths=frozenset(_paths(steps)),
        attributes=attributes | strings,
        imports=names("IMPORT_NAME"),
        assigned_attributes=names("STORE_ATTR", "DELETE_ATTR"),
        assigns_variables=bool(enclosing or names("STORE_GLOBAL", "DELETE_GLOBAL")),
        mutates=in_place or not MUTATORS.isdisjoint(attributes | strings),
        loops=any("JUMP_BACKWARD" in step.opname for step in steps),
    )


def _at_most(codes: list[CodeType], strings: set[str], unknown: str) -> Uses:
    """Take code that cannot be read to use each of its names in every way."""
    names = frozenset(name for code in codes for name in code.co_names)
    return Uses(
        paths=frozenset((name,) for name in names),
        attributes=names | strings,
        imports=names,
        assigned_attributes=names,
        assigns_variables=True,
        mutates=True,
        loops=True,
        unknown=unknown,
    )


def _works_in_place(step: dis.Instruction) -> bool:
    augmented = step.opname == "BINARY_OP" and step.argrepr.endswith("=")  # such as +=
    return augmented or step.opname in _STORES_AN_ITEM


def _with_inner_functions(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_functions(constant)


def _strings(constants: tuple[object, ...]) -> Iterator[str]:
    for constant in constants:
        if isinstance(constant, tuple):  # such as the keywords of a call
            yield from _strings(constant)
        elif isinstance(constant, str) and constant.isidentifier():
            yield constant


def _paths(steps: list[dis.Instruction]) -> Iterator[tuple[str, ...]]:
    path: list[str] = []
    for step in steps:
        if path and step.opname in _LOADS_AN_ATTRIBUTE:
            path.append(step.argval)
        elif step.opname != "EXTENDED_ARG":
            if path:
                yield tuple(path)
            path = [step.argval] if step.opname in _LOADS_A_VARIABLE else []
