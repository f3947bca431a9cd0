"""The package imports in one direction, and leaves slow libraries until they are needed."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pymc_quantile"
LAYERS = [
    "core",
    "data",
    "formulas",
    "residuals",
    "distributions",
    "steps",
    "priors",
    "idata",
    "results",
    "unpooled",
    "grouped",
    "regression",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__init__"
}


def imports_of(path):
    nodes = [
        node
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom)
    ]
    names = {
        name for node in nodes for one in node.names for name in (node.module, f"{node.module}.{one.name}")
    }
    return {name.removeprefix("pymc_quantile.") for name in names if name.startswith("pymc_quantile.")} & set(
        MODULES
    )


GRAPH = {name: imports_of(path) for name, path in MODULES.items()}


def test_there_is_no_circle():
    assert len(list(TopologicalSorter(GRAPH).static_order())) == len(MODULES)


def test_a_folder_imports_only_from_those_before_it():
    def layer(name):
        return LAYERS.index(name.split(".")[0]) if "." in name else -1

    assert [(name, other) for name in GRAPH for other in GRAPH[name] if layer(other) > layer(name)] == []


def test_importing_adds_no_slow_library_to_those_of_pymc():
    code = "import sys, pymc; old = set(sys.modules); import pymc_quantile; print(*set(sys.modules) - old)"
    added = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "pymc_quantile.regression.regress" in added
    assert not {"scipy.stats", "matplotlib", "arviz", "jax", "dask"} & set(added)
