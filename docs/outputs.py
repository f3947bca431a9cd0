"""Run pages' Python blocks and rewrite the results that they show: `python -m docs.outputs PAGE [PAGE ...]`.

A `text` block straight after a Python block gets what that block printed. An image straight after either one gets the
figure that it drew.
"""

import argparse
import contextlib
import io
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

EXAMPLE = re.compile(
    r"(?P<block>```python\n(?P<code>.*?)```\n)"
    r"(?P<output>\n```text\n.*?```\n)?"
    r"(?P<image>\n!\[[^]]*\]\((?P<file>[^)]+)\)\n)?",
    re.DOTALL,
)


def refresh(page: Path) -> None:
    page, namespace = page.resolve(), {"__name__": "__main__"}

    def run(example: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(example["code"], namespace)
        if example["image"]:
            plt.savefig(page.parent / example["file"], dpi=90, bbox_inches="tight")
        plt.close("all")
        text = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        output = f"\n```text\n{text}\n```\n" if example["output"] else ""
        return example["block"] + output + (example["image"] or "")

    # A page's code may write files, so it runs in a scratch folder.
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        page.write_text(EXAMPLE.sub(run, page.read_text(encoding="utf-8")), encoding="utf-8")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", type=Path)
    with pd.option_context("display.width", 110, "display.max_columns", 20):
        for path in parser.parse_args().pages:
            refresh(path)
