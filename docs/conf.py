"""Sphinx's settings. The demos become pages, each with its picture."""

from pathlib import Path

import jupytext

project = "dolfinx_recovery"
copyright = "The dolfinx_recovery developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme = "furo"
html_title = project

here = Path(__file__).parent
(here / "demos").mkdir(exist_ok=True)
for script in sorted(here.parent.glob("demos/*.py")):
    parts = [
        cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        for cell in jupytext.read(script, fmt="py:light").cells
    ]
    parts[1:1] = [f"![The demo's picture](../pictures/{script.stem}.png)"]
    parts[2:2] = [f"Run it with `./run demo {script.stem}`."]
    (here / "demos" / f"{script.stem}.md").write_text("\n\n".join(parts) + "\n")
