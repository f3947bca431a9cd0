from pathlib import Path

from benchmarks.approximations import to_markdown


def test_the_docs_state_the_current_errors():
    page = Path(__file__).parents[2] / "docs" / "approximations.md"
    assert to_markdown() in page.read_text(encoding="utf-8")
