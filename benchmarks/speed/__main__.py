"""Run every comparison and write the tables in docs/performance.md. Name some, and they are only printed."""

import logging
import os
import platform
import re
import sys
from importlib.metadata import version
from pathlib import Path

from benchmarks.speed import growth, incomplete, peers

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
PARTS = [
    peers.through_pm_sample,
    peers.against_laplace,
    peers.within_fit,
    peers.kernels,
    peers.start_up,
    growth.growth,
    incomplete.incomplete_data,
]
HEADER = "| work | against | ours | theirs | ratio | target |\n| --- | --- | --- | --- | --- | --- |"


def _hardware() -> str:
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("pymc", "nutpie", "numba", "numpy", "scipy"))
    processor = named[1] if named else platform.processor()
    return f"Measured on {os.cpu_count()} cores ({processor}), with Python {platform.python_version()}, {packages}."


def main(names: list[str]) -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    known = {part.__name__: part for part in PARTS}
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown: {sorted(unknown)}. Choose from {list(known)}.")
    lines = []
    for name in names or known:
        for row in known[name]():
            lines.append(row.markdown())
            print(lines[-1], flush=True)
    if not names:
        start, end = "<!-- measured -->", "<!-- end of measured -->"
        head, _, rest = PAGE.read_text(encoding="utf-8").partition(start)
        table = "\n".join([start, _hardware(), "", HEADER, *lines, ""])
        PAGE.write_text(head + table + rest[rest.index(end) :], encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
