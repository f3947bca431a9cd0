"""Setting up a design from the fitted table: its knots and categories, and columns of full rank for its terms."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.memory import MemoryLimit, check_memory
from pymc_quantile.data.reading.faults import listing
from pymc_quantile.formulas.design import Design
from pymc_quantile.formulas.expressions import Evaluator, Part, evaluate_part, smooth_arguments
from pymc_quantile.formulas.formula import MOST_COEFFICIENTS, Formula, Node, Term, term_name

# A product of one column from each of some parts.
Column = list[tuple[Node, int]]
# A column that the others explain to within this share of its length is a combination of them. It is a million
# times the rounding error, and leaves room for the cube of a year.
_COLLINEAR = 1e-10
# A fit holds about this many copies of the design at once.
_COPIES = 10


def _check_width(what: str, width: int) -> None:
    if width > MOST_COEFFICIENTS:
        raise ValueError(
            f"{what} has {width:,} columns, and the limit is {MOST_COEFFICIENTS:,}. Leave out an interaction, or "
            "make it a group term such as `(1|a:b)`."
        )


def _coded(term: Term, parts: dict[Node, Part], spanned: set[frozenset[Node]]) -> dict[Term, list[Column]]:
    """The columns that a term adds to those before it, by the parts that they multiply.

    A term spans one piece for each subset of its factors: the product of their reduced columns and of its numbers.
    Pieces that are ``spanned`` already are left out. Two pieces that differ by one factor join, and that factor then
    has all of its columns. So `a:b` beside an intercept gives `b`, and `a` within each category of `b`.
    """
    factors = [part for part in term if parts[part].reduced is not None]
    numbers = frozenset(term) - set(factors)
    subsets = (own for size in range(len(factors) + 1) for own in itertools.combinations(factors, size))
    # Each piece has its factors with reduced columns, and those with all.
    pieces = [(frozenset(own), frozenset[Node]()) for own in subsets if numbers.union(own) not in spanned]
    spanned.update(numbers | reduced for reduced, _ in pieces)
    for factor in reversed(factors):
        joined = []
        for reduced, full in pieces:
            if factor in reduced and (reduced - {factor}, full) in pieces:
                joined.append((reduced - {factor}, full | {factor}))
            elif factor in reduced or (reduced | {factor}, full) not in pieces:
                joined.append((reduced, full))
        pieces = joined
    coded: dict[Term, list[Column]] = {}
    for reduced, full in pieces:
        own = tuple(part for part in term if part in numbers | reduced | full)
        coded.setdefault(own, []).extend(products(own, parts, reduced))
    return coded


def products(term: Term, parts: dict[Node, Part], reduced: Iterable[Node]) -> list[Column]:
    """All products of a column from each part. The last part's columns change fastest."""
    places = {part: list(range(parts[part].values.shape[1])) for part in term}
    places |= {part: parts[part].reduced or [] for part in reduced}
    return [list(zip(term, own, strict=True)) for own in itertools.product(*places.values())]


def _code_all(terms: list[Term], parts: dict[Node, Part]) -> dict[Term, list[Column]]:
    """Terms with fewer parts are coded first, whatever their place in the formula."""
    for term in terms:
        _check_width(f"`{term_name(term)}`", math.prod(parts[part].values.shape[1] for part in term))
    spanned: set[frozenset[Node]] = set()
    by_term = {term: _coded(term, parts, spanned) for term in sorted(terms, key=len)}
    coded: dict[Term, list[Column]] = {}
    for own, columns in itertools.chain(*(by_term[term].items() for term in terms)):
        coded.setdefault(own, []).extend(columns)
    return coded


def _label(column: Column, parts: dict[Node, Part]) -> str:
    labels = (f"[{own[place]}]" if (own := parts[part].labels) else "" for part, place in column)
    return ":".join(part.name + label for (part, _), label in zip(column, labels, strict=True))


def describe_common(term: Term, columns: list[Column], parts: dict[Node, Part]) -> dict[str, Any]:
    categories = [", ".join(own[at] for part, at in one if (own := parts[part].labels)) for one in columns]
    return {
        "name": term_name(term) or "Intercept",
        "labels": [_label(column, parts) or "Intercept" for column in columns],
        "categories": categories if any(parts[part].labels for part in term) else None,
        "columns": [[[part.source, place] for part, place in column] for column in columns],
    }


def describe_varying(column: Column, factor: str, parts: dict[Node, Part]) -> dict[str, Any]:
    sources = [[part.source, place] for part, place in column]
    return {"name": f"{_label(column, parts) or 1}|{factor}", "factor": factor, "column": sources}


