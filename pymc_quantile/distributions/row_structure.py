"""What sets the rows of a model's quantile apart: the covariates and the groups' codes in its graph."""

from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.type import TensorType

from pymc_quantile.compat import INDEXING_OPS
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents, without_copies
from pymc_quantile.distributions.parameters import current_shape, current_value

# Operations along whose axis the order of the entries is a covariate. They are named, as their homes differ by version.
_SERIAL = {"CumOp", "Scan", "RandomWalkRV", "AutoRegressiveRV", "GARCH11RV", "EulerMaruyamaRV"}
# A matrix with up to this many columns holds covariates, and a wider one a basis or indicators.
NARROW = 8


class Grouping(NamedTuple):
    """Each row's code, and the covariate that its group's effect multiplies, if any."""

    codes: TensorVariable
    values: TensorVariable | None = None


class RowStructure:
    """The data that a tensor's rows depend on.

    ``covariates`` are matrices with the rows first. ``is_opaque`` says that the rows differ in some way besides.
    """

    def __init__(self, tensor: TensorVariable, n_rows: int) -> None:
        self.covariates: list[TensorVariable] = []
        self.groupings: list[Grouping] = []
        self.is_opaque = False
        self._n_rows, self._tensor = n_rows, tensor
        self._found: dict[TensorVariable, bool] = {}
        self._visit(tensor)
        self._check(tensor)

    def _visit(self, variable: TensorVariable) -> bool:
        """Collect what lies behind a variable, and say whether there was anything."""
        if variable not in self._found:
            self._found[variable] = isinstance(variable.type, TensorType) and self._search(variable)
        return self._found[variable]

    def _search(self, variable: TensorVariable) -> bool:
        if is_fixed(variable):
            return variable.ndim > 0 and self._add_data(variable)
        if variable.owner is None:
            return False
        if (codes := self._codes(variable)) is not None:
            self._add_groups(codes, variable.owner.inputs[0])
            return True
        found = [self._visit(one) for one in variable.owner.inputs]
        if made_by(variable, ps.Mul):
            self._note_slope(variable)
        if type(variable.owner.op).__name__ in _SERIAL:
            lengths = {*current_shape(variable)}
            if lengths & {self._n_rows, self._n_rows - 1}:
                self.covariates.append(pt.arange(self._tensor.shape[0])[:, None])
                return True
        return any(found)

    def _rows_first(self, data: TensorVariable) -> TensorVariable | None:
        shape = current_shape(data)
        if data.ndim > 2 or self._n_rows not in shape or shape == (self._n_rows,) * 2:
            return None
        return data[:, None] if data.ndim == 1 else data if shape[0] == self._n_rows else data.T

    def _add_data(self, data: TensorVariable) -> bool:
        """A column as the model uses it, and the data that it came from. A basis only if it came from nothing."""
        if self._n_rows not in current_shape(data):
            return False
        leaves = [one for one in ancestors([data]) if one.owner is None and isinstance(one.type, TensorType)]
        sources = [matrix for one in leaves if (matrix := self._rows_first(one)) is not None]
        own = self._rows_first(data)
        if own is not None and (current_shape(own)[1] == 1 or not sources):
            sources = [own, *sources]
        for matrix in sources:
            value = current_value(matrix)
            if value.shape[1] > NARROW and np.isin(value, (0, 1)).all() and value.sum(axis=1).max() <= 1:
                self.groupings.append(
                    Grouping(pt.argmax(matrix, axis=1) + matrix.sum(axis=1).astype("int64"))
                )
            elif (value != value[0]).any():
                self.covariates.append(matrix)
        return any((current_value(matrix) != current_value(matrix)[0]).any() for matrix in sources)

    def _codes(self, variable: TensorVariable) -> TensorVariable | None:
        """The codes by which a variable picks an entry for each row."""
        if not made_by(variable, INDEXING_OPS):
            return None
        source, *indices = variable.owner.inputs
        vectors = [
            index
            for index in indices
            if isinstance(index.type, TensorType)
            and is_fixed(index)
            and current_shape(index) == (self._n_rows,)
        ]
        if not vectors:
            return None
        codes = vectors[0]
        for other in vectors[1:]:
            codes = codes * source.size + other
        return codes

    def _add_groups(self, codes: TensorVariable, source: TensorVariable) -> None:
        self.groupings.append(Grouping(codes))
        n_groups = current_shape(source)[0] if source.ndim == 1 else None
        if n_groups is not None and n_groups > 1:
            above = RowStructure(source, n_groups)
            self.covariates += [matrix[codes] for matrix in above.covariates]
            self.groupings += [Grouping(one.codes[codes]) for one in above.groupings]

    def _note_slope(self, product: TensorVariable) -> None:
        """A group's effect times a covariate is a slope."""
        factors = [without_copies(one) for one in product.owner.inputs]
        columns = [one for one in factors if is_fixed(one) and current_shape(one) == (self._n_rows,)]
        others = [one for one in factors if not is_fixed(one)]
        if len(columns) == 1 and others:
            behind = RowStructure(others[0], self._n_rows)
            self.groupings += [
                Grouping(one.codes, columns[0]) for one in behind.groupings if one.values is None
            ]

    def _check(self, variable: TensorVariable) -> None:
        """Follow the rows back, to see whether they were put together from parts, as by `repeat` or `concatenate`."""
        variable = without_copies(variable)
        if not isinstance(variable.type, TensorType) or all(variable.type.broadcastable):
            return
        if is_fixed(variable) or variable.owner is None or self._n_rows not in current_shape(variable):
            return
        if isinstance(variable.owner.op, Elemwise | DimShuffle | Alloc | CAReduce | Dot | Blockwise):
            for one in variable.owner.inputs:
                self._check(one)
        elif not self._found.get(variable):
            # Independent draws are alike, unless a matrix of covariances ties them together.
            is_draw = random_parents(variable) == [variable]
            self.is_opaque |= not is_draw or getattr(variable.owner.op, "ndim_supp", 0) > 0
