"""The values of a formula's columns and calls. A formula can do nothing but what this module does."""

import inspect
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.core.compiled import Floats
from pymc_quantile.data.reading.faults import listing, show
from pymc_quantile.formulas import bases
from pymc_quantile.formulas.syntax import COMPARISONS, Node

_OF_ONE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "sin", "cos", "tanh")
_MATHS = (*_OF_ONE, "minimum", "maximum")
_OPERATORS: dict[str, Callable[..., Any]] = {
    **{"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power},
    **{"&": np.logical_and, "|": np.logical_or, "==": operator.eq, "!=": operator.ne},
    **{"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge},
}
FACTORS = ("C", "S", "T")
CODINGS = ("Treatment", "Sum")
FUNCTIONS = (
    "I",
    *FACTORS,
    *CODINGS,
    "offset",
    "s",
    *bases.LEARNERS,
    *_MATHS,
    *(f"np.{name}" for name in _MATHS),
)


def arguments_of(call: Node, names: list[str]) -> dict[str, Node]:
    """A call's arguments, by the ``names`` of those that it takes. The first one is needed."""
    unnamed = [child for child in call.children if child.kind != "keyword"]
    named = {child.text: child.children[0] for child in call.children if child.kind == "keyword"}
    given = dict(zip(names, unnamed, strict=False)) | named
    if len(given) != len(call.children) or not {names[0]} <= set(given) <= set(names):
        raise ValueError(f"`{call.name}` has the wrong arguments. `{call.text}` takes: {', '.join(names)}.")
    return given


def columns_in(*nodes: Node) -> list[str]:
    names = []
    for node in nodes:
        if node.kind == "column":
            names.append(node.text)
        elif node.calls(*FACTORS):
            # The other arguments name a coding, so a column may be called `Treatment`.
            names += columns_in(*node.children[:1])
        else:
            names += columns_in(*node.children)
    return list(dict.fromkeys(names))


def ranked_columns(*parts: Node) -> list[str]:
    """The columns whose order a comparison relies on."""
    nodes = [node for part in parts for node in part.walk() if node.kind == "operator"]
    return columns_in(*(node for node in nodes if node.text in ("<", "<=", ">", ">=")))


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
        return (
            np.full((len(self.table), 1), numbers) if not numbers.ndim else numbers.reshape(len(numbers), -1)
        )

    def finite(self, node: Node) -> Floats:
        with np.errstate(all="ignore"):
            numbers = self.numbers(node)
        if (bad := ~np.isfinite(numbers).all(axis=1)).any():
            where = ", ".join(
                f"{name} = {show(self.table[name].iloc[bad.argmax()])}" for name in columns_in(node)
            )
            raise ValueError(
                f"The term `{node.name}` is not finite where {where}. Change the term or those rows."
            )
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
        texts = [side for side in sides if isinstance(side, str)]
        labelled = [side for side in sides if has_labels(side)]
        if not labelled and not texts:
            return compare(*map(self.numbers, node.children))
        if len(labelled) == 2 and node.text in ("==", "!="):
            return compare(*(side.to_numpy(object) for side in sides))
        for side in sides if labelled else []:
            known = labelled[0].cat.categories
            if np.isscalar(side) and side not in known:
                others = listing(list(map(show, known)), limit=20)
                raise ValueError(f"In `{node.name}`, no row has {show(side)}. They have: {others}.")
        try:
            # pandas compares labels by their categories' order, and reads text beside dates as a date.
            return compare(*sides)
        except TypeError as error:
            raise TypeError(f"The two sides of `{node.name}` cannot be compared: {error}") from None

    def _called(self, call: Node) -> Any:
        name = call.text.removeprefix("np.")
        if name in ("I", "offset"):
            return self.value(arguments_of(call, ["x"])["x"])
        if name in _OF_ONE:
            return getattr(np, name)(self.numbers(arguments_of(call, ["x"])["x"]))
        if name in _MATHS and len(call.children) > 1:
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
