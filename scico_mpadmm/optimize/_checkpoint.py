"""The checkpoint.

It is an `_archive` or, for sharded arrays, a `_shard_folder` with the same entries.

``header`` is a JSON string with the ``format``, its ``version``, a description of the problem and
the counters. Each column of statistics is stored as ``history/I``.

An entry that a reader can do without may be added within a version. So files of version 2
lack ``row_plans`` and ``z_memory``. Any other change needs a new version, and a migration.
"""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scico.numpy import BlockArray

from .._core import start
from .._core.state import State
from .._planning.plan import Plan
from .._steps.carried import CarryingStep, blank_memory, lean
from .._trees import real_type
from .._types import Array, PyTree
from ..rules import Blocks
from ..rules._auto import Memory as AutoMemory
from ..rules._names import rule_name
from ..rules._sketch import sketch
from . import _archive, _identity, _shard_folder
from ._archive import Arrays, Target, flattened, leaves, rebuilt
from ._arguments import parse_rho
from ._progress import Progress

_FORMAT = "scico-mpadmm checkpoint"
_VERSION = 4
#: For the first two versions, where the schedule ended in ``Auto``'s memory, and the spending was.
_KEPT_OF_AUTO = {1: (-5, -1), 2: (-3, -3)}

_Header = dict[str, Any]  # whatever JSON holds


class Contents(NamedTuple):
    """What a checkpoint holds, in the solver's terms.

    Attributes:
        variables: The iterates, by the names of their attributes.
        progress: The progress, with its plan and its state.
        itnum: The number of the next iteration.
        converged: Whether the last one met the tolerance.
        records: The statistics of each iteration.
        row: The named tuple that they are.
        describe: Returns the description of the problem, given whether it is for a folder.
    """

    variables: dict[str, PyTree]
    progress: Progress
    itnum: int
    converged: bool
    records: list[tuple[PyTree, ...]]
    row: type[NamedTuple]
    describe: Callable[[bool], _identity.Description]

    @property
    def plan(self) -> Plan:
        assert self.progress.plan is not None
        return self.progress.plan

    @property
    def state(self) -> State:
        assert self.progress.state is not None
        return self.progress.state


def save(target: Target, contents: Contents) -> None:
    """Write a checkpoint."""
    progress = contents.progress
    state = contents.state
    x_step = contents.plan.problem.x.step
    layout = contents.plan.problem.layout
    as_folder = _shard_folder.is_called_for(target, layout)
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **contents.describe(as_folder),
        "rule": rule_name(contents.plan.options.rule),
        "x_step": x_step.stored_as or type(x_step).__name__,
        "since": int(state.since),
        "left_out": progress.left_out.tolist(),
        "row_plans": _row_plans(contents.plan),
        "itnum": contents.itnum,
        "converged": contents.converged,
        "columns": list(contents.row._fields),
    }
    memories = {"memory": state.memory, "rows": state.rows, "acceleration": state.history}
    memories["audit"] = state.audit
    memories["z_memory"] = _lasting_z_memories(contents)
    if x_step.stored_as:
        memories["x_memory"] = state.x_memory
    arrays: Arrays = {"rho": np.asarray(progress.rho), "rho_history": progress.rho_history()}
    arrays["given_rho"] = np.asarray(progress.given)
    for name, variable in (contents.variables | memories).items():
        arrays |= flattened(name, variable)
    for i, column in enumerate(zip(*contents.records, strict=True)):
        values = np.asarray([np.nan if v is None else np.asarray(v) for v in column])
        arrays[f"history/{i}"] = values.astype(str) if values.dtype.hasobject else values
    arrays["header"] = np.array(json.dumps(header))
    if as_folder:
        _shard_folder.write(target, arrays, layout)
    else:
        _archive.write(target, arrays)
        _shard_folder.remove(target)


def _row_plans(plan: Plan) -> list[str]:
    """Describe how each operator's rows are weighted, which their stored weights do not show."""
    return [f"{rows.start is not None} {rows.axes} {rows.span}" for rows in plan.rows]


def _lasting_z_memories(contents: Contents) -> dict[int, PyTree]:
    """Return those that are more than a cache, by the number of their z."""
    pairs = enumerate(zip(contents.plan.problem.z, contents.state.z_memory, strict=True))
    return {i: memory for i, (sub, memory) in pairs if sub.step.stored_as}


def load(source: Target, current: Contents, strict: bool) -> Contents:
    """Return what takes the place of a solver's `current` contents, or raise a ValueError."""
    is_folder = _shard_folder.exists(source)
    source = source if is_folder else _archive.located(source)
    layout = current.plan.problem.layout
    try:
        arrays = _shard_folder.read(source, layout) if is_folder else _archive.read(source)
        if "header" in arrays:
            return _from_ours(arrays, current, strict, is_folder)
        return _from_scicos(arrays, current)
    except KeyError as error:
        raise ValueError(
            f"Cannot load {source}: it is not an ADMM checkpoint (no {error})."
        ) from None
    except ValueError as error:
        raise ValueError(f"Cannot load {source}: {error}") from None


