"""The gallery: a card for each notebook, made of its title, its first sentence and one of its saved figures."""

import base64
import re
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from sphinx.application import Sphinx

PAGE = "docs/examples"
MARK = "<!-- In the site, the gallery replaces what follows. -->"


def title_and_question(notebook: NotebookNode) -> tuple[str, str]:
    text = "\n\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    found = re.match(r"# (.+?)\n\s*(.+?[.?])(?:\s|$)", text.replace("**", ""), re.DOTALL)
    if not found:
        raise ValueError("A notebook must open with a title and a sentence.")
    return found[1], " ".join(found[2].split())


def thumbnail(notebook: NotebookNode) -> bytes:
    """The figure of the cell with the tag `thumbnail`, or else the first."""
    for cell in sorted(notebook.cells, key=lambda cell: "thumbnail" not in cell.metadata.get("tags", ())):
        for output in cell.get("outputs", ()):
            if figure := output.get("data", {}).get("image/png"):
                return base64.b64decode(figure)
    raise ValueError("A notebook needs a saved PNG figure for the gallery.")


def card(path: Path, docs: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    title, question = title_and_question(notebook)
    figure = f"generated/{path.stem}.png"
    (docs / figure).parent.mkdir(exist_ok=True)
    (docs / figure).write_bytes(thumbnail(notebook))
    return f"- [![{title}]({figure})**{title}**](../notebooks/{path.name})\n\n  {question}\n"


def add_gallery(app: Sphinx, name: str, source: list[str]) -> None:
    if name != PAGE:
        return
    paths = sorted(
        Path(app.srcdir).glob("notebooks/[0-9]*.ipynb"), key=lambda path: int(path.name.split("_")[0])
    )
    cards = "".join(card(path, Path(app.confdir)) for path in paths)
    entries = "".join(f"../notebooks/{path.stem}\n" for path in paths)
    introduction = source[0][: source[0].index(MARK)]
    source[0] = (
        f"{introduction}```{{container}} gallery\n{cards}```\n\n```{{toctree}}\n:hidden:\n\n{entries}```\n"
    )


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_gallery)
