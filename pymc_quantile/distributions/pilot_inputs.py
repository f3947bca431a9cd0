"""The pilot's covariates and groups as tensors, so that G follows `pm.set_data`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph import Variable
from pytensor.tensor import TensorVariable

from pymc_quantile.aliases import TensorLike
from pymc_quantile.core.compiled import Floats, as_floats
from pymc_quantile.core.tilted import Array, Curves
from pymc_quantile.data.pattern_rows import PatternRows
from pymc_quantile.distributions.ancestry import is_fixed
from pymc_quantile.distributions.parameters import current_shape, current_value
from pymc_quantile.distributions.row_structure import NARROW, Grouping, RowStructure
from pymc_quantile.distributions.tilted_variable import Profile
from pymc_quantile.residuals.learned import at_groups
from pymc_quantile.residuals.learning import (
    LearnedResiduals,
    learn_from_rows,
    present_value,
    read_covariates,
    read_groups,
)
from pymc_quantile.residuals.smoother import Factor
from pymc_quantile.residuals.stage import self_reliance

# With fewer rows than this in an average group, a shift cannot be told from a residual.
_FEWEST_ROWS_A_GROUP = 1.5
# Groups for each power of a covariate along which the shifts may not move G.
_GROUPS_A_POWER = 10


def _as_matrix(covariates: Any, n_rows: int | None) -> TensorVariable:
    if not isinstance(covariates, Variable):
        return pt.constant(
            read_covariates(np.atleast_1d(covariates) if np.isscalar(covariates) else covariates, n_rows)
        )
    read_covariates(covariates, n_rows)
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
    known = pt.constant(
        labels.to_numpy(float) if labels.dtype.kind in "biuf" else np.arange(len(labels)) * 1.0
    )
    place = pt.minimum(pt.searchsorted(known, codes.astype("float64")), len(labels) - 1)
    return pt.where(pt.eq(known[place], codes), place, -1)


def _partition(codes: TensorVariable) -> bytes:
    return pd.factorize(current_value(codes))[0].tobytes()


class PilotInputs(NamedTuple):
    """``covariates`` is a matrix with the rows first, or None."""

    covariates: TensorVariable | None
    groupings: list[Grouping]

    def learn(self, rows: PatternRows, tau: float) -> LearnedResiduals:
        n_rows = len(rows.lower)
        matrix = (
            np.empty((n_rows, 0)) if self.covariates is None else read_covariates(self.covariates, n_rows)
        )
        groups = [
            Factor(current_value(codes), 1.0 if by is None else current_value(by))
            for codes, by in self.groupings
        ]
        return learn_from_rows(rows, tau, matrix, groups)

    def curves(self, learned: LearnedResiduals) -> tuple[Curves, Array]:
        """Each row's curve, with its groups' shifts, and how far it follows its quantile."""
        residuals, design = learned.residuals, self.covariates
        if learned.fitted is not None:
            design = self._with_fitted(learned)
        if design is None and not self.groupings:
            return residuals.curves(np.empty((1, 0))).take(0), 0.0
        design = pt.zeros((self.groupings[0].codes.shape[0], 0)) if design is None else design
        factors = [
            Factor(_places(codes, labels), 1.0 if by is None else by)
            for (codes, by), labels in zip(self.groupings, learned.labels, strict=False)
        ]
        curves, follow = (
            residuals.curves(design.astype("float64"), factors, pt),
            pt.constant(0.0, dtype="float64"),
        )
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
        distances = (seen[some] ** 2).sum(axis=1) - 2 * pt.dot(
            (self.covariates / units)[~is_seen], seen[some].T
        )
        nearest = pt.set_subtensor(order[~is_seen], pt.constant(some)[pt.argmin(distances, axis=1)])
        return pt.concatenate([self.covariates, pt.constant(learned.fitted)[nearest][:, None]], axis=1)

    def profile(
        self, learned: LearnedResiduals, quantile: TensorVariable, shift: TensorLike
    ) -> tuple[TensorVariable, Profile]:
        """The tensor that moves G at the pilot's own rows, and how it does so."""
        residuals, n_rows = learned.residuals, len(learned.covariates)
        shifts = [
            own[codes] * values
            for own, (codes, values) in zip(residuals.shifts, learned.factors, strict=True)
        ]
        centre = residuals.curves(learned.design, learned.factors).centre + sum(shifts)
        moving, target = quantile, centre
        # The pilot's shifts stand for `shift` only if that holds group effects and no curve of the covariates.
        if shift is not None and current_shape(shift := pt.as_tensor(shift)) == (n_rows,):
            inside = RowStructure(shift, n_rows)
            slopes = [one for one in inside.groupings if one.values is not None]
            if len(inside.covariates) <= len(slopes) and not _has_curve_over_groups(learned):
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
    is_numeric = table.nunique() > 2
    return any(
        ((table.groupby(codes).nunique().max() == 1) & is_numeric).any() for codes, _ in learned.factors
    )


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


def find_inputs(
    quantile: TensorVariable, n_rows: int, covariates: Any, group: Any, shift: TensorLike
) -> PilotInputs:
    """What was given, and what the graph of the quantile holds besides."""
    found = RowStructure(quantile, n_rows)
    if found.is_opaque and covariates is None and group is None:
        raise ValueError(
            "The rows of `quantile` differ in a way that cannot be read from its graph. Pass `covariates=` with "
            "what it depends on, or `group=` with each row's group."
        )
    matrices = found.covariates
    if covariates is not None:
        matrices = [
            *(one for one in matrices if (current_shape(one)[1] or 0) <= NARROW),
            _as_matrix(covariates, n_rows),
        ]
    given = [Grouping(_as_codes(one)) for one in read_groups(group)]
    if any(current_shape(one.codes) != (n_rows,) for one in given):
        raise ValueError(f"`group` needs a code for each of the {n_rows:,} rows.")
    named = {_partition(one.codes) for one in given}
    groupings: dict[Any, Grouping] = {}
    for one in [*found.groupings, *given]:
        partition, labels = _partition(one.codes), np.unique(current_value(one.codes))
        if len(labels) <= NARROW and partition not in named:
            matrices = [*matrices, pt.eq(one.codes[:, None], labels[1:])]
        elif n_rows >= _FEWEST_ROWS_A_GROUP * len(labels):
            groupings.setdefault((partition, one.values), one)
    if shift is not None and not (found.groupings or given):
        raise ValueError(
            "`shift` moves the rows of a group together, so it needs `group=`, with each row's code."
        )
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
        is_alike = not n_columns or np.array_equal(present_value(matrix), learned.covariates)
    if not is_alike:
        raise ValueError(
            f"Pass the same `covariates=` here as to `pmq.learn_residuals`, with {n_columns} columns."
        )

    groups = read_groups(group)
    if group is None:
        seen = [labels[codes] for (codes, _), labels in zip(learned.factors, learned.labels, strict=True)]
        indices = [one.codes for one in found.groupings]
        groups = [
            next((one for one in indices if np.array_equal(current_value(one), own)), own) for own in seen
        ]
    # Rows that name no group are of new ones, unless they are the pilot's own.
    if group is None and not is_seen:
        return PilotInputs(matrix, [])
    if len(groups) != len(learned.labels):
        raise ValueError("Pass the same `group=` here as to `pmq.learn_residuals`.")
    return PilotInputs(
        matrix, [Grouping(_as_codes(*pair)) for pair in zip(groups, learned.labels, strict=True)]
    )
