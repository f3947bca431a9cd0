"""The manual's code runs, its links lead somewhere, and its pages and notebooks are fit for the site."""

import base64
import re
from functools import cache
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest
from markdown_it import MarkdownIt

from docs.extensions.contents import parts_of
from docs.extensions.gallery import thumbnail, title_and_question
from docs.outputs import refresh
from notebooks.run import faults_in

ROOT = Path(__file__).parent.parent
PAGES = sorted(ROOT.glob("docs/*.md"))
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def parse(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".ipynb":
        cells = nbformat.reads(text, as_version=4).cells
        text = "\n\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return MarkdownIt().enable("table").parse(text)


def python_blocks(path):
    """Each block's code, padded so that a traceback gives the line of the page."""
    fences = [token for token in parse(path) if token.type == "fence" and token.info.strip() == "python"]
    return ["\n" * (fence.map[0] + 1) + fence.content for fence in fences]


@cache
def anchors(path):
    """The anchors that GitHub gives the page's headings."""
    tokens = parse(path)
    titles = [tokens[at + 1].content for at, token in enumerate(tokens) if token.type == "heading_open"]
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def broken_links(path):
    inline = [child for token in parse(path) for child in token.children or ()]
    links = [child.attrs.get("href") or child.attrs.get("src") for child in inline]
    broken = []
    for link in filter(None, links):
        parts = urlsplit(link)
        target = path.parent / unquote(parts.path) if parts.path else path
        if not parts.scheme and not resolves(target, unquote(parts.fragment)):
            broken.append(link)
    return broken


def resolves(target, anchor):
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target))


@pytest.mark.parametrize(
    "page", [page for page in [ROOT / "README.md", *PAGES] if python_blocks(page)], ids=lambda page: page.name
)
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in python_blocks(page):
        exec(compile(block, str(page), "exec"), namespace)


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES, *NOTEBOOKS], ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_broken_links_are_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `top`, again\n[a](page.md) [b](#the-top-again) [c](https://example.org) `[d](code.md)`\n\n"
        "| [e](gone.md) | ![f](gone.png) | [g](page.md#bottom) |\n|-|-|-|\n"
    )
    assert broken_links(page) == ["gone.md", "gone.png", "page.md#bottom"]


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_a_notebook_is_saved_from_one_clean_run(path):
    notebook = nbformat.read(path, as_version=4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert list(faults_in(notebook)) == []


@pytest.mark.parametrize(
    ("stream", "text", "expected"),
    [
        ("stdout", "4.1 pCi/L in 3/4/5 of <td>homes</td></tr>, see https://example.org/a/b", None),
        ("stderr", "Sampling 4 chains", "stderr"),
        ("stdout", "UserWarning: careful", "a warning"),
        ("stdout", "Sampling ━━━━ 50%", "a progress bar"),
        ("stdout", "10%\r20%", "a progress bar"),
        ("stdout", "PosixPath('/data/lung.csv')", "a local path"),
        ("stdout", r"saved in C:\data", "a local path"),
    ],
)
def test_debris_in_a_notebook_is_found(stream, text, expected):
    cell = nbformat.v4.new_code_cell(outputs=[nbformat.v4.new_output("stream", name=stream, text=text)])
    faults = list(faults_in(nbformat.v4.new_notebook(cells=[cell])))
    assert [expected in fault for fault in faults] == ([] if expected is None else [True])


def test_the_front_page_lists_each_page_once():
    parts = parts_of((ROOT / "docs" / "index.md").read_text(encoding="utf-8"))
    listed = [name for pages in parts.values() for _, name in pages]
    assert sorted([*listed, "index"]) == sorted([*(page.stem for page in PAGES), "api"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_has_no_markup_that_only_the_site_reads(page):
    assert re.findall(r"```\{.*|^:::.*|\{\w+\}`", page.read_text(encoding="utf-8"), re.MULTILINE) == []


def figure_cell(content, *tags):
    figure = nbformat.v4.new_output("display_data", {"image/png": base64.b64encode(content).decode()})
    return nbformat.v4.new_code_cell(outputs=[figure], metadata={"tags": list(tags)})


def test_a_gallery_card_has_the_title_the_first_sentence_and_the_chosen_figure():
    opening = nbformat.v4.new_markdown_cell("# Delays\n\n**What is the 0.9\nquantile?** We fit it.")
    notebook = nbformat.v4.new_notebook(cells=[opening, figure_cell(b"first"), figure_cell(b"second")])
    assert title_and_question(notebook) == ("Delays", "What is the 0.9 quantile?")
    assert thumbnail(notebook) == b"first"
    notebook.cells.append(figure_cell(b"chosen", "thumbnail"))
    assert thumbnail(notebook) == b"chosen"


def test_refreshing_a_page_rewrites_only_the_results_that_it_shows(tmp_path):
    def page_showing(output):
        return (
            "```python\nimport matplotlib.pyplot as plt\nx = 2\nprint('not shown')\n```\n\nSome words.\n\n"
            f"```python\nprint(x + 1)\nplt.plot([x, 1])\n```\n\n```text\n{output}\n```\n\n![A line](line.png)\n"
        )

    page = tmp_path / "page.md"
    page.write_text(page_showing("out of date"))
    refresh(page)
    assert page.read_text() == page_showing("3")
    assert (tmp_path / "line.png").read_bytes().startswith(b"\x89PNG")
