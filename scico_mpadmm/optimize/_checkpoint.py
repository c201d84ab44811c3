"""The checkpoint file.

Version 1 is an ``.npz`` without pickles. ``header`` is a JSON string with the ``format``, its
``version``, a description of the problem and the counters. A variable ``NAME`` is stored as the
arrays ``NAME/0``, ``NAME/1``, ... of its leaves, and each column of statistics as ``history/I``.
"""

from __future__ import annotations

import json
import os
import warnings
import zipfile
import zlib
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from scico.loss import Loss

from .._files import atomic_path
from ..rules._names import rule_name
from ._penalties import parse_rho

if TYPE_CHECKING:
    from ._optimizer import AdaptiveADMM

_FORMAT, _VERSION = "scico-mpadmm checkpoint", 1


def save(solver: AdaptiveADMM, path: Any) -> None:
    """Write the state of `solver`."""
    problem, _, state = solver._gather()
    header = {
        "format": _FORMAT,
        "version": _VERSION,
        "parts": _parts(solver),
        "data": [solver._first_data, sketch_data(solver)],
        "rule": rule_name(solver._rule),
        "x_step": type(problem.x.step).__name__,
        "itnum": int(solver.itnum) + solver._in_callback,
        "converged": solver.converged,
        "columns": list(solver.itstat_object.IterTuple._fields),
    }
    variables = _variables(solver) | {"memory": state.memory, "peaks": state.peaks}
    if problem.x.step.stateful:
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


def load(solver: AdaptiveADMM, path: Any, strict: bool) -> None:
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


def sketch_data(solver: AdaptiveADMM) -> list[list[float]]:
    """Summarise the data of each loss and right-hand side by its norm and a few projections."""
    losses = [f.y for f in (solver.f, *solver.g_list) if isinstance(f, Loss)]
    sketches = []
    for leaf in jax.tree.leaves([losses, getattr(solver, "c_list", [])]):
        values = np.nan_to_num(np.ravel(np.asarray(leaf)), posinf=0, neginf=0)
        values = (values.real + values.imag).astype(float)
        signs = np.random.RandomState(0).randint(0, 2, (3, values.size), np.int8) * 2 - 1
        sketches.append([float(np.linalg.norm(values)), *(float(s @ values) for s in signs)])
    return sketches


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


def _restore(solver: AdaptiveADMM, arrays: dict[str, np.ndarray], strict: bool) -> None:
    header = json.loads(str(arrays["header"]))
    if not isinstance(header, dict) or header.get("format") != _FORMAT:
        raise ValueError("it is not an ADMM checkpoint.")
    if header["version"] > _VERSION:
        raise ValueError(
            f"it has format version {header['version']}, and this release reads up to "
            f"{_VERSION}. Upgrade scico-mpadmm."
        )
    variables = {name: _take(arrays, name, like) for name, like in _variables(solver).items()}
    rho = parse_rho(arrays["rho"], sum(solver._sizes), solver._real)
    problem, _, fresh = solver._gather()
    same_rule = header["rule"] == rule_name(solver._rule)
    if strict:
        advice = "Pass strict=False to start from it anyway."
        if header["parts"] != _parts(solver):
            parts = ", ".join(header["parts"])
            raise ValueError(f"it is the state of another problem, made of {parts}. {advice}")
        ours = solver._first_data, sketch_data(solver)
        if not any(_alike(saved, now) for saved in header["data"] for now in ours):
            raise ValueError(f"it is the state of another problem, with other data. {advice}")
        if not same_rule:
            raise ValueError(f"it was saved with the rule {header['rule']}. {advice}")

    history = arrays["rho_history"]
    same_step = problem.x.step.stateful and header["x_step"] == type(problem.x.step).__name__
    state = fresh._replace(
        x=variables["x"],
        u=problem.blocks(variables["u_list"]),
        k=np.int32(len(history)),
        peaks=_take(arrays, "peaks", fresh.peaks) if strict else np.zeros_like(fresh.peaks),
        x_memory=_take(arrays, "x_memory", fresh.x_memory) if same_step and strict else None,
        memory=_take(arrays, "memory", fresh.memory, loose=True) if strict else None,
    )
    stored = {name: arrays.get(f"history/{i}") for i, name in enumerate(header["columns"])}
    count = len(arrays.get("history/0", ()))
    row = solver.itstat_object.IterTuple
    columns = [[np.nan] * count if stored.get(n) is None else stored[n] for n in row._fields]
    records = [row(*values) for values in zip(*columns, strict=True)]

    solver._assign(variables)
    solver.rho_list, solver._last_rho, solver._last = rho.tolist(), rho, state
    solver.itnum, solver.converged = header["itnum"], header["converged"]
    solver._rule = solver._rule if strict else None
    solver._rho_rows, solver.itstat_object.iterations = [history][: len(history)], records


def _restore_stock(solver: AdaptiveADMM, arrays: dict[str, np.ndarray]) -> None:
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
    solver._assign(variables)
    solver._last_rho = parse_rho(solver.rho_list, sum(solver._sizes), solver._real)
    solver.itnum, solver.converged, solver._last, solver._rule = itnum, False, None, None
    solver._rho_rows, solver.itstat_object.iterations = [], []


def _variables(solver: AdaptiveADMM) -> dict[str, Any]:
    return {name: getattr(solver, name) for name in solver._state_variable_names()}


def _take(arrays: dict[str, np.ndarray], name: str, like: Any, loose: bool = False) -> Any:
    """Rebuild the variable `name` with the structure of `like`, and unless `loose` its type."""
    leaves, structure = jax.tree.flatten(like)
    stored = [arrays[f"{name}/{i}"] for i in range(sum(k.startswith(f"{name}/") for k in arrays))]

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


def _parts(solver: AdaptiveADMM) -> list[str]:
    """Name the functionals, seeing through their weights."""
    functionals = (getattr(f, "functional", f) for f in (solver.f, *solver.g_list))
    return [type(f).__name__ for f in functionals]


def _alike(saved: list[list[float]], now: list[list[float]]) -> bool:
    pairs = zip(saved, now, strict=False)
    return len(saved) == len(now) and all(np.allclose(a, b, 0, 1e-4 * a[0]) for a, b in pairs)