def _from_ours(arrays: Arrays, current: Contents, strict: bool, is_folder: bool) -> Contents:
    header = _header(arrays)
    variables = {
        name: rebuilt(name, leaves(arrays, name), like) for name, like in current.variables.items()
    }
    real = real_type(current.state.rho)
    stored_rho = parse_rho(arrays["rho"], len(current.progress.rho), real)
    difference = _identity.compare(header, current.describe(is_folder))  # type: ignore[arg-type]
    if strict:
        _require_same_run(header, current.plan, difference)

    rho = _penalties(stored_rho, current, strict)
    same_rho = bool((rho == stored_rho).all())
    u = current.plan.problem.blocks(variables["u_list"])
    if not same_rho:  # the unscaled multipliers stay
        u = u * (stored_rho / rho).astype(real)
        variables["u_list"] = list(u)

    history = np.asarray(arrays["rho_history"])
    k = np.int32(len(history))
    state = State(
        variables["x"], variables["z_list"], variables["z_list_old"], u, rho, k=k, since=k
    )
    progress = replace(
        current.progress,
        rho=rho,
        rho_rows=(history,) if len(history) else (),
        stale=bool(difference.words),  # so that the rule is told
    )
    if strict:
        state = _with_memories(state, header, arrays, current)
        progress = replace(progress, left_out=np.array(header.get("left_out", progress.left_out)))
        progress = replace(progress, given=_given(arrays, current))
    else:
        progress = replace(progress, rule=None)
    return current._replace(
        variables=variables,
        progress=progress.at(state),
        itnum=header["itnum"],
        converged=header["converged"] and same_rho and not difference.words,
        records=_records(header, arrays, current.row),
    )


def _header(arrays: Arrays) -> _Header:
    header = json.loads(str(arrays["header"]))
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError("it is not an ADMM checkpoint.")
    if header["version"] > _VERSION:
        raise ValueError(
            f"it has format version {header['version']}, and this release reads up to "
            f"{_VERSION}. Upgrade scico-mpadmm."
        )
    return header


def _require_same_run(header: _Header, plan: Plan, difference: _identity.Difference) -> None:
    advice = "Pass strict=False to start from it anyway."
    if difference.serious:
        raise ValueError(f"it is the state of another problem, {difference.words}. {advice}")
    if header["rule"] != rule_name(plan.options.rule):
        raise ValueError(f"it was saved with the rule {header['rule']}. {advice}")


def _penalties(stored: Array, current: Contents, strict: bool) -> np.ndarray:
    """Return the stored penalties, as far as the solver's own options and model allow them.

    One that is pinned or a denoiser's stays. In a warm start, so does any other that would change
    the minimizer.
    """
    plan = current.plan
    kept = plan.given if strict else plan.held
    real = current.state.rho.dtype
    lower, upper = plan.options.bounds
    # A penalty that has reached a bound is stored as the iteration has rounded that.
    inside = (stored.astype(real) >= lower.astype(real)) & (
        stored.astype(real) <= upper.astype(real)
    )
    allowed = np.where(inside, stored, np.clip(stored, lower, upper))
    return np.where(kept, current.progress.rho, allowed)


def _given(arrays: Arrays, current: Contents) -> np.ndarray:
    """Return the penalties that the user had last given, as far as the file tells them."""
    return _penalties(arrays.get("given_rho", current.progress.given), current, strict=True)


def _with_memories(state: State, header: _Header, arrays: Arrays, current: Contents) -> State:
    """Add the stored memories. One that was saved with other options starts afresh."""
    fresh = current.state
    names = "memory", "rows", "x_memory", "z_memory", "acceleration", "audit"
    stored = {name: leaves(arrays, name) for name in names}
    if header["version"] < 3:
        _upgrade_to_3(stored, header, state.rho, current)
    if header["version"] < 4:
        stored["memory"] = _upgraded_to_4(stored["memory"], fresh.memory)

    def if_alike(name: str, like: PyTree) -> PyTree:
        return rebuilt(name, stored[name], like) if _archive.fits(stored[name], like) else None

    same_step = header["x_step"] == current.plan.problem.x.step.stored_as
    row_plans = _row_plans(current.plan)
    same_rows = header.get("row_plans", row_plans) == row_plans
    rows = if_alike("rows", fresh.rows) if same_rows else None
    z_memories = if_alike("z_memory", _lasting_z_memories(current)) or {}
    first = start.z_memories(current.plan.problem, fresh)
    return state._replace(
        since=np.int32(header.get("since", 0)),
        memory=rebuilt("memory", stored["memory"], fresh.memory, loose=True),
        rows=rows or (),
        z_memory=[z_memories.get(i, memory) for i, memory in enumerate(first)],
        x_memory=if_alike("x_memory", fresh.x_memory) if same_step else None,
        history=if_alike("acceleration", fresh.history),
        audit=if_alike("audit", fresh.audit),
    )


