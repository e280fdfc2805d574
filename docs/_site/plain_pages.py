"""A Sphinx extension that keeps the pages plain Markdown, by adding the directives as each is read.

- `index.md`: each section becomes a group in the navigation, with the pages that its list links to.
- `api.md`: gets an entry for each name in `pyomo_pmp.__all__`.
- `gallery/*.md`: the Python blocks are run, and the page is offered as a notebook.
"""

import inspect
import re
from pathlib import Path

import nbformat
from sphinx.application import Sphinx

import pyomo_pmp

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}
# A name goes under the first heading that has a prefix of its module. The last heading takes the rest.
API_GROUPS = {
    "Problems": ("model.tree", "model.portfolio", "plugin"),
    "Objectives": ("model.utility", "model.objectives"),
    "Rules": ("model.rules", "model.modelling"),
    "Solving": ("pyomo_pmp", "model.solution", "basics.options"),
    "Scenario trees": ("scenarios",),
    "Files": ("files", "plans"),
    "Plots and reports": ("analysis.plots", "analysis.report"),
    "Analyses and orders": ("analysis",),
    "Errors": ("basics.errors",),
    "Other names": ("",),
}
# Pages run where a reader would run them: in the root of the clone.
FIRST_CELL = """
```{code-cell} ipython3
:tags: [remove-cell]
%cd ../..
%config InlineBackend.figure_format = "retina"
```
"""


def with_navigation(text: str) -> str:
    for caption, section in re.findall(r"^## (.+)\n((?:(?!## ).*\n)*)", text, re.MULTILINE):
        if pages := re.findall(r"^- \[(.+?)\]\((.+?)\.md\)", section, re.MULTILINE):
            entries = "".join(f"{title} <{page}>\n" for title, page in pages)
            text += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}```\n"
    return text


def with_api(text: str) -> str:
    entries: dict[str, list[str]] = {heading: [] for heading in API_GROUPS}
    for name in pyomo_pmp.__all__:
        value = getattr(pyomo_pmp, name)
        module = getattr(value, "__module__", "").removeprefix("pyomo_pmp.")
        heading = next(heading for heading, prefixes in API_GROUPS.items() if module.startswith(prefixes))
        if inspect.isclass(value):
            entry = f".. autoclass:: pyomo_pmp.{name}\n   :members:"
        elif callable(value):
            entry = f".. autofunction:: pyomo_pmp.{name}"
        else:
            entry = f".. py:data:: pyomo_pmp.{name}\n   :value: {value!r}"
        entries[heading].append(f"\n```{{eval-rst}}\n{entry}\n```\n")
    return text + "".join(f"\n## {heading}\n{''.join(found)}" for heading, found in entries.items() if found)


def notebook_of(text: str) -> nbformat.NotebookNode:
    """Return a page as a notebook without outputs. Its relative links would lead nowhere, so they become text."""
    cells = []
    for position, part in enumerate(re.split(r"^```python\n(.*?)^```\n", text, flags=re.DOTALL | re.MULTILINE)):
        if position % 2:
            cells.append(nbformat.v4.new_code_cell(part.strip()))
        elif part.strip():
            cells.append(nbformat.v4.new_markdown_cell(re.sub(r"\[([^]]+)\]\([^):]+\)", r"\1", part.strip())))
    return nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


def executable(text: str, notebook: str) -> str:
    title, _, body = text.replace("```python\n", "```{code-cell} ipython3\n").partition("\n")
    offer = f'<a href="{notebook}" download>Download this page as a notebook</a>, and open it in the root of a clone.'
    return f"---\nfile_format: mystnb\nkernelspec: {KERNEL}\n---\n{title}\n{FIRST_CELL}{body}\n{offer}\n"


def on_read(app: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] = with_navigation(source[0])
    elif page == "api":
        source[0] = with_api(source[0])
    elif page.startswith("gallery/"):
        notebook = Path(app.outdir, f"{page}.ipynb")
        notebook.parent.mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook_of(source[0]), notebook)
        source[0] = executable(source[0], notebook.name)


def setup(app: Sphinx) -> None:
    app.connect("source-read", on_read)
