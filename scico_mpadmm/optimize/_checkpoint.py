"""The checkpoint file.

It is an ``.npz`` without pickles. ``header`` is a JSON string with the ``format``, its ``version``,
a description of the problem and the counters. A variable ``NAME`` is stored as the arrays
``NAME/0``, ``NAME/1``, ... of its leaves, and each column of statistics as ``history/I``.
"""

import json
import os
import warnings
import zipfile
import zlib
from typing import Any

import jax
import numpy as np

from .._core.problem import State
from .._core.start import EMPTY
from .._files import atomic_path
from ..rules import Auto
from ..rules._names import rule_name
from . import _identity
from ._attributes import Attributes
from ._penalties import parse_rho

_FORMAT, _VERSION = "scico-mpadmm checkpoint", 2


def save(solver: Attributes, path: Any) -> None:
    """Write the state of `solver`."""
    solver._setup.parts.suspect()
    problem, _, state = solver._gather()
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        **_identity.describe(solver, problem, state),
        "rule": rule_name(solver._rule),
        "x_step": problem.x.step.stored_as or type(problem.x.step).__name__,
        "since": int(state.since),
        "left_out": solver._tuning.left_out.tolist(),
        "itnum": int(solver.itnum) + solver._in_callback,
        "converged": solver.converged,
        "columns": list(solver.itstat_object.IterTuple._fields),
    }
    variables = _variables(solver) | {"memory": state.memory, "rows": state.rows}
    variables["acceleration"] = state.history
    if problem.x.step.stored_as:
        variables["x_memory"] = state.x_memory
    arrays = {"rho": solver._last_rho, "rho_history": solver.rho_history}
    for name, tree in variables.items():
        arrays |= {f"{name}/{i}": np.asarray(a) for i, a in enumerate(jax.tree.leaves(tree))}
    for name in (name for name, array in arrays.items() if array.dtype.hasobject):
        raise TypeError(f"Cannot save {name}: it must consist of arrays and numbers.")
    for i, column in enumerate(zip(*solver.history(), strict=True)):
        values = np.asarray([np.nan if v is None else np.asarray(v) for v in column])
        arrays[f"history/{i}"] = values.astype(str) if values.dtype.hasobject else values
    arrays["header"] = np.array(json.dumps(header))

    if hasattr(path, "write"):
        np.savez(path, **arrays)  # type: ignore[arg-type]
        return
    name = os.fspath(path)
    target = name if name.endswith(".npz") else f"{name}.npz"
    if not os.path.isdir(os.path.dirname(target) or "."):
        raise FileNotFoundError(f"Cannot write the checkpoint {target}: its folder does not exist.")
    with atomic_path(target) as scratch, open(scratch, "wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def load(solver: Attributes, path: Any, strict: bool) -> None:
    """Give `solver` the state in a file, or raise a ValueError and leave it as it was."""
    if not hasattr(path, "read") and not os.path.exists(path) and os.path.exists(f"{path}.npz"):
        path = f"{path}.npz"
    try:
        arrays = _read(path)
        with solver._all_or_nothing():
            if "header" in arrays:
                _restore(solver, arrays, strict)
            else:
                _restore_stock(solver, arrays)
    except KeyError as error:
        raise ValueError(
            f"Cannot load {path}: it is not an ADMM checkpoint (no {error})."
        ) from None
    except ValueError as error:
        raise ValueError(f"Cannot load {path}: {error}") from None


def _read(path: Any) -> dict[str, np.ndarray]:
    try:
        file = np.load(path, allow_pickle=False)
        if isinstance(file, np.ndarray):
            raise ValueError("it holds a single array")
        with file:
            pickled = ("opt_class", "history")  # in SCICO's checkpoints
            return {name: file[name] for name in file.files if name not in pickled}
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, NotImplementedError) as error:
        raise ValueError("it is truncated, damaged or not a checkpoint.") from error