def _upgrade_to_3(
    stored: dict[str, list[Array]], header: _Header, rho: Array, current: Contents
) -> None:
    """Bring the memories of version 1 or 2 into the layout of version 3."""
    if header["x_step"] == CarryingStep.stored_as:
        steps = [np.array(1, np.int32)] if header["version"] == 1 else []
        stored["x_memory"] = _carried([*stored["x_memory"], *steps], current)
    memory = current.state.memory
    if isinstance(memory, AutoMemory):
        # The last iterates, the schedule and the spent budget carry over. The rest is new.
        end, spent = _KEPT_OF_AUTO[header["version"]]
        found = np.asarray(rho, memory.found.dtype)
        new = np.asarray(memory.change), found, np.asarray(memory.typical)
        kept = stored["memory"][:end]
        if not current.plan.problem.per_row:
            kept = [np.asarray(sketch(array)) for array in kept]
        stored["memory"] = [*kept, stored["memory"][spent], *new]
    elif _holds_autos(memory):  # a user's rule, which starts afresh
        stored["memory"] = [np.asarray(leaf) for leaf in jax.tree.leaves(_unanchored(memory))]


def _upgraded_to_4(stored: list[Array], like: PyTree) -> list[Array]:
    """Add to each memory of ``Auto`` where z has been, taken as zero, as those versions did."""
    if not _holds_autos(like):
        return stored
    memory = rebuilt("memory", stored, _unanchored(like), loose=True)
    anchored = _map_autos(lambda auto: auto._replace(first=auto.Bz * 0, anchor=auto.Bz * 0), memory)
    return [np.asarray(leaf) for leaf in jax.tree.leaves(anchored)]


def _unanchored(memory: PyTree) -> PyTree:
    return _map_autos(lambda auto: auto._replace(first=Blocks([]), anchor=Blocks([])), memory)


def _map_autos(change: Callable[[AutoMemory], AutoMemory], memory: PyTree) -> PyTree:
    return jax.tree.map(lambda v: change(v) if _is_autos(v) else v, memory, is_leaf=_is_autos)


def _is_autos(node: object) -> bool:
    return isinstance(node, AutoMemory)


def _carried(stored: list[Array], current: Contents) -> list[Array]:
    """Drop from a memory of CG the images that it now computes when it needs them."""
    sub = current.plan.problem.x
    state = current.state
    forms = sub.forms(list(state.u), [1.0] * len(sub.ops))
    whole = blank_memory(forms, state.x)
    if not _archive.fits(stored, whole):
        return stored
    memory = jax.tree.unflatten(jax.tree.structure(whole), stored)
    return jax.tree.leaves(lean(forms, memory))


def _holds_autos(memory: PyTree) -> bool:
    """Tell whether a rule keeps a memory of ``Auto`` in its own, or is ``Auto``."""
    return any(map(_is_autos, jax.tree.leaves(memory, is_leaf=_is_autos)))


def _records(header: _Header, arrays: Arrays, row: type[NamedTuple]) -> list[tuple[PyTree, ...]]:
    """Return the statistics in the solver's own columns, with NaN in those that were not stored."""
    stored = dict(zip(header["columns"], leaves(arrays, "history"), strict=False))
    missing = [np.nan] * len(arrays.get("history/0", ()))
    columns = [stored.get(name, missing) for name in row._fields]
    return [row._make(values) for values in zip(*columns, strict=True)]


def _from_scicos(arrays: Arrays, current: Contents) -> Contents:
    variables = {
        name: rebuilt(name, _unstacked(arrays[name], like), like)
        for name, like in current.variables.items()
    }
    itnum = int(arrays["itnum"])
    rho = current.progress.rho.tolist()
    warnings.warn(
        "This is a checkpoint of SCICO's ADMM: its history is pickled and was left out, and it "
        f"holds no penalty parameters, so its multipliers are taken to go with {rho}.",
        stacklevel=4,
    )
    progress = replace(current.progress, state=None, rule=None, rho_rows=())
    return current._replace(
        variables=variables, progress=progress, itnum=itnum, converged=False, records=[]
    )


def _unstacked(stack: Array, like: PyTree) -> list[Array]:
    """Undo SCICO's stacking of the entries of a list, and of the blocks of a BlockArray."""
    leading = 0
    if isinstance(like, list):
        leading += 1
        like = like[0]
    if isinstance(like, BlockArray):
        leading += 1
    return list(stack.reshape(-1, *stack.shape[leading:]))
