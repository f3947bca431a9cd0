"""The columns of the things that terms multiply: numbers, factors, and the straight parts of smooths."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.faults import listing, show
from pymc_quantile.formulas import bases
from pymc_quantile.formulas.expressions import (
    CODINGS,
    FACTORS,
    Evaluator,
    arguments_of,
    as_numbers,
    columns_in,
    has_labels,
)
from pymc_quantile.formulas.syntax import Node

_MOST_CATEGORIES = 500


class Part(NamedTuple):
    """A part's columns at some rows. They are made when asked for, so that a design can be sized first.

    A factor has ``codes``, and ``values`` by category. Beside an intercept it has only its ``reduced`` columns.
    """

    values: Floats
    labels: list[str] | None
    codes: Ints | None = None
    reduced: list[int] | None = None

    def column(self, place: int) -> Floats:
        return self.values[:, place] if self.codes is None else self.values[self.codes, place]


def is_factor(rows: Evaluator, node: Node) -> bool:
    while node.calls("I") and len(node.children) == 1:
        node = node.children[0]
    return node.calls(*FACTORS) or (node.kind == "column" and has_labels(rows.table[node.text]))


def _coding(rows: Evaluator, node: Node) -> tuple[Node, bool, Any, Any]:
    """What a factor is made of, whether its effects sum to 0, the category that is left out, and the order."""
    while node.calls("I"):
        node = node.children[0]
    if not node.calls(*FACTORS):
        return node, False, None, None
    second = {"C": "contrast", "S": "omit", "T": "ref"}[node.text]
    given = arguments_of(node, ["data", second, "levels"])
    left_out, is_sum = given.get(second), node.text == "S"
    if coding := given.get("contrast"):
        if coding.text not in CODINGS or len(coding.children) > 1:
            raise ValueError(
                f"In `{node.name}`, the coding must be `Sum`, `Treatment` or `Treatment('category')`."
            )
        is_sum = coding.text == "Sum"
        left_out = next((own.children[0] if own.kind == "keyword" else own for own in coding.children), None)
    left_out, order = (own and rows.setting(own) for own in (left_out, given.get("levels")))
    return given["data"], is_sum, left_out, order


def _learn_factor(
    name: str, values: pd.Series, keys: np.ndarray, is_sum: bool, left_out: Any, order: Any
) -> Any:
    distinct, first = np.unique(keys, return_index=True)
    categories = values.iloc[first].tolist()
    if len(categories) < 2:
        raise ValueError(
            f"`{name}` has only the category {show(categories[0])}, so it has no effect to estimate. Leave it out "
            "of the formula."
        )
    if len(categories) > _MOST_CATEGORIES:
        raise ValueError(
            f"`{name}` has {len(categories):,} categories, such as {show(categories[0])}, which is too many for a "
            f"common term. Make it a group term, `(1|{values.name})`, or if they are numbers, use them as numbers."
        )
    is_whole = order is None or (len(order) == len(categories) and all(one in order for one in categories))
    if not is_whole or left_out not in [None, *categories]:
        raise ValueError(
            f"`{name}` must name its categories: {listing(list(map(show, categories)), limit=20)}."
        )
    order = order or categories
    return {
        "keys": [distinct[categories.index(one)].item() for one in order],
        "labels": [str(categories[categories.index(one)]) for one in order],
        "is_sum": is_sum,
        "left_out": (len(order) - 1 if is_sum else 0) if left_out is None else order.index(left_out),
    }


def _factor(rows: Evaluator, node: Node) -> Part:
    data, *coding = _coding(rows, node)
    values = rows.value(data)
    if not isinstance(values, pd.Series):
        values = pd.Series(np.ravel(values), name=data.name)
        # Arithmetic is done in floats, but what it makes of integers is labelled as integers.
        is_whole = all(rows.table[name].dtype.kind == "i" for name in columns_in(data))
        if is_whole and values.dtype.kind == "f" and (values % 1 == 0).all():
            values = values.astype(np.int64)
    keys = values.cat.codes.to_numpy() if has_labels(values) else values.to_numpy()
    keys = as_numbers(values) if values.dtype.kind in "mM" else keys
    key = f"factor {node.source}"
    if rows.sizes is not None and key not in rows.learned:
        rows.learned[key] = _learn_factor(node.name, values, keys, *coding)
    learned = rows.learned[key]
    labels, left_out = learned["labels"], learned["left_out"]
    codes = pd.Index(np.array(learned["keys"]) * 1).get_indexer(keys * 1).astype(np.int64)
    if (codes < 0).any():
        raise ValueError(
            f"`{data.name}` has the category {show(values.iloc[codes.argmin()])}, which was not fitted. Its "
            f"categories are {listing(labels, limit=20)}. Only a group term, `(1|{data.name})`, can predict new ones."
        )
    others = [place for place in range(len(labels)) if place != left_out]
    indicators = np.eye(len(labels))
    if not learned["is_sum"]:
        return Part(indicators, labels, codes, others)
    contrasts = np.column_stack([np.ones(len(labels)), indicators[:, others] - indicators[:, [left_out]]])
    return Part(contrasts, ["mean", *(labels[place] for place in others)], codes, list(range(1, len(labels))))


def smooth_arguments(node: Node) -> dict[str, Node]:
    given = arguments_of(node, ["x", "by", "period", "k"])
    if sum(child.kind != "keyword" for child in node.children) > 1:
        raise ValueError(
            f"`{node.name}` must be a curve in one column. Write `s(x) + s(z)`, or `s(x, by=f)`."
        )
    return given


def smooth_curves(rows: Evaluator, node: Node) -> tuple[Part, dict[str, tuple[sparse.csr_array, Floats]]]:
    """A smooth's straight part, and by name the B-splines and their coefficients for each of its penalised curves."""
    given = smooth_arguments(node)
    x = rows.vector(given.pop("x"))
    by = given.pop("by", None)
    # Each curve is multiplied by a category's indicator, or by a number.
    labels = None
    multipliers: list[Floats] = [np.ones(len(x))]
    if by is not None and is_factor(rows, by):
        codes = _factor(rows, by).codes
        labels = rows.learned[f"factor {by.source}"]["labels"]
        multipliers = [as_numbers(codes == code) for code in range(len(labels))]
    elif by is not None:
        multipliers = [rows.vector(by)]
    names = [node.name] if labels is None else [f"{node.name}[{label}]" for label in labels]
    if rows.sizes is not None and node.source not in rows.learned:
        settings = {key: rows.setting(own) for key, own in given.items()}
        rows.learned[node.source] = [
            bases.learned_by(name, bases.smooth, x[own != 0], rows.sizes[own != 0], **settings)
            for name, own in zip(names, multipliers, strict=True)
        ]
    straight, curves = [], {}
    for name, own, spline in zip(names, multipliers, rows.learned[node.source], strict=True):
        basis = sparse.diags_array(own) @ bases.spline_basis(spline, x)
        curves[f"{name}_curve"] = sparse.csr_array(basis), np.array(spline["coefficients"])
        straight.append(np.zeros(len(x)) if spline["is_periodic"] else own * (x - spline["centre"]))
    return Part(np.column_stack(straight), labels), curves


def evaluate_part(rows: Evaluator, node: Node) -> Part:
    if node.calls("s"):
        return smooth_curves(rows, node)[0]
    if is_factor(rows, node):
        return _factor(rows, node)
    values = rows.finite(node)
    return Part(values, [str(place) for place in range(values.shape[1])] if values.shape[1] > 1 else None)
