"""Sphinx's settings. The tutorials are made from the demos."""

import shutil
from pathlib import Path

import jupytext

import dolfinx_mortar

project, release = "dolfinx_mortar", dolfinx_mortar.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", project, False
myst_heading_anchors = 3
default_role = "code"
napoleon_use_ivar = True
add_module_names = False
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_member_order = "bysource"
autodoc_default_options = {
    "members": True,
    "inherited-members": "object, list, Sequence, BaseException",
}

TUTORIALS = Path(__file__).parent / "tutorials"
shutil.rmtree(TUTORIALS, ignore_errors=True)
TUTORIALS.mkdir()
for demo in (TUTORIALS.parents[1] / "demos").glob("*.py"):
    notebook = jupytext.read(demo, fmt="py:light")
    command = f"```sh\n.venv/run mpiexec -n 2 python demos/{demo.name}\n```"
    cells = [
        f"```python\n{cell.source}\n```" if cell.cell_type == "code" else cell.source
        for cell in notebook.cells
    ]
    text = "\n\n".join([cells[0], command, *cells[1:]])
    (TUTORIALS / f"{demo.stem}.md").write_text(text, encoding="utf-8")