def _restore(solver: Attributes, arrays: dict[str, np.ndarray], strict: bool) -> None:
    header = json.loads(str(arrays["header"]))
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError("it is not an ADMM checkpoint.")
    if header["version"] > _VERSION:
        raise ValueError(
            f"it has format version {header['version']}, and this release reads up to "
            f"{_VERSION}. Upgrade scico-mpadmm."
        )
    variables = {name: _take(arrays, name, like) for name, like in _variables(solver).items()}
    rho = parse_rho(arrays["rho"], len(solver._tuning.pins), solver._real)[0]
    solver._setup.parts.suspect()
    problem, _, fresh = solver._gather()
    difference, serious = _identity.compare(header, _identity.describe(solver, problem, fresh))
    if strict and (serious or header["rule"] != rule_name(solver._rule)):
        cause = f"is the state of another problem, {difference}"
        cause = cause if serious else f"was saved with the rule {header['rule']}"
        raise ValueError(f"it {cause}. Pass strict=False to start from it anyway.")

    history = arrays["rho_history"]
    x, z, u = variables["x"], variables["z_list"], problem.blocks(variables["u_list"])
    k, since = np.int32(len(history)), np.int32(header.get("since", 0) if strict else len(history))
    state = EMPTY._replace(x=x, z=z, u=u, k=k, since=since)
    if strict:
        if header["version"] == 1:
            _upgrade(header, arrays, solver._rule, fresh)
        same_step = header["x_step"] == problem.x.step.stored_as
        state = state._replace(
            memory=_take(arrays, "memory", fresh.memory, loose=True),
            rows=_take_if_alike(arrays, "rows", fresh.rows),
            x_memory=_take_if_alike(arrays, "x_memory", fresh.x_memory) if same_step else None,
            history=_take_if_alike(arrays, "acceleration", fresh.history),
        )
    stored = {name: arrays.get(f"history/{i}") for i, name in enumerate(header["columns"])}
    count = len(arrays.get("history/0", ()))
    row = solver.itstat_object.IterTuple
    columns = [[np.nan] * count if stored.get(n) is None else stored[n] for n in row._fields]
    records = [row(*values) for values in zip(*columns, strict=True)]

    solver.__dict__.update(variables)
    solver.rho_list, solver._last_rho, solver._last = rho.tolist(), rho, state
    solver.itnum, solver.converged = header["itnum"], header["converged"] and not difference
    solver._last_version -= bool(difference)  # so that the rule is told
    if strict:
        solver._tuning.left_out = np.array(header.get("left_out", solver._tuning.left_out))
    solver._rule = solver._rule if strict else None
    solver._rho_rows, solver.itstat_object.iterations = [history][: len(history)], records


def _upgrade(
    header: dict[str, Any], arrays: dict[str, np.ndarray], rule: Any, fresh: State
) -> None:
    """Bring the memories of version 1 into today's layout."""
    if isinstance(rule, Auto):
        # Of its last eight arrays, the schedule and the spent budget carry over.
        old = [arrays.pop(f"memory/{i}") for i in range(_count(arrays, "memory"))]
        memory = [*old[:-5], old[-1], fresh.memory.typical, fresh.memory.movement]
        arrays |= {f"memory/{i}": leaf for i, leaf in enumerate(map(np.asarray, memory))}
    if header["x_step"] == "PreconditionedStep":  # which did not yet keep a number of steps
        arrays[f"x_memory/{_count(arrays, 'x_memory')}"] = np.array(1, np.int32)


def _restore_stock(solver: Attributes, arrays: dict[str, np.ndarray]) -> None:
    variables = {}
    for name, like in _variables(solver).items():
        # SCICO stacks the entries of a list, and the blocks of a BlockArray, along leading axes.
        depth = isinstance(like, list) + isinstance(
            (like[0] if isinstance(like, list) else like).shape[0], tuple
        )
        stack = arrays[name].reshape(-1, *arrays[name].shape[depth:])
        variables[name] = _take({f"{name}/{i}": a for i, a in enumerate(stack)}, name, like)
    itnum = int(arrays["itnum"])
    warnings.warn(
        "This is a checkpoint of SCICO's ADMM: its history is pickled and was left out, and it "
        f"holds no penalty parameters, so its multipliers are taken to go with {solver.rho_list}.",
        stacklevel=4,
    )
    solver.__dict__.update(variables)
    solver._last_rho = parse_rho(solver.rho_list, len(solver._tuning.pins), solver._real)[0]
    solver.itnum, solver.converged, solver._last, solver._rule = itnum, False, None, None
    solver._rho_rows, solver.itstat_object.iterations = [], []


def _variables(solver: Attributes) -> dict[str, Any]:
    return {name: getattr(solver, name) for name in solver._state_variable_names()}


def _take(arrays: dict[str, np.ndarray], name: str, like: Any, loose: bool = False) -> Any:
    """Rebuild the variable `name` with the structure of `like`, and unless `loose` its type."""
    leaves, structure = jax.tree.flatten(like)
    stored = [arrays[f"{name}/{i}"] for i in range(_count(arrays, name))]

    def describe(values: list[Any]) -> list[str]:
        return [f"{'complex ' * np.iscomplexobj(v)}{np.shape(v)}" for v in values]

    if describe(stored) != describe(leaves) and not (loose and len(stored) == len(leaves)):
        raise ValueError(
            f"it is the state of another problem: its {name} has shapes "
            f"{', '.join(describe(stored))}, and the solver's {', '.join(describe(leaves))}."
        )
    if not loose:
        stored = [a.astype(np.asarray(b).dtype) for a, b in zip(stored, leaves, strict=True)]
    return jax.tree.unflatten(structure, jax.device_put(stored))


def _take_if_alike(arrays: dict[str, np.ndarray], name: str, like: Any) -> Any:
    """Rebuild a memory, unless it was saved with other options and so must start afresh."""
    try:
        return _take(arrays, name, like)
    except ValueError:
        return None


def _count(arrays: dict[str, np.ndarray], name: str) -> int:
    return sum(key.startswith(f"{name}/") for key in arrays)
