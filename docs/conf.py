"""Sphinx configuration. Build with ``sphinx-build -W docs docs/_build/html``."""

import shutil
import sys
from pathlib import Path

from sphinx_gallery.sorting import ExplicitOrder

import scico_mpadmm

sys.path.append(str(Path(__file__).parent))  # for the extension mathml

project = "scico-mpadmm"
author = "the scico-mpadmm developers"
copyright = author
release = scico_mpadmm.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "mathml",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
exclude_patterns = ["_build"]

html_theme = "furo"
html_math_renderer = "mathml"
html_title = f"{project} {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False  # those of SCICO use its own roles and macros
napoleon_use_ivar = True
napoleon_attr_annotations = False
python_maximum_signature_line_length = 100
toc_object_entries_show_parents = "hide"

# Sphinx-Gallery takes any folder with a README for a part of the gallery, so it is given a copy.
_EXAMPLES = Path(__file__).parent / "_build" / "examples"
shutil.rmtree(_EXAMPLES, ignore_errors=True)
shutil.copytree(_EXAMPLES.parents[2] / "examples", _EXAMPLES, ignore=lambda *_: ["benchmarks"])

sphinx_gallery_conf = {
    "examples_dirs": "_build/examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(
        [
            "denoise_tv_mpadmm.py",
            "ct_l1tv_mpadmm.py",
            "ct_scan_mpadmm.py",
            "ct_fan_mpadmm.py",
            "ct_cone_mpadmm.py",
            "denoise_l1tv_mpadmm.py",
            "deconv_circ_tv_mpadmm.py",
            "deconv_ppp_dncnn_mpadmm.py",
            "quadratic_scaled_mpadmm.py",
            "regression_consensus_mpadmm.py",
            "sparsecode_rule_mpadmm.py",
            "lasso_path_mpadmm.py",
            "learn_tv_weight_mpadmm.py",
            "denoise_shard_mpadmm.py",
            "*",
        ]
    ),
    "abort_on_example_error": True,
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
}
# The order above is an object, which Sphinx cannot keep between builds.
suppress_warnings = ["config.cache"]