def _new_straight_parts(design: Design, smooths: list[Node], parts: dict[Node, Part]) -> list[dict[str, Any]]:
    """The smooths' straight parts, less those that other terms have, as in `x + s(x)` or `s(x) + s(x, by=f)`."""
    described = []
    spanned = np.linalg.qr(design.matrices.common)[0] if smooths else np.empty(0)
    for smooth in smooths:
        kept = []
        for place, column in enumerate(parts[smooth].values.T):
            rest = column - spanned @ (column @ spanned)
            if np.linalg.norm(rest) > np.sqrt(_COLLINEAR) * np.linalg.norm(column):
                spanned = np.column_stack([spanned, rest / np.linalg.norm(rest)])
                kept.append([(smooth, place)])
        if kept:
            described.append(describe_common((smooth,), kept, parts))
    return described


def _check_identified(design: Design) -> None:
    """Refuse common terms that the data cannot tell apart, and group terms with nothing to vary over."""
    common = design.matrices.common
    if not (is_used := common.any(axis=0)).all():
        raise ValueError(
            f"`{design.labels[is_used.argmin()]}` is 0 in every row, so no row says anything about it. Leave "
            "that term out, join rare categories, or make it a group term such as `(1|a:b)`."
        )
    # The first column that is a combination of those before it has a zero on the triangle's diagonal.
    triangle = np.asarray(np.linalg.qr(common / np.linalg.norm(common, axis=0), mode="r"))
    first = int(np.append(np.abs(np.diag(triangle)) > _COLLINEAR, False).argmin())
    if first < common.shape[1]:
        weights = linalg.solve_triangular(triangle[:first, :first], triangle[:first, first])
        others = [f"`{design.labels[place]}`" for place in np.flatnonzero(np.abs(weights) > 1e-6)]
        raise ValueError(
            f"The terms are collinear: `{design.labels[first]}` is a combination of {listing(others)}, so their "
            "effects cannot be told apart. Leave one out, or make a factor a group term, `(1|g)`. For a column "
            "that lies far from 0, write `center(x)`, and for its powers `poly(x, 3)`."
        )
    for factor, groups in design.groups.items():
        if len(groups) < 2:
            raise ValueError(f"`{factor}` has only one group. Leave `(1|{factor})` out of the formula.")
    for name, slope in zip(design.group_terms, design.matrices.slopes.T, strict=True):
        if not slope.any():
            raise ValueError(f"The slope of `({name})` is 0 in every row. Leave that term out.")


def learn_design(formula: Formula, patterns: pd.DataFrame, sizes: Floats, limit: MemoryLimit) -> Design:
    """The design of a table whose distinct rows are ``patterns``, with ``sizes`` rows each."""
    rows = Evaluator(patterns, {}, sizes)
    smooths = [part for part in formula.parts if part.calls("s")]
    offsets = [part for part in formula.parts if part.calls("offset")]
    terms = [term for term in formula.common if not set(term) & {*smooths, *offsets}]
    # Each curve of `s(x, by=f)` is centred, so the categories need heights of their own.
    heights: list[Term] = [(own["by"],) for own in map(smooth_arguments, smooths) if "by" in own]
    terms = list(dict.fromkeys(terms + heights))
    parts = {part: evaluate_part(rows, part) for part in itertools.chain(formula.parts, *heights)}
    if twins := [name for name, count in Counter(part.name for part in parts).items() if count > 1]:
        raise ValueError(
            f"Two terms are both called `{twins[0]}`, as names leave out brackets. Add one of them to the table as "
            "a column of another name."
        )
    common = [describe_common(term, columns, parts) for term, columns in _code_all(terms, parts).items()]
    if not common:
        raise ValueError("`formula` needs an intercept or another common term. Leave out the `0 +`.")
    varying = [
        describe_varying(column, factor, parts)
        for factor in formula.factors
        for columns in _code_all([term for term, own in formula.varying if own == factor], parts).values()
        for column in columns
    ]
    width = sum(len(term["columns"]) for term in common) + len(varying)
    width += sum(len(spline["coefficients"][0]) + 1 for own in smooths for spline in rows.learned[own.source])
    _check_width("The formula", width)
    what = f"the design of {len(patterns):,} different rows and {width:,} columns"
    check_memory(8 * _COPIES * len(patterns) * width, limit, what, "Round the numbers, or use fewer terms.")

    state = {"learned": rows.learned, "common": common, "varying": varying}
    state |= {"offsets": [part.source for part in offsets], "smooths": [part.source for part in smooths]}
    straight = _new_straight_parts(Design(formula.text, patterns, state), smooths, parts)
    design = Design(formula.text, patterns, state | {"common": common + straight})
    _check_identified(design)
    return design
