"""The design of a regression in format 4, which kept only its formula and its table.

Its bases are learned again, and its columns are those that its posterior has, whether or not they were of full rank.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse.linalg import eigsh

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.formulas import bases
from pymc_quantile.formulas.coding import Column, describe_common, describe_varying, products
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.expressions import Evaluator, arguments_of
from pymc_quantile.formulas.formula import Formula, Term, term_name
from pymc_quantile.formulas.names import variable_name
from pymc_quantile.formulas.parts import Part, evaluate_part
from pymc_quantile.formulas.syntax import COMPARISONS, Node

_THIN_PLATE_REFUSAL = (
    "This result was saved without the basis of its `tp()` term, whose signs differ between processors, so it "
    "cannot answer at new rows. Fit it again."
)


def _is_logical(node: Node) -> bool:
    if node.kind == "brackets" or (node.kind == "operator" and node.text in ("+", "*")):
        return all(map(_is_logical, node.children))
    return node.kind == "operator" and node.text in (*COMPARISONS, "|")


def _as_it_was_read(node: Node) -> Node:
    """A sum of comparisons was their `or`, and `maximum` and `minimum` saw only two arguments."""
    node = node._replace(children=tuple(map(_as_it_was_read, node.children)))
    if node.kind == "operator" and node.text == "+" and len(node.children) == 2 and _is_logical(node):
        return Node("brackets", "", (node._replace(text="|"),))
    if node.kind == "call" and node.text.endswith(("maximum", "minimum")):
        return node._replace(children=node.children[:2])
    return node


def _thin_plate(x: Floats, sizes: Floats, df: int = 10, center: bool = True) -> bases.Learned:
    """With the very arithmetic of format 4, so that the same processor finds the same signs."""
    rows = np.repeat(x, sizes.astype(np.int64))
    shift = np.mean(rows)
    scale = np.sqrt(np.mean((rows - shift) ** 2))
    sites = np.unique((rows - shift) / scale)
    if len(sites) > 2000:
        sites = np.sort(np.random.RandomState(1).choice(sites, 2000, replace=False))
    kernel, rank = np.abs(sites[:, None] - sites) ** 3 / 12, df + center
    if rank >= len(sites) // 2 or len(sites) <= 200:
        values, vectors = np.linalg.eigh(kernel)
    else:
        values, vectors = eigsh(kernel, k=rank, which="LM", v0=np.ones(len(sites)))
    leading = vectors[:, np.argsort(np.abs(values))[::-1][:rank]]
    return bases.thin_plate(x, sizes, shift + scale * sites, leading, center)


def _codings(term: Term, parts: dict[Node, Part]) -> Iterator[list[Column]]:
    factors = [part for part in term if parts[part].reduced is not None]
    for size in range(len(factors) + 1):
        for reduced in itertools.combinations(factors, size):
            yield products(term, parts, reduced)


def _common_term(term: Term, parts: dict[Node, Part], saved: xr.DataArray) -> dict[str, Any]:
    dim = next((dim for dim in saved.coords if str(dim).endswith("_dim")), None)
    categories = set() if dim is None else set(np.ravel(saved[dim]).tolist())
    candidates = [describe_common(term, columns, parts) for columns in _codings(term, parts)]
    return min(candidates, key=lambda own: len(set(own["categories"] or ()) ^ categories))


def with_current_names(group: xr.Dataset) -> xr.Dataset:
    """Format 4 let a name start with a sign."""
    return group.rename({name: variable_name(str(name)) for name in {*group.variables, *group.dims}})


def design_of_format_4(formula: str, cells: pd.DataFrame, sizes: Ints, posterior: xr.Dataset) -> Design:
    read = Formula(formula)
    posterior = with_current_names(posterior)
    counts = sizes.astype(np.float64)
    rows = Evaluator(cells, {}, counts)
    meant = {part: _as_it_was_read(part) for part in read.parts}
    plates = [node for part in meant.values() for node in part.walk() if node.calls("tp")]
    for node in plates:
        given = arguments_of(node, ["x", "df", "center"])
        x = rows.vector(given.pop("x"))
        settings = {key: rows.setting(own) for key, own in given.items()}
        rows.learned[node.source] = bases.learned_by(node.name, _thin_plate, x, counts, **settings)
    parts = {part: evaluate_part(rows, own) for part, own in meant.items()}

    # An interaction with no main effects brought a term for some of its parts.
    terms: dict[str, Term] = {}
    for term in read.common:
        within = (own for size in range(1, len(term)) for own in itertools.combinations(term, size))
        for own in (*(own for own in within if own not in read.common), term):
            if (name := variable_name(term_name(own) or "Intercept")) in posterior:
                terms.setdefault(name, own)
    common = [_common_term(term, parts, posterior[name]) for name, term in terms.items()]
    varying = [
        describe_varying(column, factor, parts)
        for term, factor in read.varying
        for column in products(term, parts, ())
    ]
    varying = [term for term in varying if variable_name(term["name"]) in posterior]
    sources = {part.source: own.source for part, own in meant.items()}
    for column in [
        *(own for term in common for own in term["columns"]),
        *(term["column"] for term in varying),
    ]:
        column[:] = [[sources[source], place] for source, place in column]
    offsets = [own.source for own in meant.values() if own.calls("offset")]
    state = {"learned": rows.learned, "common": common, "varying": varying, "offsets": offsets, "smooths": []}
    return Design(formula, cells, state | ({"refusal": _THIN_PLATE_REFUSAL} if plates else {}))
