"""The Sphinx configuration. `make docs` builds the manual, and runs the tutorials for figures."""

import sys
from importlib.metadata import version as installed_version
from pathlib import Path

sys.path.append(str(Path(__file__).parent))

project = "jjswitch"
release = installed_version(project)
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "reference"]
exclude_patterns = ["**/.ipynb_checkpoints"]
default_role = "code"

myst_enable_extensions = ["deflist", "html_image"]
myst_heading_anchors = 3

nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
nb_output_stderr = "remove"  # The tutorials write progress lines to stderr.

autodoc_default_options = {"undoc-members": True}  # python.md lists each member by name.
autodoc_member_order = "bysource"
autodoc_typehints = "none"

html_theme = "furo"
html_title = f"jjswitch {release}"
html_show_copyright = False
html_extra_path = ["schemas"]
