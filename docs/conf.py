"""Sphinx's settings for `make docs`. Nothing here may need a network, in the build or in the browser."""

import logging
import sys
from pathlib import Path

from jupyter_client import KernelManager

import pyomo_pmp

sys.path.insert(0, str(Path(__file__).parent / "_site"))

project = "pyomo-pmp"
author = "The pyomo-pmp developers"
release = version = pyomo_pmp.__version__

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline", "plain_pages"]
exclude_patterns = ["_site"]
default_role = "code"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4  # the same anchors as on a git host

nb_execution_mode = "force"
nb_execution_timeout = 300
nb_execution_raise_on_error = True
nb_output_stderr = "warn"  # so a warning in the gallery fails the build
nb_merge_streams = True
logging.getLogger("traitlets").setLevel(logging.WARNING)  # it would announce each notebook
if hasattr(KernelManager, "transport_encryption"):  # kernels that can be encrypted warn if they are not
    KernelManager.transport_encryption.default_value = "auto"

autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_ivar = True  # a field may be both listed under Attributes and documented itself
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"pyomo-pmp {release}"
html_show_copyright = html_copy_source = False
html_static_path = ["_site/static"]
html_css_files = ["manual.css"]
