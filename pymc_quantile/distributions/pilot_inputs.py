"""The pilot's covariates and groups, as given or found in a quantile's graph. As tensors they follow `pm.set_data`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph import Variable, ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot

from pymc_quantile.aliases import TensorLike
from pymc_quantile.compat import INDEXING_OPS
from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.tilted import Array, Curves
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import is_fixed, made_by, random_parents, without_copies
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.tilted_variable import Profile
from pymc_quantile.residuals.learned import at_groups
from pymc_quantile.residuals.learning import LearnedResiduals, learn_from_rows, read_covariates, read_groups
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.stage import self_reliance

# Operations along whose axis the order of the entries is a covariate. They are named, as their homes differ by version.
_SERIAL = {"CumOp", "Scan", "RandomWalkRV", "AutoRegressiveRV", "GARCH11RV", "EulerMaruyamaRV"}
# A matrix with up to this many columns holds covariates, and a wider one a basis or indicators.
_NARROW = 8
# With fewer rows than this in an average group, a shift cannot be told from a residual.
_FEWEST_ROWS_A_GROUP = 1.5
# Groups for each power of a covariate along which the shifts may not move G.
_GROUPS_A_POWER = 10


class RowStructure:
    """The data that a tensor's rows depend on.

    ``covariates`` are matrices with the rows first. ``groupings`` have each row's code, and for a slope the
    covariate that the group's effect multiplies. ``is_opaque`` says that the rows differ in some way besides.
    """

    def __init__(self, tensor: TensorVariable, n_rows: int) -> None:
        self.covariates: list[TensorVariable] = []
        self.groupings: list[Factor] = []
        self.is_opaque = False
        self._n_rows, self._tensor = n_rows, tensor
        self._found: dict[TensorVariable, bool] = {}
        self._visit(tensor)
        self._check(tensor)

    def _visit(self, variable: TensorVariable) -> bool:
        """Collect what lies behind a variable, and say whether there was anything."""
        if variable not in self._found:
            self._found[variable] = isinstance(variable, TensorVariable) and self._search(variable)
        return self._found[variable]

    def _search(self, variable: TensorVariable) -> bool:
        if is_fixed(variable):
            return variable.ndim > 0 and self._add_data(variable)
        if variable.owner is None:
            return False
        if made_by(variable, INDEXING_OPS) and self._add_groups(*variable.owner.inputs):
            return True
        found = [self._visit(one) for one in variable.owner.inputs]
        if made_by(variable, ps.Mul):
            self._note_slope(variable)
        is_serial = type(variable.owner.op).__name__ in _SERIAL
        if is_serial and {self._n_rows, self._n_rows - 1} & set(current_shape(variable)):
            self.covariates.append(pt.arange(self._tensor.shape[0])[:, None])
            return True
        return any(found)

    def _is_column(self, data: Variable) -> bool:
        return isinstance(data, TensorVariable) and is_fixed(data) and current_shape(data) == (self._n_rows,)

    def _rows_first(self, data: TensorVariable) -> TensorVariable | None:
        shape = current_shape(data)
        if data.ndim > 2 or self._n_rows not in shape or shape == (self._n_rows,) * 2:
            return None
        return data[:, None] if data.ndim == 1 else data if shape[0] == self._n_rows else data.T

    def _add_data(self, data: TensorVariable) -> bool:
        """A column as the model uses it, and the data that it came from. A basis only if it came from nothing."""
        if self._n_rows not in current_shape(data):
            return False
        leaves = [one for one in ancestors([data]) if one.owner is None and isinstance(one, TensorVariable)]
        sources = [matrix for one in leaves if (matrix := self._rows_first(one)) is not None]
        own = self._rows_first(data)
        if own is not None and (current_shape(own)[1] == 1 or not sources):
            sources = [own, *sources]
        varying = [matrix for matrix in sources if (current_value(matrix) != current_value(matrix)[0]).any()]
        for matrix in varying:
            value = current_value(matrix)
            if value.shape[1] > _NARROW and np.isin(value, (0, 1)).all() and value.sum(axis=1).max() <= 1:
                self.groupings.append(Factor(pt.argmax(matrix, axis=1) + matrix.sum(axis=1).astype("int64")))
            else:
                self.covariates.append(matrix)
        return bool(varying)

    def _add_groups(self, source: TensorVariable, *indices: Variable) -> bool:
        """Any codes that pick an entry of ``source`` for each row, and what sets its own entries apart."""
        if not (vectors := [index for index in indices if self._is_column(index)]):
            return False
        codes = vectors[0]
        for other in vectors[1:]:
            codes = codes * source.size + other
        self.groupings.append(Factor(codes))
        n_groups = current_shape(source)[0] if source.ndim == 1 else None
        if n_groups is not None and n_groups > 1:
            above = RowStructure(source, n_groups)
            self.covariates += [matrix[codes] for matrix in above.covariates]
            self.groupings += [Factor(one.codes[codes]) for one in above.groupings]
        return True

    def _note_slope(self, product: TensorVariable) -> None:
        """A group's effect times a covariate is a slope."""
        factors = [without_copies(one) for one in product.owner.inputs]
        columns = [one for one in factors if self._is_column(one)]
        others = [one for one in factors if not is_fixed(one)]
        if len(columns) == 1 and others:
            behind = RowStructure(others[0], self._n_rows).groupings
            self.groupings += [Factor(one.codes, columns[0]) for one in behind if not _is_slope(one)]

    def _check(self, variable: TensorVariable) -> None:
        """Follow the rows back, to see whether they were put together from parts, as by `repeat` or `concatenate`."""
        variable = without_copies(variable)
        if not isinstance(variable, TensorVariable) or all(variable.type.broadcastable):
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


