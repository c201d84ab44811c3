"""What importing the package does, and how its parts may import each other."""

import ast
import re
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

import scico_mpadmm

ROOT = Path(scico_mpadmm.__file__).parent
# A part may import from those before it. The private modules at the top level come first of all.
LAYERS = [
    *("rules", "_kernels", "_steps", "_core", "_tracing", "_adapt", "_planning", "optimize"),
    *("analysis", "ct", "experiments", "cli", "__main__"),
]


def python(*arguments):
    run = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


def imports():
    """Yield each module's path in the package with every dotted name that it imports, split."""
    for path in sorted(ROOT.rglob("*.py")):
        package = ".".join(path.relative_to(ROOT.parent).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                source = []
                if isinstance(node, ast.ImportFrom):
                    name = "." * node.level + (node.module or "")
                    source = resolve_name(name, package).split(".")
                for alias in node.names:
                    yield path.relative_to(ROOT), source + alias.name.split(".")


def layer(part):
    if part in LAYERS:
        return LAYERS.index(part)
    # A public name of the top level is not at the bottom: import it from where it is defined.
    return -1 if part.startswith("_") else len(LAYERS)


@pytest.mark.parametrize(
    "arguments", ["--version", "--help", "demo --help", "reconstruct --help", "reproduce --help"]
)
def test_help_and_version_do_not_import_jax(arguments):
    run = python("-X", "importtime", "-m", "scico_mpadmm", *arguments.split())
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "scico_mpadmm.cli" in imported
    assert not imported & {"jax", "scico"}
    assert (scico_mpadmm.__version__ if arguments == "--version" else "usage:") in run.stdout


def test_importing_changes_no_global_state():
    script = """
import jax, matplotlib

def state():
    backend = dict.__getitem__(matplotlib.rcParams, "backend")  # without choosing one
    return {"x64": jax.config.jax_enable_x64, "backend": backend}

before = state()
from scico_mpadmm import *
from scico_mpadmm.analysis import *
from scico_mpadmm.ct import *
from scico_mpadmm.rules import *
print([name for name, value in state().items() if value != before[name]])
"""
    assert python("-c", script).stdout.strip() == "[]"


def test_every_part_has_a_layer():
    parts = {path.relative_to(ROOT).parts[0] for path in ROOT.rglob("*.py")}
    parts = {p.removesuffix(".py") for p in parts if not (p[0] == "_" and p.endswith(".py"))}
    assert parts | {"__main__"} == set(LAYERS)


def test_imports_point_down_the_layers():
    ours = [(path, name) for path, name in imports() if name[0] == "scico_mpadmm"]
    upward = [
        f"{path} imports {'.'.join(name)}"
        for path, name in ours
        if path != Path("__init__.py")
        and (len(name) == 1 or layer(name[1]) > layer(path.with_suffix("").parts[0]))
    ]
    assert ours
    assert upward == []


def test_no_class_of_ct_has_the_name_of_one_of_the_solver():
    names = {True: set(), False: set()}
    for path in ROOT.rglob("*.py"):
        classes = re.findall(r"^class ([A-Z]\w+)", path.read_text(encoding="utf-8"), re.MULTILINE)
        names[path.is_relative_to(ROOT / "ct")].update(classes)
    assert names[True] and not names[True] & names[False]


def test_only_the_adapter_imports_scicos_classes_below_the_optimizers():
    below = "rules", "_kernels", "_steps", "_core", "_planning"
    theirs = [(path, name) for path, name in imports() if name[0] == "scico"]
    knowing = [(str(path), name) for path, name in theirs if path.parts[0] in below]
    assert [(path, name) for path, name in knowing if name[-1] != "BlockArray"] == []


def test_only_public_parts_of_scico_are_imported():
    theirs = [(path, name) for path, name in imports() if name[0] == "scico"]
    private = [(path, name) for path, name in theirs if any(p.startswith("_") for p in name)]
    assert theirs
    assert private == []


def test_the_citation_names_this_version():
    citation = (Path(__file__).parents[1] / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\nversion: {scico_mpadmm.__version__}\n" in citation
