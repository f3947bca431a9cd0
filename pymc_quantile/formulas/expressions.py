"""The columns of the parts that terms multiply. A formula can compute nothing but what this module does."""

import inspect
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints
from pymc_quantile.data.reading.faults import listing, show, show_some
from pymc_quantile.formulas import bases
from pymc_quantile.formulas.formula import CODINGS, COMPARISONS, EXTREMES, FACTORS, MATHS, Node, columns_in

_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"&": np.logical_and, "|": np.logical_or, "==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
_MOST_CATEGORIES = 500  # A column with more is likely to hold identifiers or numbers.


def arguments_of(call: Node, names: list[str]) -> dict[str, Node]:
    """A call's arguments, by the ``names`` of those that it takes. The first one is needed."""
    unnamed = [child for child in call.children if child.kind != "keyword"]
    named = {child.text: child.children[0] for child in call.children if child.kind == "keyword"}
    given = dict(zip(names, unnamed, strict=False)) | named
    if len(given) != len(call.children) or not {names[0]} <= set(given) <= set(names):
        raise ValueError(f"`{call.name}` has the wrong arguments. `{call.text}` takes: {', '.join(names)}.")
    return given


def has_labels(values: Any) -> bool:
    return isinstance(getattr(values, "dtype", None), pd.CategoricalDtype)


def as_numbers(values: Any) -> Floats:
    """Dates count days since 1970, as in R, and durations count days."""
    if isinstance(values, pd.Series) and values.dtype.kind == "M":
        values = values - pd.Timestamp(0, tz=values.dt.tz)
    if isinstance(values, pd.Series) and values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    return np.asarray(values, np.float64)


class Evaluator:
    """Values at a table's rows. Given the rows' ``sizes``, calls such as `scale` add what they learn to ``learned``."""

    def __init__(self, table: pd.DataFrame, learned: dict[str, Any], sizes: Floats | None = None) -> None:
        self.table = table
        self.learned = learned
        self.sizes = sizes

    def value(self, node: Node) -> Any:
        match node.kind:
            case "column":
                return self.table[node.text]
            case "constant":
                return node.value
            case "brackets":
                return self.value(node.children[0])
            case "list":
                return [self.value(child) for child in node.children]
            case "operator" if node.text in COMPARISONS:
                return self._compared(node)
            case "operator" if node.text in _OPERATORS:
                operands = [self.numbers(child) for child in node.children]
                return _OPERATORS[node.text](*(operands if len(operands) == 2 else [0.0, *operands]))
            case "call":
                return self._called(node)
        raise ValueError(f"`{node.name}` is out of place inside a call.")

    def numbers(self, node: Node) -> Floats:
        """A matrix with a row for each of the table's. All arithmetic is in floats, so comparisons add up."""
        values = self.value(node)
        if has_labels(values) or isinstance(values, str | list | None):
            example = values.iloc[0] if has_labels(values) else values
            raise TypeError(
                f"The formula needs numbers for `{node.name}`, but it holds {show(example)}. Convert the column "
                "with `pd.to_numeric` or `pd.to_datetime`."
            )
        numbers = as_numbers(values)
        return numbers.reshape(len(numbers), -1) if numbers.ndim else np.full((len(self.table), 1), numbers)

    def finite(self, node: Node) -> Floats:
        with np.errstate(all="ignore"):
            numbers = self.numbers(node)
        if (bad := ~np.isfinite(numbers).all(axis=1)).any():
            row = self.table.iloc[bad.argmax()]
            where = ", ".join(f"{name} = {show(row[name])}" for name in columns_in(node))
            raise ValueError(f"The term `{node.name}` is not finite where {where}. Change it or those rows.")
        return numbers

    def vector(self, node: Node) -> Floats:
        numbers = self.finite(node)
        if numbers.shape[1] != 1:
            raise ValueError(f"`{node.name}` has several columns, where one is needed.")
        return numbers[:, 0]

    def setting(self, node: Node) -> Any:
        """An argument that is the same for all rows, such as `df` or `knots`."""
        if names := columns_in(node):
            raise ValueError(f"Write out the value of `{names[0]}`. A formula sees no variables but columns.")
        if node.kind == "list":
            return [self.setting(child) for child in node.children]
        return node.value if node.kind == "constant" else float(self.numbers(node)[0, 0])

    def _compared(self, node: Node) -> Any:
        compare = _OPERATORS[node.text]
        sides = [self.value(child) for child in node.children]
        labelled = [side for side in sides if has_labels(side)]
        if not labelled and not any(isinstance(side, str) for side in sides):
            return compare(*map(self.numbers, node.children))
        if len(labelled) == 2 and node.text in ("==", "!="):
            return compare(*(side.to_numpy(object) for side in sides))
        for side in filter(np.isscalar, sides):
            if labelled and side not in (known := labelled[0].cat.categories):
                raise ValueError(f"In `{node.name}`, no row has {show(side)}, only {show_some(known, 20)}.")
        try:
            # pandas compares labels by their categories' order, and reads text beside dates as a date.
            return compare(*sides)
        except TypeError as error:
            raise TypeError(f"The two sides of `{node.name}` cannot be compared: {error}") from None

    def _called(self, call: Node) -> Any:
        name = call.text.removeprefix("np.")
        if name in ("I", "offset"):
            return self.value(arguments_of(call, ["x"])["x"])
        if name in MATHS:
            return getattr(np, name)(self.numbers(arguments_of(call, ["x"])["x"]))
        if name in EXTREMES and len(call.children) > 1:
            return getattr(np, name).reduce([self.numbers(child) for child in call.children])
        if name not in bases.LEARNERS:
            raise ValueError(f"`{call.name}` has the wrong arguments, or cannot stand inside another call.")
        learn = bases.LEARNERS[name]
        given = arguments_of(call, [own for own in inspect.signature(learn).parameters if own != "sizes"])
        x = self.vector(given.pop("x"))
        if self.sizes is not None and call.source not in self.learned:
            settings = {key: self.setting(node) for key, node in given.items()}
            self.learned[call.source] = bases.learned_by(call.name, learn, x, self.sizes, **settings)
        return bases.evaluate(self.learned[call.source], x)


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