def _is_slope(grouping: Factor) -> bool:
    return isinstance(grouping.values, Variable)


def _as_matrix(covariates: Any, n_rows: int | None) -> TensorVariable:
    values = read_covariates(np.atleast_1d(covariates) if np.isscalar(covariates) else covariates, n_rows)
    if not isinstance(covariates, Variable):
        return pt.constant(values)
    return covariates[:, None] if covariates.ndim == 1 else covariates


def _as_codes(group: Any, labels: pd.Index | None = None) -> TensorVariable:
    """Numbers as they are, and other labels as their places."""
    if isinstance(group, Variable):
        return group
    if np.ma.is_masked(group) or np.any(pd.isna(group)):
        raise ValueError("`group` has missing entries. Give each row a group, or leave those rows out.")
    group = np.atleast_1d(group)
    if labels is not None and labels.dtype.kind not in "biuf":
        return pt.constant(labels.get_indexer(group))
    return pt.constant(group if group.dtype.kind in "biuf" else pd.factorize(group, sort=True)[0])


def _places(codes: TensorVariable, labels: pd.Index) -> TensorVariable:
    """Each code's place among the pilot's groups, or −1."""
    known = pt.constant(np.asarray(labels if labels.dtype.kind in "biuf" else range(len(labels)), float))
    place = pt.minimum(pt.searchsorted(known, codes.astype("float64")), len(labels) - 1)
    return pt.where(pt.eq(known[place], codes), place, -1)


def _partition(codes: TensorVariable) -> bytes:
    return pd.factorize(current_value(codes))[0].tobytes()


