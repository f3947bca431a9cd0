"""A formula's matrices at any rows, from a state that is plain data. Nothing here learns from a table."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.core.compiled import Floats, Ints, Positions
from pymc_quantile.data.reading.faults import show
from pymc_quantile.formulas.expressions import Evaluator, evaluate_part, has_labels, is_factor, smooth_curves
from pymc_quantile.formulas.formula import Formula, columns_in, parse, ranked_columns


class CommonTerm(NamedTuple):
    """Where a term's coefficients are, and their labels unless it is a single number."""

    columns: slice
    categories: list[str] | None


class Matrices(NamedTuple):
    """The design at some rows. A code past a factor's fitted groups is a new group."""

    common: Floats
    offset: Floats
    slopes: Floats  # rows by group terms: what each term's effect is multiplied by
    codes: dict[str, Ints]
    bases: dict[str, sparse.csr_array]  # the B-splines of each penalised curve

    def take(self, rows: Positions) -> "Matrices":
        codes = {factor: own[rows] for factor, own in self.codes.items()}
        bases = {name: own[rows] for name, own in self.bases.items()}
        return Matrices(self.common[rows], self.offset[rows], self.slopes[rows], codes, bases)


class Design:
    """A formula on a table's patterns, the distinct rows of its columns. Labels are ordered categoricals.

    ``state`` comes from `learn_design`, and docs/format.md describes it. Each of its columns is a product, given as
    pairs of a part's source and the position of one of that part's columns.
    """

    def __init__(self, formula: str, patterns: pd.DataFrame, state: dict[str, Any]) -> None:
        self.formula = Formula(formula)
        self.patterns = patterns[self.formula.columns]
        self.state = state
        self.labels: list[str] = []
        self.common_terms: dict[str, CommonTerm] = {}
        for term in state["common"]:
            start = len(self.labels)
            self.labels += term["labels"]
            self.common_terms[term["name"]] = CommonTerm(slice(start, len(self.labels)), term["categories"])
        # Each group term's name and its factor. A slope of several columns makes a term of each.
        self.group_terms: dict[str, str] = {term["name"]: term["factor"] for term in state["varying"]}
        self.groups = {
            factor: pd.MultiIndex.from_frame(patterns[columns].drop_duplicates().sort_values(columns))
            for factor, columns in self.formula.factors.items()
        }

    @cached_property
    def matrices(self) -> Matrices:
        """At the patterns."""
        return self._matrices(self.patterns)

    @cached_property
    def smooths(self) -> dict[str, Floats]:
        """For each penalised curve, the matrix that takes its coefficients to those of its B-splines."""
        curves = self._curves(Evaluator(self.patterns[:1], self.state["learned"]))
        return {name: coefficients for name, (_, coefficients) in curves.items()}

    @cached_property
    def numeric(self) -> list[str]:
        """The columns that enter as numbers or times alone."""
        rows = Evaluator(self.patterns, {})
        factors = [node for part in self.formula.parts for node in part.walk() if is_factor(rows, node)]
        labelled = set(columns_in(*factors)).union(*self.formula.factors.values())
        kinds = {str(name): dtype.kind for name, dtype in self.patterns.dtypes.items()}
        return [name for name, kind in kinds.items() if name not in labelled and kind in "iufmM"]

    @property
    def discrete_terms(self) -> list[list[str]]:
        """No columns, for the whole table, and then those columns of each common term that hold a few values."""
        many = {name for name in self.numeric if self.patterns[name].nunique() > 2}
        terms = [term for term in self.formula.common if not any(part.calls("offset") for part in term)]
        found = [tuple(name for name in columns_in(*term) if name not in many) for term in terms]
        return [list(names) for names in sorted(dict.fromkeys([(), *found]), key=len)]

    def group_labels(self, factor: str) -> Any:
        """A factor's groups as a coordinate: numbers as they are, and all else as text."""
        groups = self.groups[factor]
        first = np.asarray(groups.get_level_values(0).tolist())
        are_numbers = groups.nlevels == 1 and first.dtype.kind in "if"
        return first if are_numbers else np.array([":".join(map(str, key)) for key in groups])

    def at(self, table: pd.DataFrame) -> Matrices:
        """The design at other rows, whose columns are like the patterns' but may hold plain labels."""
        if "refusal" in self.state:
            raise ValueError(self.state["refusal"])
        table = table.copy(deep=False)
        for name in self.formula.covariates:
            if has_labels(self.patterns[name]):
                fitted = self.patterns[name].cat.categories
                new = [label for label in table[name].unique() if label not in fitted]
                if new and name in ranked_columns(*self.formula.parts):
                    raise ValueError(f"Column {name!r} has {show(new[0])}, which is not in its fitted order.")
                categories = pd.Index([*fitted, *new], tupleize_cols=False)
                table[name] = pd.Categorical(table[name].astype(object), categories, ordered=True)
        return self._matrices(table)

    def _curves(self, rows: Evaluator) -> dict[str, tuple[sparse.csr_array, Floats]]:
        found = (smooth_curves(rows, parse(source))[1] for source in self.state["smooths"])
        return {name: curve for curves in found for name, curve in curves.items()}

    def _matrices(self, table: pd.DataFrame) -> Matrices:
        rows = Evaluator(table, self.state["learned"])
        common = [column for term in self.state["common"] for column in term["columns"]]
        slopes = [term["column"] for term in self.state["varying"]]
        sources = {source for column in common + slopes for source, _ in column}
        parts = {source: evaluate_part(rows, parse(source)) for source in sorted(sources)}

        def multiplied(columns: list[Any]) -> Floats:
            out = np.ones((len(table), len(columns)), order="F")
            for place, column in enumerate(columns):
                for source, own in column:
                    out[:, place] *= parts[source].column(own)
            return out

        codes = {}
        for factor, columns in self.formula.factors.items():
            keys = pd.MultiIndex.from_frame(table[columns])
            codes[factor] = self.groups[factor].get_indexer(keys).astype(np.int64)
            if (new := codes[factor] < 0).any():
                codes[factor][new] = len(self.groups[factor]) + pd.factorize(keys[new])[0]
        offset = sum((rows.vector(parse(source)) for source in self.state["offsets"]), np.zeros(len(table)))
        bases = {name: basis for name, (basis, _) in self._curves(rows).items()}
        return Matrices(multiplied(common), offset, multiplied(slopes), codes, bases)