def _without_i(node: Node) -> Node:
    return _without_i(node.children[0]) if node.calls("I") and len(node.children) == 1 else node


def is_factor(rows: Evaluator, node: Node) -> bool:
    node = _without_i(node)
    return node.calls(*FACTORS) or (node.kind == "column" and has_labels(rows.table[node.text]))


def _coding(rows: Evaluator, node: Node) -> tuple[Node, bool, Any, Any]:
    """What a factor is made of, whether its effects sum to 0, the category that is left out, and the order."""
    if not node.calls(*FACTORS):
        return node, False, None, None
    second = {"C": "contrast", "S": "omit", "T": "ref"}[node.text]
    given = arguments_of(node, ["data", second, "levels"])
    left_out, is_sum = given.get(second), node.text == "S"
    if coding := given.get("contrast"):
        if coding.text not in CODINGS or len(coding.children) > 1:
            raise ValueError(f"In `{node.name}`, the coding must be `Sum`, `Treatment` or `Treatment('a')`.")
        is_sum = coding.text == "Sum"
        left_out = next((own.children[0] if own.kind == "keyword" else own for own in coding.children), None)
    left_out, order = (own and rows.setting(own) for own in (left_out, given.get("levels")))
    return given["data"], is_sum, left_out, order


def _learn_factor(name: str, values: pd.Series, keys: Any, is_sum: bool, left_out: Any, order: Any) -> Any:
    distinct, first = np.unique(keys, return_index=True)
    categories = values.iloc[first].tolist()
    if len(categories) < 2:
        raise ValueError(f"`{name}` has only the category {show(categories[0])}. Leave that term out.")
    if len(categories) > _MOST_CATEGORIES:
        raise ValueError(
            f"`{name}` has {len(categories):,} categories, such as {show(categories[0])}, which is too many for a "
            f"common term. Make it a group term, `(1|{values.name})`, or if they are numbers, use them as numbers."
        )
    is_whole = order is None or (len(order) == len(categories) and all(one in order for one in categories))
    if not is_whole or left_out not in [None, *categories]:
        raise ValueError(f"`{name}` must name its categories: {show_some(categories, 20)}.")
    order = order or categories
    return {
        "keys": [distinct[categories.index(one)].item() for one in order],
        "labels": [str(categories[categories.index(one)]) for one in order],
        "is_sum": is_sum,
        "left_out": (len(order) - 1 if is_sum else 0) if left_out is None else order.index(left_out),
    }


def _factor(rows: Evaluator, node: Node) -> Part:
    data, *coding = _coding(rows, _without_i(node))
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
        raise ValueError(f"`{node.name}` must be a curve in one column, as in `s(x) + s(z)` or `s(x, by=f)`.")
    return given


def smooth_curves(rows: Evaluator, node: Node) -> tuple[Part, dict[str, tuple[sparse.csr_array, Floats]]]:
    """A smooth's straight part, and by name the B-splines and their coefficients for each of its penalised curves."""
    given = smooth_arguments(node)
    x, by = rows.vector(given.pop("x")), given.pop("by", None)
    # Each curve is multiplied by a category's indicator, or by a number.
    labels = None
    if by is not None and is_factor(rows, by):
        codes = _factor(rows, by).codes
        labels = rows.learned[f"factor {by.source}"]["labels"]
        multipliers = [as_numbers(codes == code) for code in range(len(labels))]
    else:
        multipliers = [np.ones(len(x)) if by is None else rows.vector(by)]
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