class PilotInputs(NamedTuple):
    """``covariates`` is a matrix with the rows first, or None."""

    covariates: TensorVariable | None
    groupings: list[Factor]

    def learn(self, rows: PatternRows, tau: float) -> LearnedResiduals:
        columns = np.empty((len(rows.lower), 0)) if self.covariates is None else self.covariates
        groups = [Factor(current_value(codes), current_value(values)) for codes, values in self.groupings]
        return learn_from_rows(rows, tau, read_covariates(columns, len(rows.lower)), groups)

    def curves(self, learned: LearnedResiduals) -> tuple[Curves, Array]:
        """Each row's curve, with its groups' shifts, and how far it follows its quantile."""
        residuals = learned.residuals
        design = self.covariates if learned.fitted is None else self._with_fitted(learned)
        if design is None and not self.groupings:
            return residuals.curves(np.empty((1, 0))).take(0), 0.0
        design = pt.zeros((self.groupings[0].codes.shape[0], 0)) if design is None else design
        pairs = zip(self.groupings, learned.labels, strict=False)
        factors = [Factor(_places(codes, labels), values) for (codes, values), labels in pairs]
        curves = residuals.curves(design.astype("float64"), factors, pt)
        follow = pt.constant(0.0, dtype="float64")
        for term, (codes, values) in enumerate(factors):
            curves = curves.moved(at_groups(residuals.shifts[term], codes, pt) * values)
            follow = pt.maximum(follow, 1 - at_groups(_reliance(learned, term), codes, pt))
        return curves, follow

    def _with_fitted(self, learned: LearnedResiduals) -> TensorVariable:
        """A new row takes the earlier estimate of the row whose covariates are nearest to its own."""
        if self.covariates is None:
            return pt.constant(learned.design)
        units = learned.covariates.std(axis=0) + 1e-300
        seen, n_rows = learned.covariates / units, len(learned.covariates)
        order = pt.minimum(pt.arange(self.covariates.shape[0]), n_rows - 1)
        is_seen = pt.eq(self.covariates, pt.constant(learned.covariates)[order]).all(axis=1)
        some = np.linspace(0, n_rows - 1, min(n_rows, 1000)).astype(int)
        new = (self.covariates / units)[~is_seen]
        distances = (seen[some] ** 2).sum(axis=1) - 2 * pt.dot(new, seen[some].T)
        nearest = pt.set_subtensor(order[~is_seen], pt.constant(some)[pt.argmin(distances, axis=1)])
        return pt.concatenate([self.covariates, pt.constant(learned.fitted)[nearest][:, None]], axis=1)

    def profile(self, learned: LearnedResiduals, quantile: Array, shift: TensorLike) -> tuple[Array, Profile]:
        """The tensor that moves G at the pilot's own rows, and how it does so."""
        residuals, n_rows = learned.residuals, len(learned.covariates)
        pairs = zip(residuals.shifts, learned.factors, strict=True)
        shifts = [own[codes] * values for own, (codes, values) in pairs]
        centre = residuals.curves(learned.design, learned.factors).centre + sum(shifts)
        moving, target = quantile, centre
        # The pilot's shifts stand for `shift` only if that holds group effects and no curve of the covariates.
        if shift is not None and current_shape(shift := pt.as_tensor(shift)) == (n_rows,):
            inside = RowStructure(shift, n_rows)
            n_slopes = sum(map(_is_slope, inside.groupings))
            if len(inside.covariates) <= n_slopes and not _has_curve_over_groups(learned):
                known = {_partition(one.codes) for one in inside.groupings}
                moving, target = shift, np.zeros(n_rows)
                for term, (codes, values) in enumerate(learned.factors):
                    if not known or _partition(self.groupings[term].codes) in known:
                        target = target + shifts[term] + residuals.tilts[term][codes] * values
        columns = (learned.design - learned.design.mean(axis=0)) / (learned.design.std(axis=0) + 1e-300)
        n_groups = max(len(labels) for labels in learned.labels)
        n_powers = int(np.clip(n_groups // (_GROUPS_A_POWER * max(columns.shape[1], 1)), 1, 3))
        powers = [np.ones(n_rows), *(columns**power for power in range(1, n_powers + 1))]
        left, sizes, _ = np.linalg.svd(np.column_stack(powers), full_matrices=False)
        return moving, Profile(centre, np.ascontiguousarray(left[:, sizes > 1e-8 * sizes[0]]), target)


def _reliance(learned: LearnedResiduals, term: int) -> Floats:
    """One less the share of a change in its quantile by which a group's distribution moves.

    The bulk of a group says far more than its tail, and would hide a difference in the tail alone. So the share falls
    quickly, and from ten rows on at all but extreme levels.
    """
    tail = min(learned.residuals.tau, 1 - learned.residuals.tau)
    sizes = as_floats(np.bincount(learned.factors[term].codes, learned.rows.weight))
    return 1 - (1 - self_reliance(sizes, max(tail, min(3 * tail, 0.3)))) ** 2


def _has_curve_over_groups(learned: LearnedResiduals) -> bool:
    """Whether a numeric covariate is the same within groups. The pilot's curve in it takes up part of their effects."""
    table = pd.DataFrame(learned.design)
    numeric = table.loc[:, table.nunique() > 2]
    return any((numeric.groupby(codes).nunique().max() == 1).any() for codes, _ in learned.factors)


def _distinct_columns(matrices: list[TensorVariable]) -> TensorVariable | None:
    """Without columns that are constant, or that put the rows in the same order as an earlier one."""
    kept, seen = [], set()
    for matrix in matrices:
        new = []
        for number, column in enumerate(current_value(matrix).T):
            ranks = np.unique(column, return_inverse=True)[1]
            if ranks.any() and ranks.tobytes() not in seen:
                seen |= {ranks.tobytes(), (ranks.max() - ranks).tobytes()}
                new.append(number)
        if new:
            kept.append(matrix[:, new].astype("float64"))
    return pt.concatenate(kept, axis=1) if kept else None


def find_inputs(quantile: Array, n_rows: int, covariates: Any, group: Any, shift: TensorLike) -> PilotInputs:
    """What was given, and what the graph of the quantile holds besides."""
    found = RowStructure(quantile, n_rows)
    if found.is_opaque and covariates is None and group is None:
        raise ValueError(
            "The rows of `quantile` differ in a way that cannot be read from its graph. Pass `covariates=` with "
            "what it depends on, or `group=` with each row's group."
        )
    matrices = found.covariates
    if covariates is not None:
        matrices = [one for one in matrices if (current_shape(one)[1] or 0) <= _NARROW]
        matrices.append(_as_matrix(covariates, n_rows))
    given = [Factor(_as_codes(one)) for one in read_groups(group)]
    if any(current_shape(one.codes) != (n_rows,) for one in given):
        raise ValueError(f"`group` needs a code for each of the {n_rows:,} rows.")
    named = {_partition(one.codes) for one in given}
    groupings: dict[Any, Factor] = {}
    for one in [*found.groupings, *given]:
        partition, labels = _partition(one.codes), np.unique(current_value(one.codes))
        if len(labels) <= _NARROW and partition not in named:
            matrices.append(pt.eq(one.codes[:, None], labels[1:]))
        elif n_rows >= _FEWEST_ROWS_A_GROUP * len(labels):
            groupings.setdefault((partition, one.values), one)
    if shift is not None and not (found.groupings or given):
        raise ValueError("`shift` moves the rows of a group together, so it needs their codes as `group=`.")
    return PilotInputs(_distinct_columns(matrices), list(groupings.values()))


def match_inputs(
    quantile: TensorVariable, learned: LearnedResiduals, n_rows: int | None, covariates: Any, group: Any
) -> PilotInputs:
    """The same covariates and groups as a pilot was learned from: given, or else found in the graph."""
    n_seen, n_columns = learned.covariates.shape
    is_seen = current_shape(quantile) == (n_seen,)
    found = RowStructure(quantile if is_seen else pt.constant(0.0), n_seen)
    differs = (found.covariates or found.groupings) and not is_fixed(quantile)
    if differs and not learned.design.size and not learned.labels:
        raise ValueError(
            "`quantile` differs between rows, but `residuals` were learned as if all rows were alike. Pass "
            "`covariates=` or `group=` to `pmq.learn_residuals`."
        )
    if covariates is not None:
        matrix = _as_matrix(covariates, n_rows)
        is_alike = current_shape(matrix)[1] == n_columns
    else:
        matrix = _distinct_columns(found.covariates) if n_columns else None
        is_alike = not n_columns or np.array_equal(current_value(matrix), learned.covariates)
    if not is_alike:
        raise ValueError(f"Pass the same `covariates=` as to `learn_residuals`, with {n_columns} columns.")

    # Rows that name no group are of new ones, unless they are the pilot's own.
    if group is None and not is_seen:
        return PilotInputs(matrix, [])
    groups = read_groups(group)
    if group is None:
        for (codes, _), labels in zip(learned.factors, learned.labels, strict=True):
            same = (one for one, _ in found.groupings if np.array_equal(current_value(one), labels[codes]))
            groups.append(next(same, labels[codes]))
    if len(groups) != len(learned.labels):
        raise ValueError("Pass the same `group=` as to `learn_residuals`.")
    pairs = zip(groups, learned.labels, strict=True)
    return PilotInputs(matrix, [Factor(_as_codes(one, labels)) for one, labels in pairs])
